"""The paper's exogenous function for real data."""

from collections.abc import Mapping, Sequence
from itertools import chain, count
from typing import Any, ClassVar

from torch_mbpp._core.grid import Grid
from torch_mbpp._core.terms import Term
from torch_mbpp.errors import InputError
from torch_mbpp.exogenous.base import Exogenous, require_exogenous
from torch_mbpp.exogenous.observed import Driver
from torch_mbpp.exogenous.parametric import unit_impulse, unit_rate
from torch_mbpp.parameters import Amplitude, Bounds, Domain


class Augmented(Exogenous):
    """s(t) = γ·δ(t) + ν + Σ μₖ·driverₖ(t): a first burst, a steady background and observed drivers.

    Args:
        drivers: The names of drivers that come with each call or batch, one exogenous function (the short form for
            data of its own), or ``{name: exogenous function}``. There may be none.
        gamma: The number of outside events at time 0.
        nu: The background rate.
        mu: Events per unit of the driver. With several drivers the parameters are ``mu_<name>``, and this is their
            common value or ``{name: value}``. A dot in a name becomes ``_``; if that name is taken, ``_2`` follows.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Attributes:
        weight_names: The name of each driver's parameter.

    Example:
        >>> source = Augmented(["shares"], gamma=100.0, nu=1.0, mu=10.0)
        >>> source.counts([0, 1, 2], drivers={"shares": [3, 0]}).round(decimals=9).tolist()
        [131.0, 1.0]
    """

    domains: ClassVar[Mapping[str, Domain]] = {"gamma": Amplitude(), "nu": Amplitude()}

    def __init__(
        self,
        drivers: Sequence[str] | Mapping[str, Exogenous] | Exogenous = (),
        gamma: Any = 1.0,
        nu: Any = 1.0,
        mu: Any = None,
        *,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__(gamma=gamma, nu=nu)
        sources = _named_sources(drivers)
        if mu is not None and not sources:
            raise InputError("mu weights a driver, but there is none. Name one, as in Augmented(['shares'], mu=...).")
        if isinstance(mu, Mapping) and mu.keys() != sources.keys():
            raise InputError(f"mu must have a value for each of the drivers {list(sources)}, but has {list(mu)}.")
        self.weight_names = _weight_names(list(sources))
        for index, (weight, (name, source)) in enumerate(zip(self.weight_names.values(), sources.items(), strict=True)):
            self.declare(weight, Amplitude(), mu[name] if isinstance(mu, Mapping) else 1.0 if mu is None else mu)
            self.add_module(f"driver_{index}", source)
        self._constrain(frozen, bounds)

    def source_terms(self, grid: Grid) -> list[Term]:
        values = self._columns()
        terms = [
            Term(values["gamma"], unit_impulse(0.0, self._anchor)),
            Term(values["nu"], unit_rate(grid), after_start=True),
        ]
        for index, weight in enumerate(self.weight_names.values()):
            terms += [term.scaled(values[weight]) for term in getattr(self, f"driver_{index}").source_terms(grid)]
        return terms


def _named_sources(drivers: Sequence[str] | Mapping[str, Exogenous] | Exogenous) -> dict[str, Exogenous]:
    if isinstance(drivers, Exogenous):
        return {"driver": drivers}
    if isinstance(drivers, Mapping):
        return {name: _under_name(name, source) for name, source in drivers.items()}
    names = [drivers] if isinstance(drivers, str) else list(drivers)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"drivers must be distinct names or {{name: exogenous function}}, not {drivers!r}.")
    return {name: Driver(name) for name in names}


def _under_name(name: str, source: Exogenous) -> Exogenous:
    """Observed data answer to their key, so that a call can replace them."""
    require_exogenous(source, f"Driver {name!r}")
    return Driver(name, held=source.observation()) if isinstance(source, Driver) else source


def _weight_names(drivers: list[str]) -> dict[str, str]:
    """A column's name may hold a dot, which torch does not allow in a parameter's."""
    if len(drivers) == 1:
        return {drivers[0]: "mu"}
    names: dict[str, str] = {}
    # Those without a dot go first, so that they keep their own names.
    for driver in sorted(drivers, key=lambda driver: "." in driver):
        name = f"mu_{driver}".replace(".", "_")
        names[driver] = next(n for n in chain([name], (f"{name}_{k}" for k in count(2))) if n not in names.values())
    return {driver: names[driver] for driver in drivers}
