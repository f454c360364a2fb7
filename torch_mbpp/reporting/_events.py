"""The report's account of what is still to come after a fit to event times."""

from functools import partial

import numpy as np

from torch_mbpp.inference.final_size import final_size_notes
from torch_mbpp.reporting import _draw
from torch_mbpp.reporting._format import label, number, percent
from torch_mbpp.reporting._html import Html, join, picture, table, tag, warning
from torch_mbpp.reporting.event_forecasts import EventPredictor
from torch_mbpp.reporting.predictors import Predictor

_MOST_PICTURES, _MOST_ROWS, _POINTS = 4, 20, 400
# Of a long history, a picture shows so many times the horizon.
_HISTORY = 5


def still_to_come(predictor: Predictor) -> Html:
    if not isinstance(predictor, EventPredictor):
        return join()
    result, parts = predictor.result, []
    for title, text in final_size_notes(result):
        parts.append(warning(text) if title == "Warning" else tag("p", f"{label(title)}: {text}", kind="lead"))
    if result.is_cascade and len(result.data) > 1:
        rows = [
            [
                label(row.id),
                f"{row.observed:,}",
                number(row.q50),
                f"{number(row.q10)} to {number(row.q90)}",
                percent(row.endless),
            ]
            for row in result.final_size().dropna().nlargest(_MOST_ROWS, "observed").itertuples()
        ]
        parts.append(table(["Largest cascades", "So far", "Final size", "80% interval", "Chance of no end"], rows))
    if predictor.steps:
        largest = np.argsort(-result.data.workloads(None), kind="stable")[:_MOST_PICTURES]
        pictures = [_growth(predictor, position) for position in largest]
        parts += [tag("p", " ".join(predictor.remarks())), tag("div", *pictures, kind="grid" * (len(pictures) > 1))]
    return join(tag("h2", "What is still to come"), *parts) if parts else join()


def _growth(predictor: EventPredictor, position: int) -> Html:
    panel, edges, rows = predictor.panel, predictor.edges[position], np.array([position])
    assert panel.storage.events is not None
    past = np.linspace(max(edges[0] - _HISTORY * (edges[-1] - edges[0]), 0), edges[0], _POINTS)
    seen = np.searchsorted(panel.storage.events.take(rows).values, past, side="right")
    own = predictor.by_step.iloc[position * predictor.steps : (position + 1) * predictor.steps]
    band = np.vstack([[seen[-1]] * 3, own[["cumulative_q10", "cumulative_q50", "cumulative_q90"]]])
    before, after = (panel.timeline.moments(rows, times[None])[0] for times in (past, edges))
    draw = partial(_draw.draw_growth, timeline=panel.timeline, before=before, seen=seen, after=after, band=band)
    caption = label(panel.ids[position]) if len(panel) > 1 else "All events so far, and the forecast's median."
    return picture(draw, "Events so far and to come", caption, wide=len(panel) == 1)
