"""Constants that the optimiser shares with its compiled copy."""

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-10, 1e10
LEAST_STEP = 1e-13
#: Steps in a row without a gain, after which a start stops.
MOST_STALLS = 3
#: How often a step is solved, as more coordinates are pinned to their bounds.
ROUNDS = 3
#: A start may still gain this many times the fall that it predicts.
CATCH_UP = 2.5
#: Two starts share a valley if one foresees the gap to the other to within this share.
SAME_VALLEY = 0.25
#: While patience lasts, only a start whose loss is this share above the leader's is given up.
FAR_BEHIND = 0.2
#: Above a small mass, a kernel loses at most this share of it in one step.
SMALL_MASS, MASS_STAGE = 1e-4, 0.8
