import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import torch_mbpp as mb
from torch_mbpp.cli import main
from torch_mbpp.io.tables import read_table
from torch_mbpp.io.writer import TableWriter
from torch_mbpp.reporting import _draw, _examples, write_report
from torch_mbpp.workflows.synthetic import demo_panel

TRUTH = mb.Hawkes(mb.ExponentialKernel(0.6, 0.8), mb.Constant(2.0))


@pytest.fixture
def report(tmp_path):
    """The words of a fit's report."""

    def words(result, **options):
        write_report(result, tmp_path / "report.html", **options)
        body = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
        text = " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())
        assert not re.search(r"\b(nan|inf|None)\b", text)
        return text

    return words


@pytest.fixture(scope="module")
def events():
    return mb.simulate(TRUTH, 400, seed=1).times[0].numpy()


def test_a_few_series_are_each_reported_in_full(dated, hostile, report):
    text = report(dated, horizon=10)
    assert hostile in text
    assert f"triggers about {dated.branching_ratio[1]:.2f} others" in text
    assert "events per hour" in text
    assert "silent Warning. There were no events to fit" in text
    assert f"This model {dated.score(10)['model']['smape_mean']:.3g}" in text


def test_a_sound_fit_passes_and_a_wrong_one_says_that_it_fails(events, report):
    sound = report(mb.fit(mb.ExponentialKernel(), mb.Panel.from_events(events, 400), starts=2))
    assert sound.count("passes") == 3
    assert "Warning" not in sound
    weekly = report(mb.fit(mb.ExponentialKernel(), [90, 80, 85, 95, 70, 5, 3] * 12, starts=2))
    assert "A check of fit fails" in weekly


def test_observed_immigrants_set_the_share_from_outside(report):
    imported = np.arange(40) % 5 * 10.0
    model = mb.MBPP(mb.ExponentialKernel(0.6, 0.8), mb.LHPP(range(41), imported))
    local = model(range(41), endogenous=True).detach().numpy()
    text = report(mb.fit(mb.ExponentialKernel(), mb.Panel(local, immigrants=imported), starts=2))
    assert f"{imported.sum() / (imported + local).sum():.0%} come from outside" in text


def test_a_joint_fit_has_one_set_of_estimates_and_shows_its_series(report):
    text = report(mb.fit(mb.ExponentialKernel(), demo_panel(8, days=30), joint=True, starts=1))
    assert text.count("Estimates") == 1
    assert "fitted to 8 series together" in text
    assert "Worst: simulated-" in text


@pytest.mark.parametrize("counts", [[[0, 0]], [[0, 0], [np.nan], [0], [0]]])
def test_a_report_is_made_when_nothing_was_fitted(report, counts):
    assert "no events to fit" in report(mb.fit(mb.ExponentialKernel(), counts), horizon=2)


def test_a_discrete_power_law_is_reported(report):
    model = mb.MBPP(mb.PowerLawKernel(), mb.Augmented(["shares"]), "hip")
    assert "Strength of the kernel" in report(mb.fit(model, demo_panel(1, days=40), mb.SSELoss(), starts=1))


def test_the_readers_warnings_reach_the_report(report):
    with pytest.warns(mb.DataWarning):
        panel = read_table(pd.DataFrame({"y": np.arange(1, 41).cumsum()}))
    assert re.search("Warning. The values .* give --cumulative", report(mb.fit(mb.ExponentialKernel(), panel)))


def test_thousands_of_series_are_sampled_and_the_worst_is_found(report, tmp_path):
    counts = np.random.default_rng(0).poisson(50, (2000, 24))
    counts[-1] = [0, 0, 0, 900] * 6
    model = mb.MBPP(mb.ExponentialKernel(frozen=["kappa", "theta"]), mb.Augmented())
    text = report(mb.fit(model, counts, starts=1))
    assert "Worst: 1999 " in text
    assert f"a sample of {_examples._MOST_SERIES:,}" in text
    assert (tmp_path / "report.html").stat().st_size < 1_000_000


def test_both_commands_draw_the_forecast_that_they_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2024-03-01", periods=30, tz="Europe/Berlin")
    counts = np.random.default_rng(0).poisson(40, (8, 30))
    table = {"id": np.repeat([f"shop {n}" for n in range(8)], 30), "ds": [*times] * 8, "y": counts.ravel()}
    pd.DataFrame(table).to_parquet("sales.parquet")
    drawn = []
    monkeypatch.setattr(_draw, "draw_counts", lambda ax, panel, trace, ahead: drawn.append(ahead))
    for line in ("fit sales.parquet --horizon 5 --starts 1 --out fit", "forecast fit --out again"):
        assert main(line.split()) == 0
        folder = tmp_path / line.split()[-1]
        name = re.findall(r'alt="[^"]*(shop \d)"', (folder / "report.html").read_text(encoding="utf-8"))[-1]
        rows = pd.read_parquet(folder / "forecast.parquet").set_index("id").loc[name]
        last = drawn.pop()
        np.testing.assert_array_equal([last.expected, last.low, last.high], rows[["forecast", "q10", "q90"]].T)
        assert str(last.times[-1]) == "2024-04-04 00:00:00+02:00"


@pytest.mark.parametrize("zone", ["Europe/Berlin", "+09:00"])
def test_zoned_stamps_survive_both_writers(tmp_path, zone):
    times = pd.date_range("2024-10-27", periods=6, freq="h", tz=zone)
    panel = read_table(pd.DataFrame({"ds": times, "y": 1}))
    stamps = panel.timeline.stamps(np.array([0]), panel.batch().edges.numpy())[0]
    with TableWriter(tmp_path / "table") as writer:
        for part in (stamps[:1], stamps[1:]):
            writer.write(pd.DataFrame({"time": part, "y": 1}))
    assert list(map(str, pd.read_parquet(tmp_path / "table.parquet")["time"])) == list(map(str, times))
    assert pd.read_csv(tmp_path / "table.csv")["time"].tolist() == list(map(str, times))


def test_a_piece_that_cannot_be_written_is_an_error(tmp_path):
    with pytest.raises(FileNotFoundError), TableWriter(tmp_path / "gone" / "table") as writer:
        writer.write(pd.DataFrame({"y": [1]}))


# A frame can be as narrow as a phone, which a headless window cannot.
_FRAMES = """<body><script>
const seen = {};
function look(frame) {
  const page = frame.contentDocument, images = [...page.images];
  page.querySelectorAll("details").forEach(details => details.open = true);
  seen[frame.name] = {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    widths: images.map(image => image.naturalWidth),
    outside: [...page.querySelectorAll("script, link, [href], [src]:not([src^='data:'])")].length,
  };
  document.title = JSON.stringify(seen);
}
</script>"""


def test_the_page_works_in_a_browser_on_a_phone_and_a_desktop(dated, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Install Chromium to test the report in a browser.")
    many = demo_panel(25, days=30)
    many.ids[0] = "unbroken" * 20
    write_report(dated, tmp_path / "few.html", horizon=10)
    write_report(mb.fit(mb.ExponentialKernel(), many, train=20, starts=1), tmp_path / "many.html", horizon=10)
    frames = "".join(
        f'<iframe name="{name} {width}" src="{name}.html" width="{width}" onload="look(this)"></iframe>'
        for name in ("few", "many")
        for width in (360, 1200)
    )
    (tmp_path / "frames.html").write_text(_FRAMES + frames)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        [*command, (tmp_path / "frames.html").as_uri()], capture_output=True, text=True, check=True, timeout=120
    )
    seen = json.loads(re.search("<title>(.*?)</title>", shown.stdout)[1])
    assert len(seen) == 4
    for frame in seen.values():
        assert (frame["overflow"], frame["outside"]) == (0, 0)
        assert len(frame["widths"]) >= 7
        assert min(frame["widths"]) > 0
    assert max(seen["few 360"]["widths"]) < 450 < max(seen["few 1200"]["widths"])
