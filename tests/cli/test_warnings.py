"""One list of warnings feeds every output, and each hint leads somewhere."""

import html
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_mbpp as mb
from torch_mbpp import workflows
from torch_mbpp.inference.warnings import FOR_THE_RATIO, describe


def write_counts(counts):
    pd.DataFrame({"t": range(1, len(counts) + 1), "count": counts}).to_csv("counts.csv", index=False)


def test_a_failed_check_is_in_the_terminal_the_table_the_metrics_and_the_report(mbpp):
    write_counts(np.random.default_rng(0).negative_binomial(1, 0.02, 80))
    printed = " ".join(mbpp("fit counts.csv --loss icll --background constant --starts 1 --out run").split())
    assert describe("misfit") in printed
    assert describe("misfit", brief=True) in pd.read_csv("run/parameters.csv")["warnings"][0]

    listed = json.loads(Path("run/metrics.json").read_text())["warnings"]
    page = html.unescape(Path("run/report.html").read_text("utf-8"))
    assert describe("misfit") in listed
    assert all(message in page and message in printed for message in listed)


def test_a_fit_that_passes_its_checks_has_no_such_warning():
    counts = mb.simulate(mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Constant(4.0)), 400).counts(range(401))
    assert mb.fit(mb.MBPP(mb.ExponentialKernel(), mb.Constant()), counts, "auto", starts=1).warnings == [[]]


@pytest.mark.parametrize("frozen", [[], ["theta"]])
def test_only_a_free_kernel_is_told_to_freeze(frozen):
    model = mb.MBPP(mb.ExponentialKernel(frozen=frozen), mb.Constant())
    (messages,) = mb.fit(model, [2, 1, 4, 6, 3, 1, 0, 2], "auto").warnings
    (message,) = [text for text in messages if "not identified" in text]
    assert ("freeze" in message) == (not frozen)


def test_the_hint_for_the_branching_ratio_leads_to_dispersion_and_the_named_loss_has_none():
    assert FOR_THE_RATIO.startswith("--loss auto")
    panel = mb.Panel([2, 1, 4, 6])
    fits = [mb.fit(mb.ExponentialKernel(), panel, name, starts=1) for name in ("auto", "conditional")]
    assert ["dispersion" in result.parameters for result in fits] == [True, False]


def test_a_sinusoid_names_what_it_holds_fixed_and_takes_a_small_wave():
    wave = {"frequency": 0.121, "amplitude": 0.2, "phase": 0.0}
    means = mb.MBPP(mb.ExponentialKernel(0.5, 0.3), mb.Sinusoid(0.3, **wave))(range(105)).detach()
    options = {"background": "sinusoid", "loss": "icll", "starts": 2}
    with pytest.warns(mb.MBPPWarning, match="holds frequency 1, amplitude 1, phase 0 fixed"):
        assert workflows.fit(mb.Panel(means), **options).config["parameters"]["frequency"] == 1
    fitted = workflows.fit(mb.Panel(means), parameters=wave, **options).result
    assert fitted.branching_ratio.item() == pytest.approx(0.5, 1e-3)
