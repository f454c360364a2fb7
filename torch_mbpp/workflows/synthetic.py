"""A made-up panel for trying the library without a download."""

import numpy as np
import torch

from torch_mbpp.data.panel import Panel
from torch_mbpp.data.timeline import Timeline
from torch_mbpp.exogenous import Augmented
from torch_mbpp.kernels import ExponentialKernel
from torch_mbpp.processes import MBPP


def demo_panel(series: int = 300, days: int = 120, seed: int = 0) -> Panel:
    """Simulated daily views and ``shares``, shaped like ACTIVE: sizes over orders of magnitude, decay, late bursts.

    Views follow an MBPP with a different kernel for each video, with more than Poisson noise. They come from the
    model that is then fitted, so scores on them say nothing about real videos.
    """
    generator = np.random.default_rng(seed)
    age = np.arange(days)
    size = generator.lognormal(4.5, 1.2, (series, 1))
    interest = (1 + age) ** -generator.uniform(0.6, 1.4, (series, 1))
    for _ in range(2):
        since = age - generator.uniform(0, 3 * days, (series, 1))
        interest += generator.exponential(0.15, (series, 1)) * np.exp(-np.abs(since) / 3) * (since >= 0)
    shares = generator.poisson(size * interest)

    kernel = ExponentialKernel(generator.uniform(0.3, 0.9, series), generator.lognormal(-0.3, 0.7, series))
    mu = generator.lognormal(4, 0.8, series)
    gamma, nu = (mu * size[:, 0] * generator.lognormal(level, 1, series) for level in (-1.5, -5.5))
    with torch.no_grad():
        mean = MBPP(kernel, Augmented(["shares"], gamma, nu, mu))(np.arange(days + 1), drivers={"shares": shares})
    views = generator.poisson(mean.numpy() * generator.gamma(25, 1 / 25, (series, days)))

    ids = [f"simulated-{number:04d}" for number in range(series)]
    panel = Panel(views, drivers={"shares": shares}, ids=ids, timeline=Timeline(np.zeros(series), unit_name="day"))
    panel.description = (
        f"Simulated data, not real videos: {series} series of {days} days, shaped like ACTIVE. "
        "They come from an MBPP, so the scores flatter it."
    )
    return panel
