"""How a series' fit ended."""

#: Each status and what to do about it. Saved runs and checkpoints store a status by its position here.
STATUSES = {
    "converged": "The loss stopped falling, with every parameter inside its range.",
    "at_bound": "The loss stopped falling with a parameter on a bound. A weight of exactly 0 is common and harmless.",
    "max_iterations": "The loss was still falling. Raise max_iterations, or freeze a parameter.",
    "no_data": "The training window holds no events, no outside events, or a driver with no values.",
    "failed": "The loss was not finite at any start. Check the series' scale, and the frozen parameters and bounds.",
}
CONVERGED, AT_BOUND, MAX_ITERATIONS, NO_DATA, FAILED = range(len(STATUSES))
