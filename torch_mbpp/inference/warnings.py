"""What each warning means, briefly for a table and in full for a reader."""

_WARNINGS = {
    "steady": (
        "kappa not identified",
        "The branching ratio (kappa) is not identified: under a steady input the mean cannot separate the background "
        "from self-excitation. The conditional loss can.",
    ),
    "vague": (
        "kappa not identified",
        "The branching ratio (kappa) is not identified: the data cannot separate outside events from self-excitation. "
        "Use a longer series, or freeze the kernel's time scale.",
    ),
    "undetermined": (
        "{} not determined",
        "The data cannot separate {} from the other parameters: it could be twenty times larger or smaller.",
    ),
    "short": (
        "kernel shorter than an interval",
        "The kernel is too short for the intervals to resolve: nine in ten offspring come within a quarter of one. "
        "Its time scale is an upper limit, and it may stand for nothing more than noisy counts.",
    ),
    "long": (
        "kernel longer than the series",
        "Much of the kernel lies beyond the length of the series, so the branching ratio is an extrapolation.",
    ),
    "silent": (
        "a series of zeros distorts the fit",
        "A series holds only zeros where the fit expects many events, and pulls on the parameters that it shares with "
        "others. Leave it out, or share only the kernel and give each series its own background.",
    ),
    "supercritical": (
        "branching ratio above 1",
        "The branching ratio is above 1: the fitted process grows without limit, and so do long forecasts.",
    ),
}


def describe(cause: str, brief: bool = False) -> str:
    """``cause`` is a key above, and for some a parameter's name after a space."""
    key, _, name = cause.partition(" ")
    return _WARNINGS[key][0 if brief else 1].format(name)
