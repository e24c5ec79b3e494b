"""The report and the live page, in Chromium. With TESTBED_SHOTS set to a folder, each page is saved there."""

import json
import os
import shutil
import signal
import tempfile
import time
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
import zmq
from hypothesis import example, given
from hypothesis import strategies as st
from playwright.sync_api import expect, sync_playwright

import testbed
from testbed.bus.telemetry import TelemetryPublisher
from testbed.commands.replay import replay
from testbed.commands.report import report
from testbed.core.graph import Graph
from testbed.core.links import LinkHealth
from testbed.simulation.labs import simulated_lab
from testbed.views.curves import Drift, mean_expected_deg
from testbed.views.labels import labels, picture_labels
from testbed.views.report import Contents, page
from tests.support import NARROW, command, finish, record, sockets, started, synthetic, wait_until

NAME = "<img src=x onerror=alert(1)>$$"
LAB = f"""\
carrier_hz: 3.5e9
sample_rate_hz: 7.68e6
ofdm: {{subcarrier_spacing_hz: 30e3, resource_blocks: 11}}
radios: [{{name: "{NAME}", driver: sim, antennas: 2}}, {{name: _b, driver: sim, antennas: 2}}]
users: [{{name: u, driver: sim, antennas: 1}}]
simulation: {{late_probability: 0.05, faults: [{{kind: interference, at: "{NAME}.1", level_db: -10}}]}}
"""


@pytest.fixture(scope="module")
def browser():
    if (path := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on the PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def shoot(tab, name):
    if folder := os.environ.get("TESTBED_SHOTS"):
        tab.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


@contextmanager
def opened(browser, url, shot, width=1280):
    """Open a page, and check that it makes no outside request, raises no error and fits the window's width."""
    tab, trouble = browser.new_page(viewport={"width": width, "height": 800}), []
    tab.on("request", lambda request: request.url.startswith((url, "data:")) or trouble.append(request.url))
    tab.on("pageerror", lambda error: trouble.append(error))
    tab.on("console", lambda said: said.type == "warning" and "bokeh" in said.text and trouble.append(said.text))
    tab.on("dialog", lambda dialog: trouble.append(dialog.message))
    expect.set_options(timeout=60_000)
    tab.goto(url)
    yield tab
    shoot(tab, shot)
    assert (trouble, tab.evaluate("document.documentElement.scrollWidth <= innerWidth")) == ([], True)
    tab.close()


@contextmanager
def watching(folder):
    with started("watch", folder, "--port", 0, "--json") as watch:
        url = json.loads(watch.stdout.readline())["url"]
        assert {one.laddr.ip for one in psutil.Process(watch.pid).net_connections("tcp")} == {"127.0.0.1"}
        yield watch, url
        watch.send_signal(signal.SIGINT)
        ended = finish(watch)
        assert (ended.returncode, ended.stderr) == (0, "")


def pictures(tab):
    return tab.evaluate("[...document.images].map(image => image.naturalWidth && image.alt)")


def image_sizes(tab):
    return tab.evaluate("[...Bokeh.documents[0].all_models].flatMap(model => model.data?.size ?? [])")


def test_four_antennas_live_and_then_in_the_report(browser, tmp_path):
    (lab := tmp_path / "lab.yaml").write_text(LAB)
    out = tmp_path / "out"
    with watching(out) as (watch, url), opened(browser, url, "watch-4") as tab:
        expect(tab.locator(".verdict")).to_contain_text("WAITING")
        with started("run", lab, "--rounds", 0, "--out", out, "--json") as run:
            expect(tab.locator(".verdict")).to_contain_text("WARN")
            expect(tab.locator(".finding").first).to_contain_text(f"interference {NAME}.1")
            expect(tab.locator(".finding").last).to_contain_text("rounds were discarded")
            assert "latency" in tab.locator(".verdict").inner_text()
            wait_until(lambda: image_sizes(tab) == [4, 4])
            phases = column_of(tab, "antennas", 3)
            wait_until(lambda: column_of(tab, "antennas", 3) != phases)
            # A stopped watcher must not hold up the run.
            watch.send_signal(signal.SIGSTOP)
            before = len(list(out.glob("results/*")))
            wait_until(lambda: len(list(out.glob("results/*"))) > before + 60)
            watch.send_signal(signal.SIGCONT)
            run.send_signal(signal.SIGINT)
            assert finish(run).json["messages_lost"] == 0
        expect(tab.locator(".verdict")).to_contain_text("ENDED")

    assert command("verify", lab, out / "calibration.npz", "--trials", 1).returncode == 0
    result = command("report", out, "--estimator", "argos", "--estimator", "tls", "--json")
    assert (result.returncode, result.json["status"]) == (0, "warn")
    with opened(browser, (out / "report.html").as_uri(), "report-4") as tab:
        assert [one.get_attribute("class") for one in tab.locator("body > div").all()[:2]] == [
            "verdict warn",
            "finding warn",
        ]
        assert f"{NAME}.1" in tab.locator(".finding").first.inner_text()
        sections = ["Timeline", "Link SNR", "Gain and phase", "Drift", "Stability", "Residuals", "Schedule", "Beams"]
        assert tab.locator("h2").all_inner_texts() == [*sections, "Estimators", "Labels"]
        assert (len(pictures(tab)), all(pictures(tab))) == (10, True)
        assert tab.locator("table").nth(-2).locator("td:first-child").all_inner_texts() == ["ml", "argos", "tls"]


@pytest.fixture(scope="module")
def large():
    h, _ = synthetic(256, 12, snr_db=20)
    h[:, 100] = 0.1 * h[:, 100, ::-1] * (np.arange(12) % 2 - 0.5)
    names = [f"row{n // 16}.{n % 16}" for n in range(256)]
    soundings = testbed.Soundings(h, np.arange(12) * 1e6, noise_var=0.01, antenna=names, radio=np.arange(256) // 16)
    graph, snr = Graph.joining(~np.eye(256, dtype=bool)), np.mean(abs(h[0]) ** 2, axis=2) / 0.01
    snr = np.array([snr[graph.first, graph.second], snr[graph.second, graph.first]])
    return replace(testbed.estimate(soundings), time_s=0.0), LinkHealth(graph, snr, 2 / snr[0])


def test_the_report_of_256_antennas(browser, tmp_path, large):
    calibration, links = large
    history = [replace(calibration, time_s=time_s) for time_s in (0.0, 1.0)]
    (tmp_path / "r.html").write_text(page(Contents("large", calibration, calibration.findings, [], links, history)))
    with opened(browser, (tmp_path / "r.html").as_uri(), "report-256") as tab:
        assert "row6.4" in tab.locator(".finding").inner_text()
        assert (len(pictures(tab)), all(pictures(tab)), tab.locator("details tr").count()) == (6, True, 257)
        assert tab.evaluate("document.documentElement.scrollHeight") < 4000


@pytest.mark.thorough
def test_the_live_page_of_256_antennas_does_not_keep_an_old_verdict_up(browser, tmp_path, large):
    with (
        watching(tmp_path) as (_, url),
        opened(browser, url, "watch-256") as tab,
        tempfile.TemporaryDirectory(prefix="testbed-") as private,
        sockets() as new_socket,
    ):
        telemetry, rounds = (
            TelemetryPublisher(new_socket(zmq.PUB), f"ipc://{private}/watch", str(tmp_path), 0.01),
            iter(range(10**6)),
        )

        def shows_it():
            telemetry.note(next(rounds), (), *large, time.monotonic())
            return "255 of 256 antennas" in tab.locator(".verdict").inner_text()

        wait_until(shows_it)
        wait_until(lambda: image_sizes(tab) == [256, 256])
        expect(tab.locator(".verdict")).to_contain_text("SILENT")
        assert tab.evaluate("document.documentElement.scrollHeight") < 2600
        refused = command("watch", "--port", url.split(":")[-1].strip("/"))
        assert (refused.returncode, "Give another --port" in refused.stderr) == (2, True)


BARS_SHOWN = """[...Bokeh.documents[0].all_models]
    .filter(model => model.renderers?.[0]?.data_source?.data.top && model.x_range)
    .map(plot => plot.x_range.end - plot.x_range.start)[0]"""


def lines_of(tab, first_name):
    """For each plot of lines whose first has this name: each line's last value by name, or None if it has ended."""
    return tab.evaluate(
        """name => [...Bokeh.documents[0].all_models].map(model => model.data)
            .filter(data => data?.dash && data.name[0] == name)
            .map(data => Object.fromEntries(data.name.map((own, n) => [own, data.y[n].at(-1)])))""",
        first_name,
    )


def column_of(tab, table, index):
    rows = tab.locator(f".{table} .slick-row").evaluate_all(
        "(rows, n) => rows.map(row => [row.getBoundingClientRect().top, row.children[n].innerText])", index
    )
    return [text for _, text in sorted(rows)]


@pytest.mark.thorough
def test_any_antenna_can_be_picked_and_nothing_old_stays_on_the_live_page(browser, tmp_path):
    radios = [{"name": f"rack-one-unit-{n:02d}-of-the-roof", "driver": "sim", "antennas": 1} for n in range(12)]
    names = [f"{radio['name']}.0" for radio in radios]
    faults = [{"kind": "dead-transmitter", "at": names[0], "from_s": 1}]
    lab = yaml.safe_load(LAB) | {"radios": radios, "users": [], "period_s": 0.1, "simulation": {"faults": faults}}
    (path := tmp_path / "lab.yaml").write_text(yaml.safe_dump(lab))
    run_it = ("run", path, "--rounds", 0, "--out", tmp_path / "out", "--record", "none", "--force")
    with watching(tmp_path / "out") as (watch, url), opened(browser, url, "watch-lost", width=800) as tab:
        with started(*run_it) as run:
            # The reference antenna dies, and the other radios' drift goes on.
            expect(tab.locator(".antennas .slick-row").first).to_contain_text("dead, dead-transmitter")
            expect(tab.get_by_text("dead, with no coefficient")).to_be_visible()
            (before,) = lines_of(tab, radios[0]["name"])
            wait_until(lambda: lines_of(tab, radios[0]["name"])[0][radios[5]["name"]] != before[radios[5]["name"]])
            (drift,) = lines_of(tab, radios[0]["name"])
            assert np.isfinite(list(drift.values())).tolist() == [False] + [True] * 11
            tab.reload()
            tab.locator(".antennas .slick-header-column", has_text="#").click()
            tab.locator(".antennas .slick-header-column", has_text="#").click()
            wait_until(lambda: column_of(tab, "antennas", 0)[:2] == ["12", "11"])
            # A slow click on the second row, which lasts over several updates.
            corner = tab.locator(".antennas").bounding_box()
            tab.mouse.click(corner["x"] + 150, corner["y"] + 65, delay=1200)
            wait_until(lambda: [list(one) for one in lines_of(tab, names[10])] == [[names[10]]] * 3)
            # The order outlasts the updates.
            phase = column_of(tab, "antennas", 3)[0]
            wait_until(lambda: column_of(tab, "antennas", 3)[0] != phase)
            assert column_of(tab, "antennas", 0)[:2] == ["12", "11"]
            shoot(tab, "watch-12")
            bars = tab.locator(".bk-Figure").nth(3)
            bars.scroll_into_view_if_needed()
            box = bars.bounding_box()
            x, y = box["x"] + 0.6 * box["width"], box["y"] + 0.2 * box["height"]

            def names_a_bar():
                tab.mouse.move(x + next(offsets) % 20, y + 25)
                return "of-the-roof.0" in "".join(tab.locator(".bk-tooltip-content").all_inner_texts())

            offsets = iter(range(0, 10**6, 3))
            wait_until(names_a_bar)
            assert tab.evaluate(BARS_SHOWN) > 11
            tab.mouse.down()
            tab.mouse.move(x + 70, y + 60, steps=3)
            tab.mouse.up()
            wait_until(lambda: tab.evaluate(BARS_SHOWN) < 6)
            watch.send_signal(signal.SIGSTOP)
            expect(tab.locator(".verdict.disconnected")).to_contain_text("nothing here is current")
            watch.send_signal(signal.SIGCONT)
            expect(tab.locator(".verdict")).to_contain_text("11 of 12 antennas calibrated")
            run.send_signal(signal.SIGINT)
            finish(run)
        with started(*run_it, "--set", "simulation={late_probability: 1}") as run:
            expect(tab.locator(".verdict.fail")).to_contain_text("0 of")
            expect(tab.locator(".finding").first).to_contain_text("rounds were all lost")
            expect(tab.get_by_text("This run has no calibration")).to_have_count(8)
            expect(tab.locator(".bk-Figure:visible")).to_have_count(1)  # That of the lost rounds.
            expect(tab.locator(".antennas")).to_be_hidden()
            run.send_signal(signal.SIGINT)
            finish(run)


@pytest.mark.thorough
def test_the_live_page_shows_a_live_arrays_bursts_and_greys_when_watch_ends(browser, tmp_path):
    with started("watch", tmp_path / "out", "--port", 0, "--json") as watch:
        url = json.loads(watch.stdout.readline())["url"]
        with opened(browser, url, "watch-ended") as tab, testbed.Array(out=tmp_path / "out") as array:
            array.sound_users()

            def shows_a_burst():
                sent.append(array.transmit(np.full(2000, 0.01), np.ones(16)))
                return tab.locator(".bursts .slick-row").count() > 2

            sent = []
            wait_until(shows_a_burst)
            times, errors = (column_of(tab, "bursts", index)[0] for index in (0, 2))
            assert (times, errors) in [(f"{one.time_s:.4f}", f"{one.phase_error_deg:.2f}") for one in sent]
            shoot(tab, "watch-bursts")
            watch.send_signal(signal.SIGINT)
            expect(tab.locator(".verdict")).to_contain_text("DISCONNECTED")


def test_the_report_of_a_radio_that_dies_with_names_that_its_font_lacks(browser, tmp_path):
    radios = [{"name": name, "driver": "sim", "antennas": 2} for name in ("天线东", "天线西", "天线南", "屋顶")]
    faults = [{"kind": "dead-transmitter", "at": "天线西", "from_s": 0.04}]
    record(tmp_path, 32, simulated_lab(radios=radios, **NARROW, period_s=2.5e-3, simulation={"faults": faults}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # As for a missing glyph.
        report(tmp_path, (), None, False)
    with opened(browser, (tmp_path / "report.html").as_uri(), "report-dead", width=800) as tab:
        assert "expected phase error 0." in tab.locator(".verdict").inner_text()
        cells = tab.locator("table").first.locator("tr", has_text="dead-transmitter").locator("td").all_inner_texts()
        assert cells[1:] == ["天线西.0, 天线西.1", "warn", "16", "0.040", "31", "0.077"]
        assert tab.locator("table").last.locator("tr").last.locator("td").all_inner_texts() == ["#4", "radio", "屋顶"]
    recording, drift = testbed.load_recording(tmp_path), Drift()
    known = np.isfinite([list(drift.add(recording.calibration(n)).values()) for n in range(32)])
    assert known.T.tolist() == [[True] * 32, [True] * 16 + [False] * 16, [True] * 32, [True] * 32]


@pytest.mark.parametrize("keys", [{"simulation": {"snr_db": -8}}, {"full_every": 4}], ids=str)
def test_each_estimators_row_is_what_replay_gives(tmp_path, keys):
    record(tmp_path, 43, **keys)
    written = report(tmp_path, ["tls"], None, False)
    html = (tmp_path / "report.html").read_text()
    for name in ("ml", "tls"):
        summary = replay(tmp_path, name, None, False)
        cells = (name, summary.status, f"{summary.calibration.residual_db:.1f}")
        expected = f"{mean_expected_deg(summary.calibration):.2f}"
        assert "".join(f"<td>{cell}</td>" for cell in (*cells, expected)) in html
        assert name == "tls" or (written.status, f"expected phase error {expected} deg" in html) == (
            summary.status,
            True,
        )


@given(st.lists(st.text("ab天#1 \n", min_size=1, max_size=30), min_size=1, max_size=6, unique=True))
@example(["a" * 12 + middle + "a" * 12 for middle in ("b", "1", "bb")])
def test_no_two_labels_are_alike(names):
    assert len(set(labels(names))) == len(set(picture_labels(names))) == len(names)


def test_a_report_of_a_failed_calibration_file_alone(tmp_path):
    testbed.estimate(testbed.Soundings(synthetic(4, 1, snr_db=-30)[0], [0], noise_var=1e3)).save(tmp_path / "c.npz")
    assert command("report", tmp_path / "c.npz").returncode == 1
    assert 'class="verdict fail"' in (tmp_path / "c.html").read_text()
