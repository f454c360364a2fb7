"""Forecasts from event times, against closed forms and against simulations from time 0."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mbpp as mb
from torch_mbpp._core.sources import Impulses, MarkedEvents
from torch_mbpp.cli import main
from torch_mbpp.simulation.continuation import continued_counts, remaining_events

TIMES = torch.tensor([[0.0, 1.0, 1.5, 1.9]], dtype=torch.float64)
HISTORY = MarkedEvents(TIMES, torch.ones_like(TIMES), marks=torch.tensor([[9.0, 0.0, 2.0, 19.0]]).double())
G = np.array([5, 0.5, 1.5, 10])


def marked(kernel, source, **parts):
    return mb.Hawkes(kernel, source, marks=mb.Marks("size", 1.0, [0, 2]), **parts).double()


def is_near(samples, expected):
    return (np.abs(samples.mean(0) - expected) < 4 * samples.std(0) / len(samples) ** 0.5).all()


def test_mean_counts_solve_the_ode():
    kappa, theta, nu, edges = 0.6, 0.8, 2.0, np.array([2.0, 2.5, 4, 9])
    now, steady = nu + kappa * theta * G @ np.exp(-theta * (2 - TIMES[0].numpy())), nu / (1 - kappa)
    decay = theta * (1 - kappa)
    expected = np.diff(steady * edges - (now - steady) / decay * np.exp(-decay * (edges - 2)))
    model = marked(mb.ExponentialKernel(kappa, theta), mb.Constant(nu))
    assert is_near(continued_counts(model, HISTORY, edges, 2000, 0), expected)


@pytest.mark.parametrize("branching", [None, mb.Fading(1e12)])
def test_final_size_has_the_branching_process_mean_and_variance(branching):
    model = marked(mb.PowerLawKernel(branching_ratio=0.7, theta=1.5), mb.Impulse(), branching=branching)
    first = 0.7 * G @ (3 - TIMES[0].numpy()) ** -1.5
    sizes = remaining_events(model, HISTORY, 2.0, 3000, 0)
    assert is_near(sizes, first / 0.3)
    assert sizes.var() == pytest.approx(first * (1 / 0.3**2 + (0.7 + 0.49 * 0.25) / 0.3**3), rel=0.15)


def test_supercritical_cascade_dies_out_with_its_chance_of_extinction():
    model, extinct = mb.Hawkes(mb.ExponentialKernel(1.5, 1.0), mb.Impulse()).double(), 0.417188
    root = Impulses(TIMES[:, :1], torch.ones(1, 1).double())
    assert is_near(np.isfinite(remaining_events(model, root, 1e-9, 3000, 0)), extinct)
    counts = continued_counts(model, root, np.array([1e-9, 1, 200]), 60, 0)
    assert is_near(counts[:, 0], 3 * np.expm1(0.5)) and is_near(np.isfinite(counts[:, 1]), extinct)


@pytest.mark.parametrize(
    "part", [{"branching": mb.Depletion(1.0)}, {"branching": mb.Fading(2.0)}, {"background": mb.Fading()}]
)
def test_continuing_simulated_histories_matches_their_own_futures(part):
    model = mb.Hawkes(mb.ExponentialKernel(0.9, 1.0), mb.Constant(30.0), **part).double()
    if model.drivers_read():
        model = model.on(mb.Panel.from_events([1.0], 6.0, covariates={"population": [200.0]}).batch())
    whole, gaps = mb.simulate(model, 6.0, 40).times, []
    for seed, times in enumerate(whole):
        past = times[times <= 3][None]
        gaps.append(continued_counts(model, Impulses(past, past * 0 + 1), np.array([3.0, 6]), 3, seed).mean())
        gaps[-1] -= len(times) - past.shape[1]
    assert is_near(np.array(gaps), 0)


def test_paths_carry_the_doubt_about_parameters_and_ignore_neighbours():
    times = [np.linspace(0.1, 9.9, 50), np.arange(10.0)]
    model = mb.Hawkes(mb.ExponentialKernel(0.0, frozen=["kappa", "theta"]), mb.Constant())
    both, alone = (mb.fit(model, mb.Panel.from_events(part, 10.0), starts=1) for part in (times, times[:1]))
    totals = alone.event_paths(5, 2.0).sum(2)[:, 0].numpy()
    # Poisson noise and the rate's error each have a variance of 50.
    assert is_near(totals, 50) and totals.var() == pytest.approx(100, rel=0.15)
    torch.testing.assert_close(both.forecast(3)[:1], alone.forecast(3))
    assert (alone.quantiles(3).diff() >= 0).all() and alone.sample_paths(3, paths=7).shape == (1, 7, 3)
    with pytest.raises(mb.InputError, match="Only a cascade"):
        alone.final_size()
    with pytest.raises(mb.InputError, match="robust is for counts"):
        alone.forecast(3, "robust")


def test_command_gives_a_forecast_and_a_final_size(tmp_path, capsys):
    model = marked(mb.ExponentialKernel(1.5, 1.0), mb.Impulse(size=20.0), branching=mb.Fading(1.0))
    events, out = mb.simulate(model, 3.0).to_frame(), tmp_path / "run"
    events[["time", "mark"]].to_csv(tmp_path / "events.csv", index=False)
    flags = "--events --marks mark --background none --fading --end 3 --horizon 4 --horizon-step 25 --starts 1"
    assert main(["fit", str(tmp_path / "events.csv"), *flags.split(), "--out", str(out)]) == 0
    forecast, size = (pd.read_parquet(out / f"{name}.parquet") for name in ("forecast", "final_size"))
    assert forecast["time"].tolist() == [28, 53, 78, 103] and size["observed"].item() == len(events)
    assert forecast["cumulative_q50"].iloc[-1] == pytest.approx(size["q50"].item(), rel=0.1)
    expected = pd.read_parquet(out / "trajectory.parquet")["offspring"].sum()
    assert expected == pytest.approx((events["time"] > 0).sum(), rel=1e-3)
    for text in (capsys.readouterr().out, (out / "report.html").read_text("utf-8")):
        assert f"Final size: about {size['q50'].item():,.0f} events" in text
