"""Options that can have no effect, and when. Each gets a warning, and is left out of the run's config."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from torch_mbpp.config.commands import COMMANDS
from torch_mbpp.config.parser import flag
from torch_mbpp.config.settings import Settings
from torch_mbpp.config.table_options import SIDE_FILES, TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.errors import warn_of_no_effect


@dataclass(frozen=True)
class Idle:
    """``names`` have no effect ``when`` that holds. Those that are ``kept`` matter to later runs, so they stay in the
    config, and only a flag or a keyword is warned of."""

    names: tuple[str, ...]
    why: str
    when: Callable[[Settings, Panel], object]
    kept: bool = False


_LAYOUT = ("separator", "encoding", "skip_rows", "no_header")
#: The options for reading that each form of data has no use for.
_BY_FORM = {
    "a Panel": tuple(entry.name for entry in fields(TableOptions)),
    "a DataFrame": (*_LAYOUT, "sheet"),
    "a Parquet file": _LAYOUT,
    "a workbook": ("separator", "encoding"),
}
_NO_DRIVER = "the data have no driver. Name one with --exogenous"
_RULES = (
    Idle(
        ("train",),
        "it counts intervals, and all the event times are fitted. Cut them with --end, or count them with --interval",
        lambda _, panel: panel.has_event_times,
    ),
    Idle(("future_drivers", "hide_drivers"), _NO_DRIVER, lambda _, panel: not panel.storage.drivers),
    # It is part of the data's fingerprint.
    Idle(("missing_drivers",), _NO_DRIVER, lambda _, panel: not panel.storage.drivers, kept=True),
    Idle(
        ("future_drivers", "levels", "threshold"), "nothing is forecast. Add --horizon", lambda s, _: not s["horizon"]
    ),
    Idle(("hub_target",), "it is for --levels hub", lambda s, _: "hub" not in s["levels"]),
    Idle(
        ("forecast",),
        "without --horizon it is only saved, as the rule of a later mbpp forecast",
        lambda s, _: not s["horizon"],
        kept=True,
    ),
    Idle(
        ("paths",),
        "it is for the forecast rule paths, of one stream of counts",
        lambda s, panel: s["forecast"] != "paths" or panel.has_event_times or panel.stream_names,
    ),
    Idle(
        ("shared",),
        "there is only one set of parameters",
        lambda s, panel: (s["joint"] and "drift" not in s["shared"]) or len(panel) == 1,
    ),
    Idle(
        ("rivals",),
        "a backtest reports no branching ratio",
        lambda s, _: s.command == "backtest" and s["rivals"] == "on",
    ),
    Idle(
        ("blend",),
        "it is for --horizon with the forecast rule paths, of one stream of counts",
        lambda s, panel: (
            s["blend"] == "on"
            and (s["forecast"] != "paths" or not s["horizon"] or panel.has_event_times or panel.stream_names)
        ),
    ),
    Idle(("mark_kind",), "the data have no marks. Name them with --marks", lambda _, panel: not panel.has_marks),
    Idle(("neighbour_options",), "there is no --neighbours", lambda s, _: not s["neighbours"]),
    Idle(
        ("horizon_step",),
        "it is for --horizon with event times",
        lambda s, panel: not (s["horizon"] and panel.has_event_times),
    ),
    Idle(("kernel",), "--generation-time sets it", lambda s, _: s["generation_time"] and s["kernel"] != "gamma"),
    Idle(("bounds",), "those parameters are frozen", lambda s, _: s["bounds"].keys() <= set(s["frozen"])),
    Idle(("epochs",), "the trainer section sets max_epochs", lambda s, _: "max_epochs" in s["trainer"]),
    Idle(
        ("date_order", "timezone"),
        "the times are numbers, not dates",
        lambda _, panel: panel.timeline.origins.dtype.kind != "M",
    ),
    Idle(
        ("method", "method_options"),
        "this loss computes its own means, and without --horizon nothing is forecast",
        lambda s, _: s["loss"] in ("conditional", "whittle") and not s["horizon"],
        kept=True,
    ),
)


def idle_options(settings: Settings, panel: Panel, form: str) -> set[str]:
    """Warn of each option given in vain, once ``auto`` is resolved. Returns those to leave out of the config.

    ``form`` is what the data came as, such as ``"a DataFrame"``.
    """
    # Side files are read with the same encoding.
    shared = {"encoding"} if form != "a Panel" and any(settings[name] for name in SIDE_FILES) else set()
    unread = Idle(tuple(n for n in _BY_FORM.get(form, ()) if n not in shared), f"the data are {form}", lambda *_: True)
    defaults, found = COMMANDS[settings.command].defaults, dict[str, Idle]()
    for rule in (unread, *_RULES):
        for name in (name for name in rule.names if name in defaults and name not in found):
            changed = settings[name] != defaults[name]
            asked = (changed or settings[name]) if name in settings.direct else changed and not rule.kept
            if asked and rule.when(settings, panel):
                found[name] = rule
                warn_of_no_effect(flag(name), rule.why)
    return {name for name, rule in found.items() if not rule.kept}
