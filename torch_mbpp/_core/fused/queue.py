"""The exponential Hawkes process with a steady background, drawn in order of time.

Each event adds a Poisson number of children to a queue, and each child leaves it after an exponential delay. Such
delays have no memory, so the queue's length is the whole state.
"""

import numpy as np

from torch_mbpp._core.fused._compile import compiled


@compiled
def draw(
    generator: np.random.Generator, rate: float, decay: float, at_most: np.ndarray, end: float, out: np.ndarray
) -> tuple[int, int]:
    """Writes all events, the immigrants and the offspring to the rows of ``out``, until one is full.

    ``at_most[k]`` is the chance of up to k children, and ends with 1. Returns the numbers of events and of offspring.
    """
    time, waiting, events, offspring = 0.0, 0, 0, 0
    while events < out.shape[1]:
        intensity = rate + decay * waiting
        time += generator.standard_exponential() / intensity
        if time > end:
            break
        is_child, share = generator.random() * intensity > rate, generator.random()
        # Counting and overwriting cost less than branches that cannot be foreseen.
        children = (share > at_most[0]) + (share > at_most[1]) + (share > at_most[2])
        while share > at_most[children]:
            children += 1
        out[0, events] = out[1, events - offspring] = out[2, offspring] = time
        waiting, events, offspring = waiting + children - is_child, events + 1, offspring + is_child
    return events, offspring
