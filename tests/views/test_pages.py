"""The report and the live page, in Chromium. With TESTBED_SHOTS set to a folder, each page is saved there."""

import json
import os
import shutil
import signal
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq
from playwright.sync_api import expect, sync_playwright

import testbed
from testbed.bus.telemetry import TelemetryPublisher
from testbed.core.graph import Graph
from testbed.core.links import LinkHealth
from testbed.views.report import Contents, page
from tests.support import command, finish, sockets, started, synthetic, wait_until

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


@contextmanager
def opened(browser, url, shot):
    """Open a page, and check that it makes no outside request, raises no error and fits the window's width."""
    tab, trouble = browser.new_page(viewport={"width": 1280, "height": 800}), []
    tab.on("request", lambda request: request.url.startswith((url, "data:")) or trouble.append(request.url))
    tab.on("pageerror", lambda error: trouble.append(error))
    tab.on("dialog", lambda dialog: trouble.append(dialog.message))
    expect.set_options(timeout=60_000)
    tab.goto(url)
    yield tab
    if folder := os.environ.get("TESTBED_SHOTS"):
        tab.screenshot(path=Path(folder, f"{shot}.png"), full_page=True)
    assert (trouble, tab.evaluate("document.documentElement.scrollWidth <= innerWidth")) == ([], True)
    tab.close()


@contextmanager
def watching(folder):
    with started("watch", folder, "--port", 0, "--json") as watch:
        url = json.loads(watch.stdout.readline())["url"]
        assert {one.laddr.ip for one in psutil.Process(watch.pid).net_connections("tcp")} == {"127.0.0.1"}
        yield watch, url
        watch.send_signal(signal.SIGINT)
        assert finish(watch).returncode == 0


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
        sections = ["Link SNR", "Gain and phase", "Drift", "Stability", "Residuals", "Schedule", "Beams", "Estimators"]
        assert tab.locator("h2").all_inner_texts() == sections
        assert (len(pictures(tab)), all(pictures(tab))) == (9, True)
        assert tab.locator("table").last.locator("td:first-child").all_inner_texts() == ["ml", "argos", "tls"]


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
        assert tab.evaluate("document.documentElement.scrollHeight") < 1600
        refused = command("watch", "--port", url.split(":")[-1].strip("/"))
        assert (refused.returncode, "Give another --port" in refused.stderr) == (2, True)


def test_a_report_of_a_failed_calibration_file_alone(tmp_path):
    testbed.estimate(testbed.Soundings(synthetic(4, 1, snr_db=-30)[0], [0], noise_var=1e3)).save(tmp_path / "c.npz")
    assert command("report", tmp_path / "c.npz").returncode == 1
    assert 'class="verdict fail"' in (tmp_path / "c.html").read_text()
