"""The work of ``fit`` and ``forecast`` for regions."""

from typing import Any

from torch_mbpp.config.options import FitOptions
from torch_mbpp.config.regions import RESOLVED, build_regions, check_for_regions
from torch_mbpp.config.table_options import TableOptions
from torch_mbpp.data import Panel
from torch_mbpp.data.alignment import on_one_clock
from torch_mbpp.errors import InputError
from torch_mbpp.forecasting import FutureDrivers
from torch_mbpp.inference.regions import fit_regions
from torch_mbpp.inference.regions.result import future_of
from torch_mbpp.io.model_file import write_model_file
from torch_mbpp.io.saved_regions import regions_content, restore_regions
from torch_mbpp.io.saved_result import plain_panel
from torch_mbpp.io.tables.neighbours import read_neighbours
from torch_mbpp.modulation.column import covariates_until
from torch_mbpp.processes.regions import Regions
from torch_mbpp.reporting.regions import RegionTables
from torch_mbpp.reporting.summary import method_lines
from torch_mbpp.workflows._job import Job, Outcome
from torch_mbpp.workflows._steps import for_later_forecasts, outputs_of, warn_of_idle


def fit(job: Job, panel: Panel) -> Outcome:
    options = job.settings.group(FitOptions)
    panel, drivers = on_one_clock(panel), FutureDrivers(options.future_drivers, options.what_if)
    if drivers.extra and not options.horizon:
        raise InputError("A what-if changes a forecast, but there is none. Add --horizon.")
    if options.horizon:
        future_of(panel, options.train, options.horizon, drivers)
    model = choose_regions(job, covariates_until(panel, options.train))
    result = fit_regions(model, panel, options.train, options.max_iterations)
    outcome = _write(job, RegionTables(result, options.horizon, drivers, options.seed))
    if job.keeps_files:
        content = regions_content(result, for_later_forecasts(job) | {"forecast": "paths", "seed": options.seed})
        write_model_file(content | {"panel": plain_panel(result.data)}, job.folder.staging)
    return outcome


def choose_regions(job: Job, panel: Panel) -> Regions:
    settings = job.settings
    check_for_regions(settings)
    both_ways = settings["neighbour_options"].get("both_ways", False)
    links = read_neighbours(settings["neighbours"], panel.ids, both_ways, settings.group(TableOptions))
    model = build_regions(settings, panel, links)
    warn_of_idle(job, panel)
    job.settle(**RESOLVED)
    job.note(f"Regions: {len(model.neighbours):,} links, with spread across up to {model.borders.max():g} of them.")
    return model


def forecast(job: Job, content: dict[str, Any], panel: Panel, drivers: FutureDrivers) -> Outcome:
    if job.settings["forecast"] != "paths" or job.settings["paths"] or job.settings["encoder"]:
        raise InputError("Regions forecast by paths of their model. Leave out --forecast, --paths and --encoder.")
    result = restore_regions(content, panel, job.settings["train"])
    return _write(job, RegionTables(result, job.settings["horizon"], drivers, content["run"].get("seed", 0), False))


def _write(job: Job, tables: RegionTables) -> Outcome:
    result, tables.outputs = tables.result, outputs_of(job, tables.result.data)
    metrics = {"data": result.data.description, **tables.write(job.folder.staging)}
    if job.keeps_files:
        # Here, so that a run without a folder does not wait for Matplotlib.
        from torch_mbpp.reporting.regions.page import write_page

        write_page(tables, job.folder.staging, metrics)
    return Outcome(result, metrics, tables.lines(metrics, job.folder.staging), method_lines(metrics))
