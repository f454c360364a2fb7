"""Influenza and meningococcal disease as two streams: models chosen by AIC in the training rows, then held out."""

from typing import Any

import torch_mbpp as mb
from experiments.runner import Run, shared_file
from torch_mbpp.config import model_and_loss
from torch_mbpp.io.tables import read_table

FLU, MEN = STREAMS = ["influenza", "meningococcus"]


def run(run: Run, data: str, train: int, starts: int, model: dict[str, Any], orders: list, targets: list) -> None:
    """``orders`` are of influenza's harmonics, and ``targets`` what the other's single one acts on."""
    panel = read_table(shared_file(data), time="t", streams=STREAMS)

    def candidate(order: int, target: str, linked: bool) -> list[float]:
        each = {FLU: {"modulation_options": {"order": order}}, MEN: {"modulation_options": {"harmonics": target}}}
        streams = {"shape_by": "target", "per_stream": each, "zero": [] if linked else [[FLU, MEN]]}
        process, loss = model_and_loss(panel, **model, stream_options=streams)
        result = mb.fit(process, panel, loss, train=train, starts=starts)
        links = result.excitation().set_index(["source", "target"]).filter(like="ratio").fillna(0)
        scores = result.one_step()[["log_score", "rps"]].mean()
        return [result.checks()["aic"].item(), *scores, *links.loc[FLU, MEN], *links.loc[MEN, FLU]]

    found = run.cells(candidate, [(order, target, True) for order in orders for target in targets])
    best = min(found, key=lambda key: found[key][0])
    found |= run.cells(candidate, [(*best[:2], False)] if len(found) > 1 else [])
    rows = [
        [
            *key,
            f"{aic:.1f}",
            f"{log:.3f}",
            f"{rps:.2f}",
            *("{:.4f} ({:.4f} to {:.4f})".format(*x) for x in (r[:3], r[3:])),
        ]
        for key, (aic, log, rps, *r) in found.items()
    ]
    run.table(["order", "target", "linked", "AIC", "log score", "RPS", f"{FLU} → {MEN}", f"{MEN} → {FLU}"], rows)
    run.text(f"The lowest AIC among the linked models has order {best[0]} and target {best[1]}.")
