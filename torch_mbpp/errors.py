"""The library's own errors and warnings."""

import warnings


class InputError(ValueError):
    """An argument, file or setting cannot be used. The message names it and says what to do."""


class MBPPWarning(UserWarning):
    """Base of every warning that the library gives."""


class AccuracyWarning(MBPPWarning):
    """A numerical method stopped before it reached its tolerance."""


class DataWarning(MBPPWarning):
    """The data were usable, but something in them was filled in or left unused."""


def warn_of_no_effect(option: str, why: str) -> None:
    warnings.warn(f"{option} has no effect: {why}.", MBPPWarning, stacklevel=3)
