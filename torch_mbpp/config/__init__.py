"""The options of a run, and the one place that turns them into modules. The options import no torch."""
