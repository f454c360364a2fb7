"""Every warning about a fit, briefly for a table and in full for the terminal, ``metrics.json`` and the report."""

#: Each kind of rival to self-excitation, in a sentence.
RIVAL_WORDS = {
    "drift": "a drifting background",
    "step": "a step in the background",
    "weekly": "a weekly pattern (or weekend batching)",
    "noise": "noise in the reports",
}
#: How to get the fit that is meant for estimating the branching ratio.
FOR_THE_RATIO = "--loss auto without --horizon"
TUNED = (
    "This fit is tuned for forecasts, so it does not estimate how many events each one triggers. For that, use "
    f"{FOR_THE_RATIO}."
)

_UNKNOWN = "The branching ratio (kappa) is not identified: "
_VAGUE = _UNKNOWN + "the data cannot separate outside events from self-excitation. "
_WARNINGS = {
    "rival": (
        "better explained with {}",
        "The counts are better explained with {} than by self-excitation alone. The estimates allow for it; the "
        "fitted counts, checks and forecasts do not.",
    ),
    "possible": (
        "may be {}",
        "The counts do not rule out {} in place of some or all of the self-excitation. The branching ratio's interval "
        "allows for it.",
    ),
    "unopposed": (
        "rivals not tried",
        "Self-excitation was not set against its rivals, which takes a fit of each series alone, without priors. A "
        "background that moves, a pattern by weekday or noise would pass for it here. Fit the series alone to check.",
    ),
    "unfinished": (
        "search stopped early",
        "The search stopped short of the best fit, so the estimates may be off. Let it run longer.",
    ),
    "steady": (
        "kappa not identified",
        _UNKNOWN + "under a steady input the mean cannot separate the background from self-excitation. The "
        f"conditional loss can, by the bursts: use {FOR_THE_RATIO}.",
    ),
    "vague": ("kappa not identified", _VAGUE + "Use a longer series, or freeze the kernel's time scale."),
    "vague_size": ("kappa not identified", _VAGUE + "A longer series, or observed outside events, would help."),
    "undetermined": (
        "{} not determined",
        "The data cannot separate {} from the other parameters: it could be twenty times larger or smaller.",
    ),
    "short": (
        "kernel shorter than an interval",
        "The kernel is too short for the intervals to resolve: nine in ten offspring come within a quarter of one. "
        "Its time scale is an upper limit, and it may stand for nothing more than noisy counts.",
    ),
    "confounded": (
        "kappa confounded with dispersion",
        "Most offspring come within their parent's interval, where they look like dispersion. The branching ratio is "
        f"less certain than its interval says. For one that allows for this, use {FOR_THE_RATIO}.",
    ),
    "near_one": (
        "kappa near 1 may hide waves",
        "A branching ratio this close to 1 is also what one that swings above and below 1 gives, however narrow its "
        "interval. To follow it over time, use --drift branching.",
    ),
    "long": (
        "kernel longer than the series",
        "Much of the kernel lies beyond the length of the series, so the branching ratio is an extrapolation.",
    ),
    "jagged": (
        "kernel smoothed by the filter",
        "The kernel has a jump or a peak that is too sharp for the filter, which worked with a smoother one. Its shape "
        "is approximate.",
    ),
    "empty": (
        "a stream has no events",
        "A stream has no events, or none that were seen. Its ratios are put at 0 without an interval, which does not "
        "rule out a link. Leave that stream out.",
    ),
    "shrunk": (
        "ratios pulled by a penalty",
        "A penalty or a prior pulls on the ratios between streams, and their intervals move with them, so a ratio of 0 "
        "does not rule out a link. For intervals from the data alone, fit without it.",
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
    "path_known": (
        "shared drift taken as known",
        "Each series was fitted against a first estimate of the shared drift. The intervals leave out the doubt about "
        "that, so those of shared parameters are too narrow. Use --joint for intervals that allow for it.",
    ),
    "phase": (
        "cycles out of step",
        "Harmonics count time from each series' own start, but these series share them and start at different points "
        "of the cycle, which blurs it. Start all series on one date, with blank counts where there are none.",
    ),
    "known_weights": (
        "undeclared weights taken as known",
        "Weights that are not declared parameters, such as a network's, count as known: the status does not say "
        "whether they converged, and the intervals leave out their uncertainty, so they are too narrow.",
    ),
    "misfit": (
        "fails the checks of fit",
        "A check of fit fails, so the model does not fully describe these data. Read the estimates as rough: they are "
        "less certain than their intervals say.",
    ),
}


def describe(cause: str, brief: bool = False) -> str:
    """``cause`` is a key above, and for some a parameter's or a rival's name after a space."""
    key, _, name = cause.partition(" ")
    return _WARNINGS[key][0 if brief else 1].format(RIVAL_WORDS[name] if key in ("rival", "possible") else name)
