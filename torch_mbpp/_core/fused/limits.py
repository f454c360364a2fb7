"""Constants that the filter shares with its compiled copy."""

#: A prediction stays above this share of what the interval is sure to expect.
FLOOR = 1 / 8
#: Keeps an interval's own offspring finite under a factor that would make them explode within it.
LEAST_ROOM = 0.05
#: The largest logarithm of a drifting factor, and of its inverse.
WIDEST_DRIFT = 20.0
