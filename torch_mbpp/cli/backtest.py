"""``mbpp backtest``."""

import json
from dataclasses import replace

from torch_mbpp.cli._summary import backtest_table, model_line, reading_line
from torch_mbpp.cli.main import say
from torch_mbpp.cli.parsing import Settings, config_text
from torch_mbpp.config.options import BacktestOptions, ModelOptions, OutputOptions
from torch_mbpp.config.recipes import build, resolve, resolve_rule
from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.forecasting.baselines import WEEK
from torch_mbpp.inference.backtesting import BASELINES, backtest, has_unit_intervals
from torch_mbpp.io.folder import RunFolder
from torch_mbpp.io.sources import locate, read
from torch_mbpp.io.writer import TableWriter

_DEFAULT_ORIGINS = 3


def run(settings: Settings) -> None:
    table, path, output = settings.group(TableOptions), locate(settings["data"]), settings.group(OutputOptions)
    model, options = settings.group(ModelOptions), settings.group(BacktestOptions)
    for name, value in (("horizon", options.horizon), ("train", options.train), ("step", options.step)):
        if value is not None and value < 1:
            raise InputError(f"A backtest needs --{name} to be a number of intervals, at least 1.")
    with RunFolder(str(output.out), output.overwrite, output.resume) as folder:
        if folder.finished:
            say(f"The run in {folder.path} has already finished. Add --overwrite to run it again.")
            return
        panel = read(path, table)
        say(reading_line(panel))
        if panel.has_event_times:
            raise InputError("Backtests are of counts. Add --interval to count the events.")
        rule, drivers = resolve_rule(options.forecast, model, options.horizon), FutureDrivers(options.future_drivers)
        model, reason = resolve(model, panel, options.horizon)
        origins, baselines = _origins(options, panel), _baselines(options, panel)
        options = replace(options, forecast=rule, origins=origins, train=None, step=None, baselines=baselines)
        say(reason)
        say(model_line(model, panel.scenario))
        say(f"Forecasting {options.horizon} intervals by the rule {rule}, after {', '.join(map(str, origins))}.")
        say(f"Future drivers: {drivers}." if panel.driver_names else "")

        task = build(model, panel.driver_names, panel.separable)
        result = backtest(
            task.model,
            panel,
            task.loss,
            origins=origins,
            horizon=options.horizon,
            rule=rule,
            drivers=drivers,
            baselines=baselines,
            season=model.season or WEEK,
            starts=options.starts,
            seed=options.seed,
        )
        with TableWriter(folder.staging / "backtest") as writer:
            writer.write(result.scores)
        metrics = {
            "data": panel.description,
            "series": len(panel),
            "future_drivers": str(drivers) if panel.driver_names else None,
            "scores": json.loads(result.summary().to_json(orient="index")),
            "by_origin": json.loads(result.summary(by_origin=True).reset_index().to_json(orient="records")),
        }
        (folder.staging / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
        config = config_text(path.resolve(), model, options, table)
        (folder.staging / "config.yaml").write_text(config, encoding="utf-8")
        folder.publish()
    if short := int((panel.lengths <= min(origins)).sum()):
        say(f"{short:,} series end before the first origin, and are not scored.")
    say(backtest_table(result.summary()))
    say(f"Results are in {folder.path}.")


def _origins(options: BacktestOptions, panel: Panel) -> list[int]:
    if options.origins:
        if options.train or options.step:
            raise InputError("--origins lists the origins, so leave out --train and --step.")
        return sorted(set(options.origins))
    step, last = options.step or options.horizon, int(panel.lengths.max()) - options.horizon
    if options.train:
        origins = list(range(options.train, last + 1, step))
    else:
        origins = sorted(range(last, WEEK - 1, -step)[:_DEFAULT_ORIGINS])
    if not origins:
        raise InputError(
            f"The longest series has {panel.lengths.max()} intervals, too few to train on {options.train or WEEK} and "
            f"score {options.horizon}. Lower --horizon or --train."
        )
    return origins


def _baselines(options: BacktestOptions, panel: Panel) -> list[str]:
    if options.baselines:
        return list(dict.fromkeys(options.baselines))
    if has_unit_intervals(panel):
        return list(BASELINES)
    say("HIP is left out: it needs intervals of width 1.")
    return [name for name in BASELINES if name != "hip"]
