import numpy as np
import pandas as pd
import pytest

import torch_mbpp as mb

HOSTILE = '<img src=x onerror="document.title=1"> $\\bad{$ 東京'


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def dated():
    """Three series of 60 hours in Berlin, across the end of summer time. The last has no events."""
    truth = mb.MBPP(mb.ExponentialKernel(0.6, 0.5), mb.Augmented(gamma=400.0, nu=8.0))
    counts = np.random.default_rng(0).poisson(truth(range(61)).detach().numpy() * [[1], [3], [0]])
    times = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin")
    index = pd.MultiIndex.from_product([[HOSTILE, "plain", "silent"], times])
    return mb.fit(mb.ExponentialKernel(), pd.Series(counts.ravel(), index), train=50, starts=2)
