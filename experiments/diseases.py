"""Influenza and meningococcal disease as two streams: a model chosen within the training rows, then held out."""

from itertools import pairwise, product
from typing import Any

import pandas as pd

import torch_mbpp as mb
from experiments.runner import Run, shared_file
from torch_mbpp.config import model_and_loss
from torch_mbpp.io.tables import read_table

FLU, MEN = STREAMS = ["influenza", "meningococcus"]


def run(run: Run, data: str, train: int, folds: list[int], model: dict[str, Any], orders: list, targets: list) -> None:
    """``orders`` are of influenza's harmonics, and ``targets`` what the other's single one acts on.

    Each candidate is fitted up to each of ``folds``, and scored from there to the next, or to ``train``.
    """
    table = pd.read_csv(shared_file(data))

    def fitted(order: int, target: str, linked: bool, rows: int, end: int) -> Any:
        each = {FLU: {"modulation_options": {"order": order}}, MEN: {"modulation_options": {"harmonics": target}}}
        streams = {"shape_by": "target", "per_stream": each, "zero": [] if linked else [[FLU, MEN]]}
        panel = read_table(table[:end], time="t", streams=STREAMS)
        process, loss = model_and_loss(panel, **model, stream_options=streams)
        return mb.fit(process, panel, loss, train=rows, starts=2)

    def validated(order: int, target: str) -> float:
        scores = [fitted(order, target, True, *rows).one_step() for rows in pairwise([*folds, train])]
        return float(pd.concat(scores)["log_score"].mean())

    def held_out(order: int, target: str, linked: bool) -> list[str]:
        result = fitted(order, target, linked, train, len(table))
        links = result.excitation().set_index(["source", "target"]).filter(like="ratio").fillna(0)
        ratios = ("{:.4f} ({:.4f} to {:.4f})".format(*links.loc[pair]) for pair in ((FLU, MEN), (MEN, FLU)))
        return [f"{result.checks()['aic'].item():.1f}", f"{result.one_step()['log_score'].mean():.3f}", *ratios]

    within = run.cells(validated, product(orders, targets))
    best = min(within, key=within.__getitem__)
    run.text(f"The best log score within the training rows has order {best[0]} and target {best[1]}.")
    found = run.cells(held_out, [*((*key, True) for key in within), *[(*best, False)] * (len(within) > 1)])
    rows = [[*key, f"{within[key[:2]]:.3f}" if key[2] else "", *cells] for key, cells in found.items()]
    run.table(["order", "target", "linked", "within", "AIC", "held out", f"{FLU} → {MEN}", f"{MEN} → {FLU}"], rows)
