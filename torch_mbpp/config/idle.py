"""Options that can have no effect, and when. Each gets a warning, and is left out of the run's config."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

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


_TABLE = tuple(entry.name for entry in fields(TableOptions))
_NO_DRIVER = "the data have no driver. Name one with --exogenous"
_RULES = (
    Idle(_TABLE, "the data are already a Panel", lambda s, _: isinstance(s["data"], Panel)),
    Idle(
        ("train",),
        "it counts intervals, and all the event times are fitted. Cut them with --end, or count them with --interval",
        lambda _, panel: panel.has_event_times,
    ),
    Idle(("future_drivers", "hide_drivers"), _NO_DRIVER, lambda _, panel: not panel.driver_names),
    # It is part of the data's fingerprint.
    Idle(("missing_drivers",), _NO_DRIVER, lambda _, panel: not panel.driver_names, kept=True),
    Idle(("future_drivers",), "nothing is forecast. Add --horizon", lambda s, _: not s["horizon"]),
    Idle(
        ("forecast",),
        "without --horizon it is only saved, as the rule of a later mbpp forecast",
        lambda s, _: not s["horizon"],
        kept=True,
    ),
    Idle(("shared",), "there is only one set of parameters", lambda s, panel: s["joint"] or len(panel) == 1),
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
    Idle(
        ("separator", "encoding", "sheet", "skip_rows", "no_header"),
        "the data are no file",
        lambda s, _: not isinstance(s["data"], str | Path) and not any(s[name] for name in SIDE_FILES),
    ),
)


def idle_options(settings: Settings, panel: Panel) -> set[str]:
    """Warn of each option given in vain, once ``auto`` is resolved. Returns those to leave out of the config."""
    defaults, found = COMMANDS[settings.command].defaults, dict[str, Idle]()
    for rule in _RULES:
        for name in (name for name in rule.names if name in defaults and name not in found):
            changed = settings[name] != defaults[name]
            asked = (changed or settings[name]) if name in settings.direct else changed and not rule.kept
            if asked and rule.when(settings, panel):
                found[name] = rule
                warn_of_no_effect(flag(name), rule.why)
    return {name for name, rule in found.items() if not rule.kept}
