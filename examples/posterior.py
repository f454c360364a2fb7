"""The posterior of a Hawkes process' parameters given its counts, by Pyro's NUTS. It needs torch_mbpp[pyro]."""

import pyro
import torch
from pyro.distributions import Normal
from pyro.distributions.transforms import LowerCholeskyAffine
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import torch_mbpp as mb
from torch_mbpp.losses import SeriesDistribution

pyro.set_rng_seed(0)
truth = {"kappa": 0.6, "theta": 0.8, "rate": 2.0}
counts = mb.simulate(mb.Hawkes(mb.ExponentialKernel(), mb.Constant()).set(**truth), end=1000).counts(range(1001))
model, batch = mb.MBPP(mb.ExponentialKernel(), mb.Constant()), mb.Panel(counts).batch()


def series(logs: torch.Tensor) -> SeriesDistribution:
    return SeriesDistribution(model.given(parameters=dict(zip(truth, logs.exp(), strict=True))), batch)


def program() -> None:
    logs = pyro.sample("logs", Normal(torch.zeros(3, dtype=torch.float64), 2.0).to_event(1))
    pyro.sample("counts", series(logs), obs=batch.counts)


# Start at the best fit, and measure steps by the curvature there: that spares most of the warm-up.
fitted = mb.fit(model, counts, mb.ConditionalLoss(), starts=2)
best = torch.cat([fitted.parameters[name] for name in truth]).log()
curvature = torch.autograd.functional.hessian(lambda logs: -series(logs).log_prob(batch.counts).sum(), best)
sampler = NUTS(
    program,
    step_size=0.7,
    adapt_step_size=False,
    adapt_mass_matrix=False,
    transforms={"logs": LowerCholeskyAffine(best, torch.linalg.cholesky(curvature.inverse())).inv},
    init_strategy=init_to_value(values={"logs": best}),
)
chain = MCMC(sampler, num_samples=40, warmup_steps=5, disable_progbar=True)  # for real work, 1,000 and 100
with mb.set_validate_args(False):  # NUTS tries wild values, which must score -inf rather than raise
    chain.run()

draws = dict(zip(truth, chain.get_samples()["logs"].exp().T, strict=True))
for name, value in truth.items():
    print(f"{name}: {draws[name].mean():.2f} ± {draws[name].std():.2f}, simulated with {value}")
