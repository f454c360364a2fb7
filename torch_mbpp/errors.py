"""The library's own errors and warnings."""

import inspect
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
    warn(f"{option} has no effect: {why}.")


def warn(message: str, category: type[Warning] = MBPPWarning) -> None:
    """Warn at the line of the user's own code, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch_mbpp", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
