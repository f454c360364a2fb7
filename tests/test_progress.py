import io

import pytest

import torch_mbpp as mb
from torch_mbpp._core import progress


@pytest.mark.parametrize(("is_terminal", "quiet", "shows"), [(True, 0, True), (False, 0, False), (True, 600, False)])
def test_only_a_long_fit_in_a_terminal_shows_its_progress(is_terminal, quiet, shows, monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
    mb.fit(mb.ExponentialKernel(), [3, 5, 2, 8, 4], starts=1, max_iterations=2)
    assert ("Fitting: step" in screen.getvalue()) == shows
