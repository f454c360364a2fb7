"""Building blocks of the page. Every string is escaped unless it is marked as :class:`Html`."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Mapping, Sequence

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_NARROW, _WIDE, _HEIGHT = 4.4, 9.2, 2.7
_PLOT_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "torch_mbpp",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.015,
}
_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 58rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .3rem }
h2 { font-size: 1.3rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
h3 { font-size: 1.05rem; margin: 1.6rem 0 .4rem }
.lead { font-size: 1.12rem }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: .5rem .8rem; margin: .5rem 0 }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)); gap: 0 1.5rem }
figure { margin: .8rem 0 }
img { width: 100%; height: auto; display: block }
figcaption, small, footer { font-size: .87rem; color: #555 }
small { display: block }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: .6rem 0; overflow-wrap: break-word; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .35rem 1.2rem .35rem 0; border-bottom: 1px solid #e3e3e3 }
.pass { color: #00694a } .fail { color: #b03a00 }
summary { cursor: pointer; margin: .6rem 0 }
dt { font-weight: 600 } dd { margin: 0 0 .5rem }
footer { margin-top: 2rem }
@media (max-width: 600px) { table { font-size: .87rem } th, td { padding-right: .6rem } }
"""


class Html(str):
    """Markup that is safe as it stands."""


def join(*parts: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, *parts: str, kind: str = "") -> Html:
    opening = f'{name} class="{kind}"' if kind else name
    return Html(f"<{opening}>{join(*parts)}</{name}>")


def warning(text: str) -> Html:
    return tag("p", tag("b", "Warning. "), text, kind="warning")


def definitions(terms: Mapping[str, str]) -> Html:
    return tag("dl", *(join(tag("dt", term), tag("dd", text)) for term, text in terms.items()))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", tag("tr", *(tag("th", cell) for cell in header)), *body), kind="scroll")


def picture(draw: Callable[[Axes], None], description: str, *caption: str, wide: bool = False) -> Html:
    """A wide picture is drawn a second time for phones, where shrinking it would make its text unreadable."""
    with matplotlib.style.context(["default", _PLOT_STYLE]):
        figure = Figure()
        draw(figure.add_subplot())
        image = f'<img alt="{html.escape(description)}" src="{_embedded(figure, _NARROW)}">'
        if wide:
            image = f'<picture><source media="(min-width: 700px)" srcset="{_embedded(figure, _WIDE)}">{image}</picture>'
    return tag("figure", Html(image), tag("figcaption", *caption))


def page(title: str, *body: str) -> str:
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"{tag('title', title)}<style>{_CSS}</style></head>\n{tag('body', tag('h1', title), *body)}</html>\n"
    )


def _embedded(figure: Figure, width: float) -> str:
    # Fixed margins: a layout engine would double the time.
    figure.set_size_inches(width, _HEIGHT)
    figure.subplots_adjust(left=0.78 / width, right=1 - 0.2 / width, bottom=0.18, top=0.89)
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
