"""Outside events as any function of observed drivers."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.numerics.adaptive import Integrand, Pieces, side_by_side, weighted_nodes
from torch_mbpp._core.products import merged_edges
from torch_mbpp._core.sources import Counts, Smooth, Steps
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous
from torch_mbpp.exogenous.observed import Driver


class Driven(Exogenous):
    """Base class of exogenous functions that read drivers. A subclass declares ``domains`` and writes ``_response``.

    ``_response`` receives times ``(1 or series, points)``, then each driver's rate at those times in the order of
    ``drivers``, then each parameter by name. It returns the outside rate. Like the drivers' own counts, the events of
    each of their intervals are spread evenly over it, so the closed form applies. If it changes quickly with time
    inside an interval, list times that resolve the change in ``_breaks``.

    Args:
        drivers: The names of drivers that come with each call or batch, as counts.
        arguments: Each parameter's value, ``frozen`` and ``bounds``.

    Example:
        >>> import torch_mbpp as mb
        >>> class Saturating(mb.Driven):
        ...     domains = {"most": mb.Amplitude(), "midpoint": mb.Positive()}
        ...     def _response(self, t, shares, most, midpoint):
        ...         return most * shares / (midpoint + shares)
        >>> source = Saturating(["shares"], most=10.0, midpoint=3.0)
        >>> source.counts([0, 1, 2], drivers={"shares": [3, 0]}).round().tolist()
        [5.0, 0.0]
    """

    def __init__(self, drivers: Sequence[str], **arguments: Any) -> None:
        super().__init__(**arguments)
        self.drivers = [drivers] if isinstance(drivers, str) else list(drivers)
        if not self.drivers or not all(isinstance(name, str) for name in self.drivers):
            raise InputError(f"drivers must list at least one name, not {drivers!r}. Without any, use Exogenous.")
        for index, name in enumerate(self.drivers):
            self.add_module(f"driver_{index}", Driver(name))

    def source_terms(self, grid: Grid) -> list[Term]:
        rate, edges = self._rate_and_edges(grid)
        masses = self._masses(rate, edges)
        source = Counts(masses) if edges is grid.edges else Steps(edges, masses, None)
        return [Term(edges.new_ones(1, 1), source, is_formula=True)]

    def _masses(self, rate: Integrand, edges: Tensor) -> Tensor:
        if breaks := self._own_breaks():
            return Pieces(edges, side_by_side([one.to(edges) for one in breaks])).moments(rate)[0]
        return weighted_nodes(rate, edges[:, :-1], edges.diff(), order=4)[1].sum(2)

    def _check_own(self, grid: Grid) -> None:
        rate, edges = self._rate_and_edges(grid)
        cells = grid if edges is grid.edges else Grid(edges, 0, False, None)
        source: Smooth = Smooth(rate, lambda _: source, self.dtype, (edges, *self._own_breaks()))
        source.check(self._masses(rate, edges), cells, type(self).__name__)

    def _rate_and_edges(self, grid: Grid) -> tuple[Integrand, Tensor]:
        """The rate, and the times between which no driver moves."""
        sources = [getattr(self, f"driver_{k}").source_terms(grid)[0].source for k in range(len(self.drivers))]
        for name, source in zip(self.drivers, sources, strict=True):
            if not isinstance(source, Counts | Steps):
                raise InputError(f"Driver {name!r} is event times, which have no rate. Count them into intervals.")
        on_grid = all(isinstance(source, Counts) for source in sources)
        steps = [source.as_steps(grid) if isinstance(source, Counts) else source for source in sources]
        edges = grid.edges if on_grid else merged_edges(steps, grid)
        return lambda times: self._response(times, *(step.rate(times) for step in steps), **self._columns()), edges

    def _response(self, *args: Any, **kwargs: Any) -> Tensor:
        arguments = ", ".join([*self.drivers, *self.domains])
        raise NotImplementedError(f"{type(self).__name__} must define _response(self, t, {arguments}).")
