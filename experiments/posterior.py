"""Pyro's NUTS beside ``fit``'s intervals: on long simulated counts, and on a real video."""

import time
from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.distributions import Normal
from pyro.distributions.transforms import LowerCholeskyAffine
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import torch_mbpp as mb
from experiments.active_data import TRAIN, videos
from experiments.runner import Run
from torch_mbpp.losses import SeriesDistribution

TRUTH = {"kappa": 0.6, "theta": 0.8, "rate": 2.0}
# The median of each log-normal prior, and the standard deviation of its logarithm.
PRIORS = {"kappa": (0.5, 1.0), "theta": (1.0, 1.5), "dispersion": (10.0, 3.0)}
SIZE_PRIOR = (10.0, 4.0)


def run(run: Run, data: str, video: int, intervals: int, draws: int, warmup: int, depth: int, seed: int) -> None:
    def compared(case: str) -> dict[str, Any]:
        source: mb.Exogenous
        if case == "simulated":
            truth = mb.Hawkes(mb.ExponentialKernel(), mb.Constant()).set(**TRUTH)
            panel = mb.Panel(mb.simulate(truth, intervals, seed=seed).counts(range(intervals + 1)))
            source, train = mb.Constant(), intervals
        else:
            panel = videos(data, "shares").select([video])
            source, train = mb.Augmented(panel.driver_names), TRAIN
        model, loss = mb.MBPP(mb.ExponentialKernel(), source), mb.ConditionalLoss(dispersion=case == "video")
        fitted = mb.fit(model, panel, loss, train=train)
        pyro.set_rng_seed(seed)
        started = time.process_time()
        with mb.set_validate_args(False):
            chain = _nuts(model, loss, panel.batch(train=train), fitted, draws, warmup, depth)
        seconds, checks, rows = time.process_time() - started, chain.diagnostics(), []
        for index, name in enumerate(fitted.parameters):
            estimate, values = fitted.estimates[name], chain.get_samples()["logs"][:, index].exp()
            by_nuts = values.quantile(values.new_tensor([0.5, 0.025, 0.975]))
            cells = [_interval(estimate.value, estimate.low, estimate.high), _interval(*by_nuts)]
            rows.append(
                [name, *cells, f"{checks['logs']['n_eff'][index]:.0f}", f"{checks['logs']['r_hat'][index]:.2f}"]
            )
        return {"rows": rows, "seconds": seconds, "divergences": len(checks["divergences"]["chain 0"])}

    for (case,), found in run.cells(compared, [("simulated",), ("video",)]).items():
        run.text(f"{case}: {draws} draws, {found['divergences']} divergent, in {found['seconds']:.0f} CPU seconds.")
        run.table(["parameter", "fit (95%)", "NUTS (95%)", "effective draws", "split R-hat"], found["rows"])


def _nuts(
    model: mb.MBPP, loss: mb.Objective, batch: mb.Batch, fitted: mb.FitResult, draws: int, warmup: int, depth: int
) -> MCMC:
    """A chain over the logarithms of ``fitted.parameters``, in coordinates whitened at the posterior's mode."""
    medians, spreads = torch.tensor([PRIORS.get(name, SIZE_PRIOR) for name in fitted.parameters]).double().T

    def program() -> None:
        logs = pyro.sample("logs", Normal(medians.log(), spreads).to_event(1))
        values = dict(zip(fitted.parameters, logs.exp(), strict=True))
        its_model = model.given(parameters={name: values[name] for name in model.values()})
        its_loss = loss.given(parameters={name: values[name] for name in loss.values()})
        pyro.sample("counts", SeriesDistribution(its_model, batch, its_loss), obs=batch.counts)

    def energy(logs: torch.Tensor) -> torch.Tensor:
        return -pyro.poutine.trace(pyro.condition(program, {"logs": logs})).get_trace().log_prob_sum()

    # An estimate of exactly 0 has no logarithm.
    mode = _minimum(energy, torch.cat(list(fitted.parameters.values())).clamp_min(0.01).log())
    root = torch.linalg.cholesky(torch.autograd.functional.hessian(energy, mode).inverse())
    sampler = NUTS(
        program,
        adapt_mass_matrix=False,
        max_tree_depth=depth,
        transforms={"logs": LowerCholeskyAffine(mode, root).inv},
        init_strategy=init_to_value(values={"logs": mode}),
    )
    chain = MCMC(sampler, draws, warmup_steps=warmup, disable_progbar=True)
    chain.run()
    return chain


def _minimum(function: Callable[[torch.Tensor], torch.Tensor], start: torch.Tensor) -> torch.Tensor:
    point = start.clone().requires_grad_()

    def evaluate() -> torch.Tensor:
        value = function(point)
        (point.grad,) = torch.autograd.grad(value, point)
        return value.detach()

    torch.optim.LBFGS([point], max_iter=50, tolerance_change=1e-4, line_search_fn="strong_wolfe").step(evaluate)
    return point.detach()


def _interval(*values: torch.Tensor) -> str:
    return "{:.3g} ({:.3g} to {:.3g})".format(*(value.item() for value in values))
