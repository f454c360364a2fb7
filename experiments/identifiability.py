"""What one steady series can tell: errors, coverage of the intervals, and warnings, from counts and from times."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch

import torch_mbpp as mb
from experiments import recovery
from experiments.runner import Run
from torch_mbpp.config.recipes import LOSSES
from torch_mbpp.kernels import KERNELS


def run(
    run: Run,
    settings: list[list[float]],
    length: int,
    series: dict[str, int],
    groups: int,
    group_size: int,
    kernels: list[dict],
    long_length: int,
    long_series: int,
    starts: int,
    seed: int,
) -> None:
    @lru_cache(maxsize=1)
    def sample(rate: float, kappa: float, theta: float) -> mb.Realisation:
        model = mb.Hawkes(mb.ExponentialKernel(kappa, theta), mb.Constant(rate))
        return mb.simulate(model, length, max(series.values()), seed=seed)

    def steady(rate: float, kappa: float, theta: float, loss: str) -> dict[str, Any]:
        process, scenario = (mb.Hawkes, "A") if loss == "ppll" else (mb.MBPP, "D")
        panel = sample(rate, kappa, theta).observe(scenario, np.arange(length + 1)).select(range(series[loss]))
        result = mb.fit(process(mb.ExponentialKernel(), mb.Constant()), panel, LOSSES[loss][0](), starts=starts)
        return _judge(result, {"kappa": kappa, "theta": theta})

    def grouped(scenario: str, kappa: float, theta: float) -> dict[str, Any]:
        source, judged = recovery.SOURCES["sinusoid"](), []
        model = mb.MBPP(mb.ExponentialKernel(), source if scenario == "D" else mb.Driver())
        for first in range(0, groups, 50):
            labels = torch.arange(min(50, groups - first)).repeat_interleave(group_size)
            events = recovery.realisations("sinusoid", kappa, theta, len(labels), seed + first)
            result = mb.fit(model, events.observe(scenario, np.arange(31)), groups=labels, starts=starts)
            judged.append(_judge(result, {"kappa": kappa, "theta": theta}))
        return {key: [value for part in judged for value in part[key]] for key in judged[0]}

    def other_kernel(index: int) -> dict[str, Any]:
        kind = KERNELS[kernels[index]["name"]]
        truth = kind(**kernels[index]["parameters"])
        events = mb.simulate(mb.Hawkes(truth, mb.Constant(1.0)), long_length, long_series, seed=seed)
        panel = events.observe("D", np.arange(long_length + 1))
        result = mb.fit(mb.MBPP(kind(), mb.Constant()), panel, mb.ConditionalLoss(), starts=starts)
        return _judge(result, {"branching_ratio": truth.branching_ratio.item()})

    header = ["Fits", "RMSE κ", "RMSE θ", "Coverage κ", "Coverage θ", "Warned: κ not identified"]
    found = run.cells(steady, [(*setting, loss) for setting in settings for loss in series])
    run.text(f"One series of {length} unit intervals.")
    run.table(["True ν, κ, θ", "Loss", *header], [[_listed(key[:3]), key[3], *_row(f)] for key, f in found.items()])
    pairs = {tuple(s): (found[(*s, "conditional")], found[(*s, "ppll")]) for s in settings}
    run.table(
        ["True ν, κ, θ", "RMSE from counts over that from times: κ", "θ"],
        [
            [_listed(s), *(f"{_rmse(c, n) / _rmse(t, n):.2f}" for n in ("kappa", "theta"))]
            for s, (c, t) in pairs.items()
        ],
    )
    found = run.cells(grouped, [(scenario, *truth) for truth in ((0.6, 0.8), (0.95, 1.15)) for scenario in "DF"])
    run.text(f"IC-LL on groups of {group_size} sequences with 30 intervals.")
    run.table(["Scenario", "True κ, θ", *header], [[key[0], _listed(key[1:]), *_row(f)] for key, f in found.items()])
    found = run.cells(other_kernel, [(index,) for index in range(len(kernels))])
    run.text(f"The branching ratio by the conditional loss from {long_length} intervals, over {long_series} series.")
    rows = []
    for kernel, f in zip(kernels, found.values(), strict=True):
        errors = np.array(f["error branching_ratio"])
        bias = f"{errors.mean():+.3f} ± {errors.std() / len(errors) ** 0.5:.3f}"
        summary = f"{np.median(errors):+.3f}", f"{np.mean(f['covered branching_ratio']):.1%}"
        rows.append([kernel["name"], _listed(kernel["parameters"].values()), bias, *summary])
    run.table(["Kernel", "Parameters", "Bias ± its standard error", "Median error", "Coverage"], rows)


def _judge(result: mb.FitResult, truth: dict[str, float]) -> dict[str, Any]:
    judged = {"warned": [any("not identified" in message for message in row) for row in result.warnings]}
    for name, value in truth.items():
        estimate = result.estimates[name]
        judged[f"error {name}"] = (estimate.value - value).tolist()
        judged[f"covered {name}"] = ((estimate.low <= value) & (value <= estimate.high)).tolist()
    return judged


def _rmse(judged: dict[str, Any], name: str) -> float:
    return float(np.sqrt(np.mean(np.square(judged[f"error {name}"]))))


def _row(judged: dict[str, Any]) -> list[Any]:
    shares = (f"{np.mean(judged[key]):.1%}" for key in ("covered kappa", "covered theta", "warned"))
    return [len(judged["warned"]), f"{_rmse(judged, 'kappa'):.3f}", f"{_rmse(judged, 'theta'):.3f}", *shares]


def _listed(values: Any) -> str:
    return ", ".join(f"{value:g}" for value in values)
