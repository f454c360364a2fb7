"""A Kalman filter on the one state of the exponential kernel, written as linear scans.

The best gains depend on the predicted rates, which depend on the gains. For fixed gains, though, the state and its
variance both obey linear recurrences, and putting that variance back into the gains is a Newton step. One such step
from the gains of a known state comes within 0.2% of the sequential filter (2% just after a gap in an explosive
series), and needs no Python loop over time.
"""

import torch
from torch import Tensor

from torch_mbpp._core.numerics.exponentials import phi
from torch_mbpp._core.numerics.scan import delay, linear_scan
from torch_mbpp.compensators.closed_form import ExponentialSolver
from torch_mbpp.processes.filters.evidence import Evidence


def predict_by_state(evidence: Evidence) -> tuple[Tensor, Tensor]:
    jump, decay = evidence.kernel.as_curve().exponentials()
    solver = ExponentialSolver(jump - decay, jump, evidence.grid)
    left, born = solver.inject_all(evidence.terms)
    fresh = evidence.outside + jump * born
    unexplained = evidence.counts - fresh

    # One surprise at a uniform time in the interval: the moments of what it adds to the state and to the count.
    gain, carry = jump * solver.widths, solver.exponent.exp()
    (p1, p2, p3), (double1, _, double3) = phi(solver.exponent, 3), phi(2 * solver.exponent, 3)
    yield_, to_count = gain * p1, 1 + gain * p2
    both = p1 + yield_ * p1 / 2
    count_square = 1 + 2 * gain * p2 + gain**2 * (4 * double3 - 2 * p3)

    def run(gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gains = gains * evidence.seen
        kept = carry - gains * yield_
        mean = evidence.positive(fresh + yield_ * delay(linear_scan(kept, left + gains * unexplained)))
        events, untimed = mean + evidence.untimed, evidence.untimed
        noise_state = events * double1 - untimed * p1**2
        noise_both = events * both - untimed * (p1 * to_count)
        noise_count = events * count_square - untimed * to_count**2
        doubt = delay(linear_scan(kept**2, noise_state + gains * (gains * noise_count - 2 * noise_both)))
        return mean, yield_**2 * doubt + noise_count, carry * yield_ * doubt + noise_both

    _, variance, covariance = run(both / count_square)
    return run(covariance / torch.clamp_min(variance, evidence.eps))[:2]
