"""From a list of links to every pair of regions within a few borders of each other."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mbpp.errors import InputError

Link = tuple[str, str, float]
_MOST_PAIRS = 5_000_000


def checked_links(links: Iterable[Sequence[Any]], ids: Sequence[str]) -> list[Link]:
    """Each is ``(from, to)`` or ``(from, to, weight)``. One of weight 0 is no link."""
    known, found = set(ids), dict[tuple[str, str], float]()
    for link in links:
        if isinstance(link, str) or not hasattr(link, "__len__") or len(link) not in (2, 3):
            raise InputError(f"A link is (from, to) or (from, to, weight), not {link!r}. read_neighbours reads a file.")
        source, target = str(link[0]), str(link[1])
        for name in (name for name in (source, target) if name not in known):
            raise InputError(f"The neighbours name the region {name!r}, which the data lack. Use the same ids in both.")
        try:
            weight = float(link[2]) if len(link) == 3 else 1.0
        except (TypeError, ValueError):
            weight = math.nan
        if not 0 <= weight < math.inf:
            raise InputError(f"The link from {source!r} to {target!r} needs a weight of 0 or more, not {link[2]!r}.")
        if source == target and weight:
            raise InputError(f"{source!r} is linked to itself, but spread within a region is kappa. Drop that link.")
        if found.setdefault((source, target), weight) != weight:
            raise InputError(f"The link from {source!r} to {target!r} is given twice, with different weights.")
    if not any(found.values()):
        raise InputError("The neighbours hold no link between two regions. Give at least one.")
    return [(source, target, weight) for (source, target), weight in found.items() if weight]


def pairs_within(links: Sequence[Link], ids: Sequence[str], reach: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Targets in order, their sources, the borders between them, and the weakest link on the best shortest way."""
    place = {name: index for index, name in enumerate(ids)}
    inward: list[list[tuple[int, float]]] = [[] for _ in ids]
    for source, target, weight in links:
        inward[place[target]].append((place[source], weight))
    pairs: list[tuple[int, int, int, float]] = []
    for start in range(len(ids)):
        met, front = {start}, {start: math.inf}
        for borders in range(1, reach + 1):
            further: dict[int, float] = {}
            for region, strength in front.items() if len(met) < len(ids) else ():
                for other, weight in inward[region]:
                    if other not in met:
                        further[other] = max(further.get(other, 0.0), min(strength, weight))
            if not (front := further):
                break
            met.update(front)
            pairs += [(start, other, borders, strength) for other, strength in front.items()]
        if len(pairs) > _MOST_PAIRS:
            raise InputError(f"More than {_MOST_PAIRS:,} pairs of regions lie within {reach} borders. Lower the reach.")
    targets, sources, crossed, strengths = torch.tensor(pairs, dtype=torch.float64, device="cpu").T.contiguous()
    return targets.long(), sources.long(), crossed, strengths


def circuits(links: Sequence[Link], ids: Sequence[str]) -> Tensor:
    """A label for each region, the same for those that can reach each other both ways."""
    onward, back = ({name: list[str]() for name in ids} for _ in range(2))
    for source, target, _ in links:
        onward[source].append(target)
        back[target].append(source)

    def reached(start: str, ways: dict[str, list[str]], among: set[str]) -> set[str]:
        met = front = {start}
        while front := {other for name in front for other in ways[name] if other in among and other not in met}:
            met |= front
        return met

    labels, left = dict[str, int](), set(ids)
    for label, name in enumerate(ids):
        if name in left:
            left -= (members := reached(name, back, reached(name, onward, left)))
            labels |= dict.fromkeys(members, label)
    return torch.tensor([labels[name] for name in ids], device="cpu")
