"""Touchstone files, other orders of the axes, a CSV's times, and files of the wrong kind."""

import re
import shlex
import shutil
from itertools import permutations

import numpy as np
import pytest
import scipy.io

import testbed
from testbed.config.lab_file import read_lab
from testbed.io.imports.convert import convert
from testbed.io.measurements.uplink_file import load_uplink
from tests.io.test_shout import WAVEFORMS, write_shout
from tests.support import ROOT, SMALL_LAB, command, phase_error_deg, synthetic

AXES = ("round", "rx", "tx", "subcarrier")


@pytest.mark.parametrize("ports", [2, 3, 4])
def test_a_network_analysers_ports_are_antennas(ports, tmp_path):
    h, truth = synthetic(ports, 5)
    lines = ["! Network analyser", "# MHz S DB R 50"]
    for k in range(5):
        # A two-port file alone has the order S11 S21 S12 S22.
        rows = [h[0, :, :, k].T.ravel()] if ports == 2 else h[0, :, :, k]
        cells = [" ".join(f"{20 * np.log10(abs(s)):.6f} {np.angle(s, deg=True):.5f}" for s in row) for row in rows]
        lines += [f"{3500 + k} {cells[0]}", *cells[1:]]
    (path := tmp_path / f"array.S{ports}P").write_text("\r\n".join(lines))
    soundings = testbed.load_soundings(path)
    assert (soundings.antenna[-1], soundings.frequency_hz[1]) == (str(ports), 3501e6)
    assert phase_error_deg(testbed.estimate(soundings).coefficient, truth) < 1e-3


def test_a_passive_arrays_coefficients_are_one(public_data):
    calibration = testbed.estimate(testbed.load_soundings(public_data / "patch-array/Sweep_DV231.s4p"))
    assert np.abs(calibration.coefficient - 1).max() < 0.01


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("a.s1p", "# GHz S RI R 50\n1 0.1 0.2\n", "one port"),
        ("a.s4p", "# GHz S RI R 50\n1 0.1 0.2 x\n", "Export it again"),
        (
            "a.ts",
            "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 3\n[Number of Frequencies] 1\n[Matrix Format] Lower\n"
            "[Network Data]\n1 1 0\n2 0 3 0\n4 0 5 0 6 0\n[End]\n",
            "one direction",
        ),
    ],
    ids=["one port", "damaged", "half"],
)
def test_a_touchstone_file_that_cannot_calibrate_is_refused(name, text, reason, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(testbed.InputError, match=reason):
        testbed.load_soundings(tmp_path / name)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_every_order_of_the_axes_is_read_when_told_and_suggested_when_not(suffix, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / f"s{suffix}"
    h, noise_var, time_s = synthetic(4, 5, 3)[0], rng.random((3, 4, 1, 5)), rng.random((3, 4, 4))
    for order in permutations(range(4)):
        arrays = {"h": h.transpose(order), "noise_var": noise_var.transpose(order), "frequency_hz": np.arange(5)}
        arrays["time_s"] = time_s.transpose([axis for axis in order if axis != 3])
        np.savez(path, **arrays) if suffix == ".npz" else scipy.io.savemat(path, arrays)
        axes = ",".join(AXES[axis] for axis in order)
        found = testbed.load_soundings(path, axes=axes)
        assert all(map(np.array_equal, (found.h, found.noise_var, found.time_s), (h, noise_var, time_s)))
        if order.index(1) < order.index(2) and order != (0, 1, 2, 3):
            with pytest.raises(testbed.InputError, match=f"--axes {axes},.*exchange rx and tx"):
                testbed.load_soundings(path)


def test_the_suggested_axes_work_and_wrong_ones_are_refused(tmp_path):
    h, truth = synthetic(4, 9)
    np.savez(path := tmp_path / "s.npz", h=np.moveaxis(h[0], 2, 0), frequency_hz=np.arange(9), noise_var=1e-6)
    refusal = command("estimate", path, "--out", tmp_path / "c.npz").stderr
    option = re.search(r"--axes \S+\w", refusal)[0].split()
    assert command("estimate", path, *option, "--out", tmp_path / "c.npz").returncode == 0
    assert phase_error_deg(testbed.load_calibration(tmp_path / "c.npz").coefficient, truth) < 0.01
    assert np.array_equal(testbed.load_soundings(path, axes="[freq, RX, TX]").h, h)
    for axes, reason in (
        ("rx,tx,subcarrier", "Try the axes subcarrier,rx,tx"),
        ("rx,rx", "once"),
        ("k,rx,tx", "no axis"),
    ):
        with pytest.raises(testbed.InputError, match=reason):
            testbed.load_soundings(path, axes=axes)


def with_times(tmp_path, heading, first, second):
    (tmp_path / "links.csv").write_text(f"rx;tx;h;{heading}\na;b;1+1i;{first}\nb;a;1-1i;{second}\n")
    time_s = testbed.load_soundings(tmp_path / "links.csv").time_s
    return time_s[0, 0, 1], time_s[0, 1, 0] - time_s[0, 0, 1]


@pytest.mark.parametrize(
    ("heading", "first", "second", "expected"),
    [
        ("timestamp", "1741944413.5", "1741944414,75", (1741944413.5, 1.25)),
        ("Unix time", "1.741944413500000000e+09", "1741944415", (1741944413.5, 1.5)),
        ("Time", "9:26:53.5", "09:27", (34013.5, 6.5)),
        ("Time of day", "11:59:59 PM", "12:00:01 am", (86399, 2)),
        ("time", "00:00:01", "23:59:59", (86401, -2)),
        ("time", "14/03/2025 09:26:53", "01/04/2025 09:26:53", (1741944413, 18 * 86400)),
        ("time", "3/14/2025 9:26:53 AM", "4/1/2025 9:26:53 AM", (1741944413, 18 * 86400)),
        ("time", "14.03.2025 09:26:53", "2025-03-14T10:26:54+01:00", (1741944413, 1)),
        ("Date;Time", "2025/03/14;09:26:53", "2025/03/16;09:26:53", (1741944413, 2 * 86400)),
    ],
)
def test_a_time_is_unix_seconds_a_time_of_day_or_a_date(tmp_path, heading, first, second, expected):
    assert with_times(tmp_path, heading, first, second) == expected


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ("03/04/2025 09:26", "03/04/2025 09:27", r"csv:2: .*ambiguous date: it could be 3 April or 4 March"),
        ("14/03/2025 09:26", "03/14/2025 09:27", r"csv:3: .*has the month first"),
        ("2025-03-14 09:26", "09:27", r"csv:3: .*has no date"),
        ("12.5", "13.5", "call the column time_s or time_ms"),
        ("1741944413500", "1741944413600", "call the column time_s or time_ms"),
        ("25:61", "09:00", "not a time"),
    ],
)
def test_a_time_that_could_be_misread_is_named(tmp_path, first, second, reason):
    with pytest.raises(testbed.InputError, match=reason):
        with_times(tmp_path, "time", first, second)


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    """Files by what they are."""
    folder, kept = tmp_path_factory.mktemp("a b"), ROOT / "calib_sessions/format-1"
    (folder / "shout").mkdir()
    write_shout(folder / "shout", WAVEFORMS["full-band code"], radios=3)
    for name in ("radio-000.sigmf-data", "radio-000.sigmf-meta"):
        shutil.copy(kept / "iq" / name, folder)
    (folder / "lab.yaml").write_text(SMALL_LAB)
    np.savez(folder / "s.npz", h=synthetic()[0], frequency_hz=np.arange(32))
    np.savez(folder / "u.npz", uplink=np.ones((4, 2, 3)), frequency_hz=np.arange(3))
    zips = [
        shutil.make_archive(str(folder / name), "zip", source)
        for name, source in (("z", folder / "shout"), ("r", kept))
    ]
    return {
        "raw IQ from Shout": [folder / "shout", folder / "shout/measurements.hdf5", folder / zips[0]],
        "a part of a SigMF recording": list(folder.glob("radio-000*")),
        "one file of a recording": [kept / "rounds.jsonl", kept / "recording.json", kept / "iq/radio-000.sigmf-meta"],
        "a zip of a recording": [folder / zips[1]],
        "raw IQ samples": [folder / "shout/sent.iq"],
        "a picture": [ROOT / "docs/demo.png"],
        "a calibration": [kept / "calibration.npz"],
        "a file of soundings": [folder / "s.npz"],
        "a file of uplink channels": [folder / "u.npz"],
        "a lab file": [folder / "lab.yaml"],
        "a recording": [kept],
    }


@pytest.mark.parametrize(
    ("read", "takes"),
    [
        (testbed.load_soundings, ("a file of soundings", "a recording")),
        (testbed.load_calibration, ("a calibration",)),
        (testbed.load_recording, ("a recording",)),
        (load_uplink, ("a file of uplink channels",)),
        (read_lab, ("a lab file",)),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_file_of_the_wrong_kind_is_named_for_what_it_is(kinds, read, takes):
    for kind, paths in kinds.items():
        for path in () if kind in takes else paths:
            with pytest.raises(testbed.InputError, match=f"{re.escape(str(path))} is {kind}.*, not {takes[0]}"):
                read(path)


def test_the_remedy_can_be_run_as_it_is_given(kinds, tmp_path):
    for refused in (
        lambda: testbed.load_soundings(kinds["raw IQ from Shout"][1]),
        lambda: convert("shout", kinds["a recording"][0], None, tmp_path / "s.npz"),
    ):
        with pytest.raises(testbed.InputError) as caught:
            refused()
        remedy = re.findall("`testbed (.*?)`", str(caught.value))[-1]
        assert command(*shlex.split(remedy), cwd=tmp_path).returncode == 0
        assert len(testbed.load_soundings(tmp_path / "S.npz").antenna) > 2
        (tmp_path / "S.npz").unlink()
