"""The joint distribution of a series' counts."""

import copy
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_mbpp._core.checks import checking_values
from torch_mbpp._core.tensors import as_tensor, refuse
from torch_mbpp.data import Batch
from torch_mbpp.errors import InputError, warn_of_no_effect
from torch_mbpp.losses.conditional import ConditionalLoss
from torch_mbpp.losses.objective import Objective
from torch_mbpp.observations import CountDistribution
from torch_mbpp.parameters import Parametrised
from torch_mbpp.parameters.declaration import Declaration
from torch_mbpp.parameters.module import series_sizes
from torch_mbpp.processes import Process

_Module = TypeVar("_Module", bound=Parametrised)
# Larger counts are not whole numbers in float64, and torch.poisson soon wraps round.
_LARGEST_MEAN = 2.0**53


class SeriesDistribution(Distribution):
    """Whole series of counts, as a ``torch.distributions`` object that Pyro can observe.

    Its batch shape is ``(series,)`` and its event shape ``(intervals,)``. A series with a parameter outside its
    range, or whose prediction overflows, has a ``log_prob`` of −inf.

    Args:
        model: Per-series parameters must line up with the batch. Supply values by ``model.given(parameters=...)``.
        batch: The intervals, the drivers, and which counts are observed. Its own counts play no part.
        loss: The likelihood, by default :class:`~torch_mbpp.ConditionalLoss`, in which each count depends on those
            before it. Under :class:`~torch_mbpp.ICLLLoss` and :class:`~torch_mbpp.NegativeBinomialLoss` they are
            independent.
        validate_args: Refuse impossible parameters and counts, instead of giving −inf. By default it follows
            :class:`~torch_mbpp.set_validate_args`.

    Example:
        >>> import torch_mbpp as mb
        >>> model = mb.MBPP(mb.ExponentialKernel(kappa=0.6, theta=0.8), mb.Constant(rate=2.0))
        >>> series = SeriesDistribution(model, mb.Panel([[9, 9, 1, 1], [9, 1, 9]]).batch())
        >>> series.log_prob(series.sample((5,))).shape
        torch.Size([5, 2])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, model: Process, batch: Batch, loss: Objective | None = None, validate_args: bool | None = None
    ) -> None:
        loss = ConditionalLoss() if loss is None else loss
        _check_parts(model, batch, loss)
        self.model, self.loss, self.batch = model, loss, batch.to(model.device, model.dtype)
        validate_args = checking_values(self.batch.counts) if validate_args is None else validate_args
        super().__init__(batch.counts.shape[:1], batch.counts.shape[1:], validate_args)
        if validate_args:
            self._check_parameters()
        self._rows = torch.arange(len(batch), device=model.device)

    def __call__(self, sample_shape: Any = ()) -> Tensor:
        """A sample, as Pyro asks for one."""
        return self.sample(sample_shape)

    @property
    def support(self) -> constraints.Constraint:
        return _CountsWhereObserved(self.batch.mask[self._rows])

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """Independent copies of the series, in further leading dimensions."""
        expanded = copy.copy(self)
        expanded._rows = self._rows.expand(batch_shape)
        Distribution.__init__(expanded, expanded._rows.shape, self.event_shape, self._validate_args)
        return expanded

    def log_prob(self, value: Any) -> Tensor:
        """Of counts ``(..., series, intervals)``, as ``(..., series)``. Values in gaps and padding are left out."""
        value = as_tensor(value, "counts").to(self.batch.counts)
        shape = self._shape_with(value)
        rows, value = self._rows.expand(shape).flatten(), value.expand(*shape, -1).flatten(0, -2)
        bad = self.batch.mask[rows] & ~_is_count(value)
        if self._validate_args:
            refuse(bad, value, "An observed count must be finite and not negative", "Mark gaps in the batch's panel.")
        (model, possible), (loss, also_possible) = _made_possible(self.model), _made_possible(self.loss)
        model, loss, batch = self._lined_up(model, loss, rows)
        counts = torch.where(batch.mask & ~bad, value, 0)
        total = torch.where(batch.mask, _predict(model, loss, batch, counts).log_prob(counts), 0).sum(1)
        possible = (possible & also_possible).expand(len(self.batch))[rows]
        return torch.where(possible & ~bad.any(1) & total.isfinite(), total, -torch.inf).view(shape)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Counts ``(*sample_shape, series, intervals)``, with NaN in gaps and padding.

        Dependent counts are drawn in order, with a pass of the filter for each: the cost is quadratic in length.
        """
        self._check_parameters()
        shape = self._extended_shape(sample_shape)
        rows = self._rows.expand(shape[:-1]).flatten()
        model, loss, batch = self._lined_up(self.model, self.loss, rows)
        # Every step draws all intervals, so the last step alone serves where counts are independent.
        is_independent = loss.traits(model).mean_only and not model.needs_filter
        counts, waiting = torch.zeros_like(batch.counts), batch.mask
        for step in [shape[-1] - 1] if is_independent else range(shape[-1]):
            due = waiting & (torch.arange(shape[-1], device=rows.device) <= step)
            law = _predict(model, loss, batch, counts).on(due)
            remedy = "The process explodes: lower its branching ratio, or draw fewer intervals."
            refuse(~(law.mean < _LARGEST_MEAN), law.mean, "An expected count must be below 2^53", remedy)
            counts, waiting = torch.where(due, law.sample(), counts), waiting & ~due
        return torch.where(batch.mask, counts, torch.nan).view(shape)

    def _lined_up(self, model: Process, loss: Objective, rows: Tensor) -> tuple[Process, Objective, Batch]:
        return model.given(rows=rows, validate=False), loss.given(rows=rows, validate=False), self.batch.take(rows)

    def _shape_with(self, value: Tensor) -> torch.Size:
        pairs = zip(reversed(value.shape[:-1]), reversed(self.batch_shape), strict=False)
        if value.shape[-1:] != self.event_shape or any(1 not in pair and pair[0] != pair[1] for pair in pairs):
            wanted = (*self.batch_shape, *self.event_shape)
            raise InputError(f"counts have shape {tuple(value.shape)}, which must end like the batch's, {wanted}.")
        return torch.broadcast_shapes(value.shape[:-1], self.batch_shape)

    def _check_parameters(self) -> None:
        for module in (self.model, self.loss):
            values = module.values()
            for name, slot in module.parameter_slots().items():
                refuse(
                    ~_is_allowed(slot.declaration, values[name]),
                    values[name],
                    f"{name} must lie within its range, {slot.declaration.limits}",
                    "Correct it, or pass validate_args=False for a log_prob of -inf.",
                )


class _CountsWhereObserved(constraints.Constraint):
    event_dim = 1

    def __init__(self, mask: Tensor) -> None:
        self.mask = mask

    def check(self, value: Tensor) -> Tensor:
        return (_is_count(value) | ~self.mask).all(-1)


def _is_count(value: Tensor) -> Tensor:
    return (value >= 0) & (value < torch.inf)


def _predict(model: Process, loss: Objective, batch: Batch, counts: Tensor) -> CountDistribution:
    return loss.predict(model, batch.replace(counts=counts)).on(batch.mask)


def _is_allowed(declaration: Declaration, value: Tensor) -> Tensor:
    (low, high), domain = declaration.limits, declaration.domain
    return value.isfinite() & (value >= low) & (value <= high) & ((value > domain.low) | domain.includes_low)


def _made_possible(module: _Module) -> tuple[_Module, Tensor]:
    """A view with harmless values in place of impossible ones, and which series had none."""
    values, possible = module.values(), torch.ones((), dtype=torch.bool, device=module.device)
    for name, slot in module.parameter_slots().items():
        allowed = _is_allowed(slot.declaration, values[name])
        values[name] = torch.where(allowed, values[name], slot.declaration.decode(values[name].new_zeros(())))
        possible = possible & allowed.to(module.device)
    return module.given(parameters=values, validate=False), possible


def _check_parts(model: Process, batch: Batch, loss: Objective) -> None:
    for name, part, kind in (("model", model, Process), ("batch", batch, Batch), ("loss", loss, Objective)):
        if not isinstance(part, kind):
            raise InputError(f"{name} must be of type {kind.__name__}, not {type(part).__name__}.")
    if batch.events is not None:
        raise InputError("The batch holds event times, not counts. For their likelihood use PPLLLoss.log_likelihood.")
    if not loss.traits().is_likelihood:
        raise InputError(
            f"{type(loss).__name__} is no likelihood. Use ConditionalLoss, ICLLLoss or NegativeBinomialLoss."
        )
    for name, value in [*model.values().items(), *loss.values().items()]:
        if value.ndim > 1:
            raise InputError(f"{name} must be a scalar or have shape (series,), not {tuple(value.shape)}.")
    for name, size in (series_sizes(model) | series_sizes(loss)).items():
        if size not in (1, len(batch)):
            raise InputError(f"{name} has {size} series, but the batch {len(batch)}. Use model.given(rows=batch.rows).")
    if batch.weights is not None or getattr(loss, "half_life", None) is not None:
        warn_of_no_effect("Weighting the counts", "a probability takes each count once")
    loss.check_data(model, batch.to(model.device, model.dtype))
