"""Self-excitation against its rivals: which explains each series best, and which branching ratios any of them allows.

A slow kernel with a ratio near 1 is a moving background, so the likelihood can have two valleys, of which curvature
sees one. The interval is therefore that of the profile likelihood, over all the models together.
"""

import copy
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_mbpp._core.progress import progress
from torch_mbpp.data import Batch
from torch_mbpp.fitting.groups import ProblemBatch, single_series
from torch_mbpp.fitting.task import Task, free_coordinates
from torch_mbpp.inference.checks import check, fails
from torch_mbpp.inference.profile import Profile, Values, kernel_sizes, refit
from torch_mbpp.inference.rivals import RIVALS, hints_at_a_week, moving_backgrounds, unexcited, with_noise, with_week
from torch_mbpp.inference.uncertainty import RATIO, TWO_SIDED, VAGUE_RATIO, assess
from torch_mbpp.losses import ConditionalLoss
from torch_mbpp.observations import Weekday

_DROP = TWO_SIDED**2 / 2
# A rival that does not win is still named if it lowers the interval's lower end by this much.
_STRETCH = 0.15
NEAR_ONE = 0.03


def can_compete(task: Task) -> bool:
    """Whether the fit estimates one branching ratio, by a likelihood of counts."""
    return isinstance(task.loss, ConditionalLoss) and task.model.branching is None and bool(kernel_sizes(task))


def contest(task: Task, groups: Iterable[ProblemBatch], loss: Tensor) -> dict[str, Tensor]:
    """For series that were each fitted alone, with this ``loss``: what :func:`assess` gives, allowing for the rivals.

    The branching ratio and each parameter are there too. Where a rival wins, they are those of its fit.
    """
    columns: dict[str, Tensor] = {}
    for group in groups:
        own = task.take(group.rows)
        _put(columns, len(loss), group.problems, _assessed(own, group))
        fitted = loss[group.problems].isfinite() & own.model.branching_ratio.isfinite()
        for rows, found in _by_week(task, group.rows[fitted], group.batch.take(fitted.nonzero()[:, 0]), loss):
            _put(columns, len(loss), rows, found)
    _restate(columns, task)
    return columns


def restated_paths(paths: Values, columns: Values, rows: Tensor) -> Values:
    """A trajectory at the contest's branching ratio. Offspring that it takes away count as background."""
    per_ratio = (paths["offspring"] / paths[RATIO]).nan_to_num(0, 0)
    ratios = {end: columns[RATIO + end][rows, None].expand_as(per_ratio) for end in ("", "_low", "_high")}
    events = paths["background"] + paths["offspring"]
    rest = {end: (events - (per_ratio * ratio).nan_to_num(0)).clamp_min(0) for end, ratio in ratios.items()}
    return {name + end: ratio for name in (RATIO, f"{RATIO}_realtime") for end, ratio in ratios.items()} | {
        "background": rest[""],
        "background_low": rest["_high"].minimum(paths["background_low"]),
        "background_high": rest["_low"].maximum(paths["background_high"]),
        "offspring": events - rest[""],
    }


def _by_week(task: Task, rows: Tensor, batch: Batch, loss: Tensor) -> Iterable[tuple[Tensor, Values]]:
    """A weekly pattern can come on top of any other rival, so it is settled first, and then held fixed."""
    if not len(rows):
        return
    plain = _narrowed(task, rows)
    is_weekly = hints_at_a_week(plain, batch)
    if is_weekly.any():
        series = is_weekly.nonzero()[:, 0]
        hinted, part, every = _narrowed(plain, series), batch.take(series), torch.arange(len(series)).to(series)
        # Against noise, which comes with the pattern and might have made the gain alone.
        weekly, noisy = with_week(hinted, part), with_noise(hinted)
        (values, found), (_, without) = (refit(one, part, every, _values(one, every)) for one in (weekly, noisy))
        is_weekly[series] = wins = found + RIVALS["weekly"].to_win < without.minimum(loss[rows[series]])
        if wins.any():
            weekly = _narrowed(weekly.set(**values), every[wins])
            next(stage for stage in weekly.modules() if isinstance(stage, Weekday)).freeze()
            for won, columns in _compete(weekly, part.take(every[wins]), None):
                yield rows[series[wins]][won], columns | {"warn rival weekly": torch.ones_like(won, dtype=torch.bool)}
    if len(rest := (~is_weekly).nonzero()[:, 0]):
        for won, columns in _compete(_narrowed(plain, rest), batch.take(rest), loss[rows[rest]]):
            yield rows[rest[won]], columns


def _compete(task: Task, batch: Batch, loss: Tensor | None) -> Iterable[tuple[Tensor, Values]]:
    """Series of the batch, and their new columns. Without a ``loss`` the task is a rival itself, and has won."""
    every, limits = torch.arange(len(batch), device=task.device), _limits(task)
    steady = with_noise(task)
    profiles = {"noise": Profile.fitted(steady, batch, [_values(steady, every)])}
    for name, rival in progress(moving_backgrounds(steady, batch).items(), "Rivals fitted"):
        excited = _values(rival, every) | profiles["noise"].best()
        profiles[name] = Profile.fitted(rival, batch, [excited, unexcited(rival, batch, excited)])

    def scores() -> Tensor:
        """Every moving background comes with noise, so it has to beat that too."""
        standing = losses["noise"] if loss is None else losses["noise"].minimum(loss)
        return torch.stack([standing, *(losses[name] + RIVALS[name].to_win for name in list(losses)[1:])])

    def ceiling(name: str) -> Tensor:
        """A model adds to the interval as far as it keeps up with the winner, and never more than its own."""
        level = losses[name].minimum(scores().amin(0) - RIVALS[name].to_count) + _DROP
        return torch.stack([level + RIVALS[name].slack, level])

    losses = {name: profile.least for name, profile in profiles.items()}
    for name, profile in progress(profiles.items(), "Rivals scanned"):
        # A scan may find a lower valley than the starts did, so a model that is a little behind gets one too.
        profiles[name] = profile = profile.only(profile.least < ceiling(name)[0] + _DROP)
        profile.scan(limits)
        losses[name][profile.series] = profile.least
    ends = [_ends(one, ceiling(name), limits) for name, one in progress(profiles.items(), "Rivals' intervals")]
    lows, highs = torch.stack(ends, dim=1)

    # Failing a clear winner, a rival wins if it does better with no excitation at all than a model that needs some.
    ranking, bare = scores(), torch.full_like(lows, math.inf)
    for place, (name, profile) in list(enumerate(profiles.items()))[1:]:
        bare[place, profile.series] = profile.at_least_ratio + RIVALS[name].to_count
    is_bare = (ranking.argmin(0) == 0) & (lows[0] > limits[0]) & (bare.amin(0) < ranking[0])
    winner = torch.where(is_bare, bare.argmin(0), ranking.argmin(0))
    is_noisy = torch.zeros_like(is_bare) if loss is None else losses["noise"] + RIVALS["noise"].to_win < loss

    columns = {"low": lows.amin(0), "high": highs.amax(0)}
    stretches = lows < lows.gather(0, winner[None]) - _STRETCH
    for place, (name, profile) in enumerate(profiles.items()):
        is_named, kind = (winner == place) & (is_noisy | (place > 0)), RIVALS[name].kind
        for key, on in ((f"warn rival {kind}", is_named), (f"warn possible {kind}", stretches[place] & (place > 0))):
            columns[key] = columns.get(key, False) | on
        won = profile.only((winner == place if loss is None else is_named)[profile.series])
        if len(won.series):
            values, _ = refit(won.task, batch, won.series, won.best(is_bare[won.series]))
            group = single_series(batch.take(won.series), torch.arange(len(won.series), device=task.device))
            yield won.series, _assessed(won.task.take(won.series).at(values), group)
    for kind in {RIVALS[name].kind for name in profiles}:
        columns[f"warn possible {kind}"] &= ~columns[f"warn rival {kind}"]
    yield every, columns


def _ends(profile: Profile, ceiling: Tensor, limits: tuple[float, float]) -> Tensor:
    """Each series' interval under one model, ``(2, series)``. It is empty where the model is out of the running."""
    ends = ceiling.new_tensor([math.inf, -math.inf])[:, None].repeat(1, ceiling.shape[1])
    inside = profile.only(profile.least < ceiling[0, profile.series])
    ends[:, inside.series] = inside.interval(ceiling[:, inside.series].maximum(inside.least), limits)
    return ends


def _restate(columns: dict[str, Tensor], task: Task) -> None:
    """Put the profile's interval in place of the curvature's, and the warnings that follow from it."""
    ratio = columns[RATIO]
    low, high = (columns.pop(end, ratio * math.nan) for end in ("low", "high"))
    known = low <= high
    low, high = low.minimum(ratio), high.maximum(ratio)
    found = {"low": low, "high": high, "se": torch.where(ratio > 0, (high - low) / (2 * TWO_SIDED), math.nan)}
    for name in (RATIO, *filter(None, [_same_as_ratio(task)])):
        for part, value in found.items():
            columns[f"{name}_{part}"] = value.where(known, columns[f"{name}_{part}"])
    vague = known & (high - low > 2 * TWO_SIDED * VAGUE_RATIO)
    for key in columns.keys() & {"warn vague", "warn vague_size"}:
        columns[key] = torch.where(known, vague, columns[key])
    for key in ("warn short", "warn long"):
        # There may be no kernel at all.
        columns[key] = columns[key] & ~(low == 0)
    columns["warn confounded"] &= ~known
    columns["warn near_one"] = ((ratio - 1).abs() < NEAR_ONE) & known & ~vague
    own = {RATIO, *task.values()}
    for key in list(columns):
        name = key.removeprefix("warn undetermined ")
        if key.startswith("warn undetermined "):
            columns[key] = columns[key] & ~vague & (name in own)
        elif not key.startswith("warn ") and key not in own and key.rpartition("_")[0] not in own:
            del columns[key]


def _same_as_ratio(task: Task) -> str | None:
    """The kernel's parameter that is its branching ratio, if one is."""
    name, *others = kernel_sizes(task)
    with torch.no_grad():
        ratio = task.at({name: torch.ones((), dtype=task.dtype, device=task.device)}).model.branching_ratio
    return name if not others and bool(((ratio - 1).abs() < 1e-9).all()) else None


def _limits(task: Task) -> tuple[float, float]:
    name = _same_as_ratio(task)
    return task.parameter_slots(name)[name].declaration.limits if name else (0.0, math.inf)


def _assessed(task: Task, group: ProblemBatch) -> Values:
    values = {RATIO: task.model.branching_ratio, **task.values()}
    columns = {name: value.expand(len(group.problems)) for name, value in values.items()}
    return columns | assess(task, group) | {"warn misfit": fails(check(task, group, 0))}


def _values(task: Task, series: Tensor) -> Values:
    values = task.take(series).values()
    return {c.name: values[c.name].detach().expand(len(series)) for c in free_coordinates(task)}


def _narrowed(task: Task, rows: Tensor) -> Task:
    """A copy for these rows alone, to which parts with a value for each of them can be added."""
    values = {name: value.detach() for name, value in task.take(rows).values().items()}
    return copy.deepcopy(task).set(**values)


def _put(columns: dict[str, Tensor], size: int, rows: Tensor, found: Values) -> None:
    for name, values in found.items():
        if name not in columns:
            columns[name] = values.new_full((size,), math.nan if values.is_floating_point() else False)
        columns[name][rows] = values.detach()
