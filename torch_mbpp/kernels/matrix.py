"""Kernels between streams."""

import copy
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torch_mbpp._core.tensors import as_tensor
from torch_mbpp.errors import InputError
from torch_mbpp.kernels.base import Kernel
from torch_mbpp.kernels.exponential import ExponentialKernel
from torch_mbpp.kernels.lags import LagKernel
from torch_mbpp.parameters import Amplitude, Bounds, Parametrised

Pair = tuple[str, str]
ShapeBy = Literal["source", "target", "pair"] | None

_SQUARINGS = 50


class KernelMatrix(Parametrised):
    """A kernel from each stream to each: a branching ratio times a shape of mass 1.

    The parameter ``ratio_a_to_b`` is the number of direct offspring in stream b of an event in a. A shape's parameters
    keep their names if all pairs have the same one, and otherwise end in ``_from_a``, ``_to_b`` or ``_a_to_b``.

    Args:
        streams: Their names.
        branching_ratios: ``(target, source)`` or ``(series, target, source)``.
        kernel: The shape, exponential by default; its own size plays no part. Or rows ``[target][source]`` of kernels,
            where the same object is one shape, and ``None`` is an entry fixed at 0. All are copied.
        shape_by: Give each ``"source"``, ``"target"`` or ``"pair"`` a shape of its own.
        zero: Pairs ``(source, target)`` that are fixed at 0, and have no parameter.
        equal: Lists of pairs that have one ratio, named after the first, as in ``[[("a", "b"), ("b", "a")]]``.
        sparsity: A fit adds this times the sum of the ratios between different streams to its loss.
        frozen: Parameters to hold fixed.
        bounds: ``{name: (low, high)}``.

    Example:
        >>> matrix = KernelMatrix(["flu", "men"], [[0.7, 0.0], [0.1, 0.2]], zero=[("men", "flu")])
        >>> list(matrix.values()), round(matrix.spectral_radius.item(), 9)
        (['ratio_flu_to_flu', 'ratio_flu_to_men', 'ratio_men_to_men', 'theta'], 0.7)
    """

    def __init__(
        self,
        streams: Sequence[str],
        branching_ratios: Any = None,
        kernel: Kernel | Sequence[Sequence[Kernel | None]] | None = None,
        *,
        shape_by: ShapeBy = None,
        zero: Iterable[Pair] = (),
        equal: Iterable[Sequence[Pair]] = (),
        sparsity: float = 0.0,
        frozen: Sequence[str] = (),
        bounds: Bounds | None = None,
    ) -> None:
        super().__init__()
        self.streams = _checked_names(streams)
        if not 0 <= sparsity < math.inf:
            raise InputError(f"sparsity must be 0 or more, but got {sparsity!r}.")
        shapes = _without(_shapes(self.streams, kernel, shape_by), zero, self.streams)
        places = {shape: place for place, shape in enumerate(dict.fromkeys(shapes.values()))}
        self._shape_names = {pair: f"shape_{places[shape]}" for pair, shape in shapes.items()}
        self.equal = [[_known(pair, self.streams) for pair in group] for group in equal]
        leaders = _leaders(list(shapes), self.equal)
        self._ratio_names = {pair: f"ratio_{_label([leader])}" for pair, leader in leaders.items()}
        self._follow(next(iter(places)))
        crossings = Counter(leader for (source, target), leader in leaders.items() if source != target)
        for pair, ratio in _ratios(self.streams, branching_ratios, leaders).items():
            self.declare(self._ratio_names[pair], Amplitude(), ratio)
            if penalty := sparsity * crossings[pair]:
                self.set_prior(self._ratio_names[pair], {"exponential": penalty})
        for shape, place in places.items():
            self.add_module(f"shape_{place}", _of_fixed_size(shape))
        self._constrain(frozen, bounds)

    @property
    def ratio_names(self) -> dict[Pair, str]:
        """The parameter of each ``(source, target)`` that is not fixed at 0."""
        return dict(self._ratio_names)

    @property
    def branching_ratios(self) -> Tensor:
        """``(target, source)``, or ``(series, target, source)`` if any has a row per series."""
        ratios = [self.ratio(source, target) for target in self.streams for source in self.streams]
        return torch.stack(torch.broadcast_tensors(*ratios), dim=-1).unflatten(-1, (len(self.streams), -1))

    @property
    def spectral_radius(self) -> Tensor:
        """How fast generations grow: a scalar or ``(series,)``. Below 1, every cascade dies out."""
        return spectral_radius(self.branching_ratios)

    @property
    def is_exponential(self) -> bool:
        return all(self.shape(*pair).is_exponential for pair in self._shape_names)

    def ratio(self, source: str, target: str) -> Tensor:
        name = self._ratio_names.get(_known((source, target), self.streams))
        return torch.zeros_like(self._anchor) if name is None else self._read(name)

    def shape(self, source: str, target: str) -> Kernel:
        """The kernel whose shape an entry has. Entries that share one give the same object."""
        if _known((source, target), self.streams) not in self._shape_names:
            raise InputError(f"The kernel from {source!r} to {target!r} is fixed at 0, so it has no shape.")
        return getattr(self, self._shape_names[source, target])

    def entry(self, source: str, target: str) -> Kernel:
        """The kernel of a pair that is not fixed at 0, at its present values and with gradients."""
        shape = self.shape(source, target)
        factor, values = self.ratio(source, target) / shape.branching_ratio, shape.values()
        return shape.given(parameters={name: values[name] * factor for name in _sizes(shape)}, validate=False)

    def constructor_arguments(self) -> dict[str, Any]:
        pairs = [[(source, target) for source in self.streams] for target in self.streams]
        rows = [[self.shape(*pair) if pair in self._shape_names else None for pair in row] for row in pairs]
        return {"kernel": rows, "branching_ratios": None}

    def _names_below(self) -> dict[tuple[Parametrised, str], str | None]:
        users: dict[Parametrised, list[Pair]] = {}
        for pair, name in self._shape_names.items():
            if name in self._modules:
                users.setdefault(getattr(self, name), []).append(pair)
        names = self._labelled([(shape, _label(pairs) if len(users) > 1 else "") for shape, pairs in users.items()])
        for shape in users:
            size = shape.parameter_slots()[_sizes(shape)[0]]
            names[size.owner, size.local] = None
        return names


def spectral_radius(ratios: Tensor) -> Tensor:
    """Of non-negative matrices, as the growth of their powers. Unlike an eigenvalue's, its gradient always exists."""
    power, log, is_alive = ratios, 0 * ratios[..., :1, :1], ratios[..., :1, :1] >= 0
    for step in range(_SQUARINGS):
        size = power.sum(dim=(-2, -1), keepdim=True)
        is_alive = is_alive & (size != 0)
        size = torch.where(is_alive, size, 1)
        power, log = (power / size) @ (power / size), log + size.log() / 2**step
    return torch.where(is_alive | log.isnan(), log.exp(), 0)[..., 0, 0]


def label_of(stream: str) -> str:
    """A stream's name within that of a parameter."""
    return re.sub(r"\W", "_", stream)


def _checked_names(streams: Sequence[str]) -> list[str]:
    if isinstance(streams, str) or not len(streams) or not all(isinstance(name, str) and name for name in streams):
        raise InputError(f"streams must list at least one name, such as ['views', 'shares'], not {streams!r}.")
    if len({f"{label_of(a)}_to_{label_of(b)}" for a in streams for b in streams}) < len(streams) ** 2:
        raise InputError(f"The streams {list(streams)} must differ by more than punctuation. Rename one.")
    return list(streams)


def _known(pair: Any, streams: list[str]) -> Pair:
    if isinstance(pair, str) or len(pair) != 2 or not all(name in streams for name in pair):
        raise InputError(f"A pair is (source, target), each one of {streams}, not {pair!r}.")
    return pair[0], pair[1]


def _shapes(streams: list[str], kernel: Any, shape_by: ShapeBy) -> dict[Pair, Kernel]:
    pairs = [(source, target) for source in streams for target in streams]
    keys = {None: slice(0), "source": slice(1), "target": slice(1, 2), "pair": slice(2)}
    if shape_by not in keys:
        raise InputError(f"shape_by must be one of {list(keys)}, not {shape_by!r}.")
    if kernel is None or isinstance(kernel, Kernel):
        template = ExponentialKernel() if kernel is None else kernel
        copies = {key: copy.deepcopy(template) for key in dict.fromkeys(pair[keys[shape_by]] for pair in pairs)}
        return {pair: copies[pair[keys[shape_by]]] for pair in pairs}
    rows: Sequence[Any] = kernel if isinstance(kernel, Sequence) and len(kernel) == len(streams) else [None]
    is_square = all(isinstance(row, Sequence) and len(row) == len(streams) for row in rows)
    if not is_square or not all(isinstance(entry, Kernel | None) for row in rows for entry in row):
        raise InputError(f"kernel must be a Kernel, or {len(streams)} rows of {len(streams)} kernels or None.")
    if shape_by is not None:
        raise InputError("Rows of kernels say themselves which pairs share a shape. Leave shape_by out.")
    rows = copy.deepcopy(rows)
    entries = {pair: rows[streams.index(pair[1])][streams.index(pair[0])] for pair in pairs}
    return {pair: entry for pair, entry in entries.items() if entry is not None}


def _without(shapes: dict[Pair, Kernel], zero: Iterable[Pair], streams: list[str]) -> dict[Pair, Kernel]:
    absent = {_known(pair, streams) for pair in zero}
    if not shapes.keys() - absent:
        raise InputError("Every entry is fixed at 0, so no stream excites any. Keep one, and freeze its ratio at 0.")
    return {pair: shape for pair, shape in shapes.items() if pair not in absent}


def _leaders(pairs: list[Pair], equal: list[list[Pair]]) -> dict[Pair, Pair]:
    """For each pair, the one whose ratio it has."""
    found: dict[Pair, Pair] = {}
    for group in equal:
        for pair in group:
            if pair in found or pair not in pairs:
                raise InputError(f"equal lists {pair}, which is {'listed twice' if pair in found else 'fixed at 0'}.")
            found[pair] = group[0]
    return {pair: found.get(pair, pair) for pair in pairs}


def _ratios(streams: list[str], given: Any, leaders: dict[Pair, Pair]) -> dict[Pair, Any]:
    count, pairs = len(streams), leaders.values()
    if given is None:
        return dict.fromkeys(pairs, 0.5 / count)
    ratios = as_tensor(given, "branching_ratios")
    if ratios.ndim not in (2, 3) or ratios.shape[-2:] != (count, count):
        raise InputError(f"branching_ratios must be ({count}, {count}), a row per target, not {tuple(ratios.shape)}.")
    entries = {(a, b): ratios[..., i, j] for i, b in enumerate(streams) for j, a in enumerate(streams)}
    for source, target in entries.keys() - leaders.keys():
        if entries[source, target].any():
            raise InputError(f"The kernel from {source!r} to {target!r} is fixed at 0, but its branching ratio is not.")
    for pair, leader in leaders.items():
        if pair != leader and not entries[pair].equal(entries[leader]):
            raise InputError(f"The ratios of {leader} and {pair} are to be equal, but branching_ratios differ there.")
    return {pair: entries[pair] for pair in pairs}


def _sizes(shape: Parametrised) -> list[str]:
    return [name for name, slot in shape.parameter_slots().items() if isinstance(slot.declaration.domain, Amplitude)]


def _of_fixed_size(shape: Kernel) -> Kernel:
    """Its first amplitude is held, and any others weigh their parts against that one's."""
    if any(isinstance(part, LagKernel) for part in shape.modules()):
        raise InputError("A LagKernel counts in one stream's intervals, so it cannot join streams. Use a GammaKernel.")
    if not (sizes := _sizes(shape)):
        raise InputError(f"{type(shape).__name__} declares no Amplitude parameter, so it cannot be given a ratio.")
    if not bool((shape.values()[sizes[0]] > 0).all()):
        raise InputError(f"A kernel whose {sizes[0]} is 0 has no shape. Give the sizes as branching_ratios.")
    return shape.freeze(sizes[0])


def _label(pairs: list[Pair]) -> str:
    sources, targets = ({label_of(name) for name in side} for side in zip(*pairs, strict=True))
    if len(sources) == 1:
        return f"{sources.pop()}_to_{targets.pop()}" if len(targets) == 1 else f"from_{sources.pop()}"
    return f"to_{targets.pop()}" if len(targets) == 1 else ""
