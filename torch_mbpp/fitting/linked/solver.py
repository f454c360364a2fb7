"""Levenberg–Marquardt on the centres, with each series' own parameters minimised or integrated out.

A *pass* visits every batch once. The first surveys the series alone. Each later one solves them at a trial centre,
or measures them so that the scales, tilts and spreads can be learnt again, which starts a new *round*.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_mbpp.fitting.fitter import Fitter, Solution
from torch_mbpp.fitting.groups import ProblemBatch
from torch_mbpp.fitting.linked.centres import first_centres, first_spread, newton_step
from torch_mbpp.fitting.linked.links import Links
from torch_mbpp.fitting.linked.passes import BatchPasses, Columns
from torch_mbpp.fitting.linked.space import Frame
from torch_mbpp.fitting.linked.state import LEAST_DAMPING, State
from torch_mbpp.fitting.linked.weighing import Weighing
from torch_mbpp.fitting.status import AT_BOUND, CONVERGED, FAILED, MAX_ITERATIONS, NO_DATA
from torch_mbpp.fitting.task import Task

_SURVEY_STARTS, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 3, 1e-4, 10
_MOST_DAMPING, _MOST_ROUNDS = 1e6, 12
# A fall in log-likelihood this small moves the centres by a thirtieth of a standard error.
_NEGLIGIBLE_FALL, _NEGLIGIBLE_RESPREAD = 5e-4, 0.03


class LinkedFit:
    """Give :meth:`work` every batch in turn and :meth:`record` what it returns, until :attr:`finished`.

    Args:
        task: In float64, with a row of any per-series value for each problem. It must not change meanwhile.
        groups: The batches, which are read once here.
        joint: Whether ``links`` shares everything, and the solution is to have one row.
    """

    def __init__(
        self, fitter: Fitter, task: Task, links: Links, groups: Iterable[ProblemBatch], problems: int, joint: bool
    ) -> None:
        self.fitter, self.task, self.links, self.joint = fitter, task, links, joint
        self.frame = Frame.of(task, links, groups)
        zeros = torch.zeros_like(self.frame.low)
        seen = torch.zeros(problems, dtype=torch.bool, device=task.device)
        self._state = State(seen, zeros, zeros, zeros, zeros.expand(problems, -1))

    @property
    def finished(self) -> bool:
        return self._state.stage == "finished"

    @property
    def is_surveying(self) -> bool:
        return self._state.stage == "survey"

    def awaits(self, rows: Tensor) -> Tensor:
        return ~self._state.seen[rows] & (not self.finished)

    def work(self, group: ProblemBatch) -> Columns:
        state, rows, passes = self._state, group.problems, BatchPasses(self.task, group, self.frame)
        if state.stage == "survey":
            # A cascade alone says next to nothing of its ratio, and would be a misleading start.
            are_cascades = group.batch.events is not None and not passes.space.is_weight.any()
            return passes.survey(self._surveyor, self.joint or (are_cascades and bool(self.links.common.any())))
        if state.stage == "report":
            return passes.report(state.kept["position"][rows])
        if state.stage == "measure":
            return passes.measure(state.kept["position"][rows], state.terms["active"][rows], False)
        terms = {name: column[rows] for name, column in state.terms.items()}
        precision = torch.where(self.links.pooled, state.spread**-2, 0)
        return passes.solve(self._inner, state.start[rows], terms, state.centre, precision)

    @torch.no_grad()
    def record(self, rows: Tensor, columns: Columns) -> None:
        state = self._state
        for name, column in columns.items():
            if name not in state.found:
                state.found[name] = column.new_zeros(len(state.seen), *column.shape[1:], device=state.seen.device)
            state.found[name][rows] = column.to(state.seen.device)
        state.seen[rows] = True
        if state.seen.all():
            found, state.found, state.seen = state.found, {}, ~state.seen
            after = {
                "survey": self._surveyed,
                "solve": self._solved,
                "measure": self._measured,
                "report": self._reported,
            }
            after[state.stage](found)

    def solution(self) -> Solution:
        """A shared value is repeated in every row, fitted or not."""
        state, kept = self._state, self._state.kept
        active, template = state.terms["active"], self.task.values()
        status = torch.where(
            kept["settled"] & state.settled, torch.where(kept["on_bound"], AT_BOUND, CONVERGED), MAX_ITERATIONS
        )
        status = torch.where(active, status, torch.where(state.terms["takes_part"], FAILED, NO_DATA))
        first, values = active.long().argmax(), {}
        for c, column in zip(self.links.coordinates, kept["values"].T, strict=True):
            placeholder = torch.zeros_like(column) if c.is_amplitude else template[c.name].detach()
            value = torch.where(active, column, placeholder).clamp(*c.declaration.limits)
            values[c.name] = value[first].expand_as(value) if c.declaration.sharing == "shared" else value
        steps = torch.full_like(status, state.steps)
        if not self.joint:
            return Solution(values, torch.where(active, kept["loss"], torch.nan), status, steps)
        status = torch.where((status == FAILED).any(), FAILED, status[first])[None]
        loss = torch.where(status < NO_DATA, kept["loss"].nansum(), torch.nan)
        return Solution({name: value[:1] for name, value in values.items()}, loss, status, steps[:1])

    def state_dict(self) -> dict[str, Any]:
        return vars(self._state.to(torch.device("cpu")))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = State(**state).to(self.task.device)

    @property
    def _surveyor(self) -> Fitter:
        if self.joint:
            return self.fitter
        return self._rough(min(self.fitter.starts, _SURVEY_STARTS), _ROUGH_TOLERANCE, 2 * _ROUGH_ITERATIONS)

    @property
    def _inner(self) -> Fitter:
        """While the first round's centres are far from their best, the series need not reach theirs."""
        state = self._state
        if state.rounds:
            return replace(self.fitter, starts=state.starts)
        return self._rough(state.starts, min(state.promise / 100, _ROUGH_TOLERANCE), _ROUGH_ITERATIONS)

    def _rough(self, starts: int, tolerance: float, iterations: int) -> Fitter:
        tolerance, iterations = max(self.fitter.tolerance, tolerance), min(self.fitter.max_iterations, iterations)
        return replace(self.fitter, starts=starts, tolerance=tolerance, max_iterations=iterations)

    @property
    def _is_reweighed(self) -> bool:
        return self.links.is_scaled or bool((self.links.adjusted | self.links.pooled).any())

    def _surveyed(self, found: Columns) -> None:
        state, position = self._state, found["position"]
        fitted = (found["events"] > 0) & ~found["failed"]
        takes_part = found["takes_part"] & (found["events"] > 0).any()
        state.terms = {
            "takes_part": takes_part,
            "active": takes_part & fitted.any(),
            "scale": torch.ones_like(found["events"]),
            "tilt": torch.zeros_like(position),
            "level": torch.zeros_like(fitted, dtype=torch.int64),
        }
        state.kept = {"position": position, "settled": fitted}
        if not fitted.any():
            state.stage = "report"
            return
        state.waiting = first_centres(
            self.frame, position[fitted], found["events"][fitted], self.fitter.starts, self.joint
        )
        state.spread = first_spread(self.links, position[fitted], state.waiting[0])
        if self.links.is_scaled:
            state.stage, state.anchor = "measure", state.waiting[0]
        else:
            self._try(state.waiting.pop(0), position, 2)

    def _solved(self, found: Columns) -> None:
        state, objective = self._state, found["objective"][self._state.terms["active"]]
        total = objective[objective.isfinite()].sum() + self.frame.centre_penalty(state.centre)[0]
        # A centre at which more series have no finite loss is worse, whatever the others' is.
        score = [float((~objective.isfinite()).sum()), float(total)]
        if not state.best or score < state.best:
            state.kept, state.anchor, state.best = found, state.centre, score
            state.damping = max(state.damping / 10, LEAST_DAMPING)
        elif state.steps:
            state.damping, state.last = max(state.damping * 10, 0.1), []
        if state.waiting:
            self._try(state.waiting.pop(0), state.kept["position"], 2)
            return
        state.terms["active"] = state.terms["active"] & state.kept["objective"].isfinite()
        state.best[0] = 0.0
        if not state.terms["active"].any():
            state.stage = "report"
            return
        centre, start, fall = self._step()
        state.settled = state.steps < self.fitter.max_iterations
        if fall <= self._negligible(rough=not state.rounds) or state.damping > _MOST_DAMPING or not state.settled:
            state.stage = "measure"
        else:
            state.steps += 1
            self._try(centre, start, 1)

    def _measured(self, found: Columns) -> None:
        state, links, terms = self._state, self.links, self._state.terms
        active, before = terms["active"], state.spread
        weighing = Weighing(self.frame, {name: part[active] for name, part in found.items()}, state.anchor, before)
        # A series that keeps stepping on and off a bound would make the rounds cycle, so the later ones are averaged.
        share = 1 / max(1, state.rounds - 1)
        terms["scale"][active] = terms["scale"][active].lerp(weighing.scale, share)
        if state.waiting:
            self._try(state.waiting.pop(0), state.kept["position"], 2)
            return
        refined = not torch.equal(found["level"].maximum(terms["level"]), terms["level"])
        terms["level"] = found["level"].maximum(terms["level"])
        terms["tilt"][active] = terms["tilt"][active].lerp(weighing.tilt, share)
        state.spread = before.lerp(before.masked_scatter(links.common, weighing.spread), share)
        state.kept |= {name: found[name] for name in ("gradient", "curvature")}
        stalled, state.damping, state.last = state.damping > 1, LEAST_DAMPING, []
        centre, start, fall = self._step()
        respread = bool(((state.spread - before).abs() > _NEGLIGIBLE_RESPREAD * before).any())
        moving = refined or respread or (fall > 4 * self._negligible() and not (stalled and state.rounds))
        # Away from the survey's values, a series' own time scales may have a better minimum than the nearest.
        explore = not state.rounds and any(
            c.declaration.sharing != "shared" and not c.is_weight for c in links.coordinates
        )
        again = moving or not state.rounds
        state.rounds += 1
        if not again or (state.rounds > 1 and not state.settled) or state.rounds > _MOST_ROUNDS:
            state.settled &= not moving or fall < 100 * self._negligible()
            state.stage = "report"
        else:
            state.best = []
            self._try(centre, start, self.fitter.starts if explore else 1)

    def _reported(self, found: Columns) -> None:
        self._state.kept = {"settled": self._state.kept["settled"], **found}
        self._state.stage = "finished"

    def _negligible(self, rough: bool = False) -> float:
        least = 10 * self.fitter.tolerance * abs(self._state.best[1])
        return max(least, _NEGLIGIBLE_FALL * self._is_reweighed) * (100 if rough else 1)

    def _step(self) -> tuple[Tensor, Tensor, float]:
        state, active = self._state, self._state.terms["active"]
        columns = {name: part[active] for name, part in (state.kept | state.terms).items()}
        step = newton_step(self.frame, columns, state.anchor, state.spread, state.damping, state.last)
        state.last, state.promise = [state.anchor, step.gradient], step.potential / (abs(state.best[1]) or 1)
        return step.centre, state.kept["position"].index_put((active,), step.positions), step.potential

    def _try(self, centre: Tensor, start: Tensor, starts: int) -> None:
        state = self._state
        state.stage, state.centre, state.starts = "solve", centre, starts
        state.start = torch.where(self.links.shared, centre, start)
