import numpy as np
import pytest

import testbed
from tests.support import SMALL_LAB, command, gaussian, phase_error_deg, synthetic


def test_demo(tmp_path):
    result = command("demo", cwd=tmp_path)
    (folder,) = (tmp_path / "calib_sessions").iterdir()
    calibration = testbed.load_calibration(folder / "calibration.npz")
    assert (result.returncode, calibration.coefficient.shape, len(calibration.settings)) == (0, (16, 612), 4)
    assert all(name in result.stdout for name in (*calibration.antenna, "PASS"))
    assert (folder / "calibration.png").read_bytes().startswith(b"\x89PNG")
    assert "20/20" in result.stderr
    assert "calibrated beams carry" in result.stdout.splitlines()[-2]

    summary = command("demo", "--json", "--out", tmp_path / "second run").json
    assert (summary["status"], summary["rounds"], summary["findings"]) == ("pass", 20, [])
    assert summary["truth"]["phase_error_deg"] <= 1
    assert summary["residual_db"] < summary["held_out_db"] < -30
    plain, calibrated, ideal = (summary["verify"][case] for case in ("uncalibrated", "calibrated", "ideal"))
    efficiency = [beams["spectral_efficiency_bps_hz"] for beams in (plain, calibrated, ideal)]
    assert efficiency[1] > max(5 * efficiency[0], 0.95 * efficiency[2])
    # Zero forcing leaves 16 - 4 + 1 antennas' worth.
    assert calibrated["beamforming_gain_db"] == pytest.approx(10 * np.log10(13), abs=0.7)
    assert (calibrated["bit_errors"], plain["bit_errors"] > plain["bits"] / 5) == (0, True)
    assert abs(summary["frequency_offset_hz"]) < 0.1
    again = testbed.load_calibration(tmp_path / "second run" / "calibration.npz")
    assert np.array_equal(again.coefficient, calibration.coefficient)


def test_init_then_run_and_nothing_is_overwritten_unasked(tmp_path):
    lab, out = tmp_path / "my lab.yaml", tmp_path / "out"
    assert command("init", lab, "--template", "sim-distributed", "--json").json["status"] == "pass"
    assert command("run", lab, "--rounds", 3, "--out", out, "--json").json["rounds"] == 3
    (out / "notes.txt").write_text("mine")
    for line in (("init", lab), ("run", lab, "--rounds", 1, "--out", out)):
        refused = command(*line)
        assert (refused.returncode, "--force" in refused.stderr) == (2, True)
    assert "distributed" in lab.read_text().split("channel:")[1].split()[0]
    assert command("run", lab, "--rounds", 2, "--out", out, "--force").returncode == 0
    assert (len(list(out.glob("results/*"))), (out / "notes.txt").read_text()) == (2, "mine")


def test_a_failed_calibration_exits_with_1(lab_path):
    lab_path.write_text(SMALL_LAB.replace("snr_db: 30", "snr_db: -30\n  link_level_dbfs: -60"))
    result = command("run", lab_path, "--out", lab_path.parent / "out")
    assert (result.returncode, "FAIL" in result.stdout, "unheard" in result.stdout) == (1, True, True)


def test_a_coerced_rate_is_reported_and_sets_the_frequencies(lab_path):
    free = "  fft_size: 128\n  subcarriers: 96\n  prefix_samples: 32\n"
    lab_path.write_text(
        SMALL_LAB.replace("7.68e6", "21e6").replace("  subcarrier_spacing_hz: 30e3\n  resource_blocks: 11\n", free)
    )
    summary = command("run", lab_path, "--out", lab_path.parent / "out", "--json").json
    assert [finding["code"] for finding in summary["findings"]] == ["rate-coerced"]
    frequency_hz = testbed.load_calibration(lab_path.parent / "out" / "calibration.npz").frequency_hz
    assert np.diff(frequency_hz) == pytest.approx(20.48e6 / 128)


def test_names_stay_text(lab_path):
    lab_path.write_text(SMALL_LAB.replace("name: a", "name: '[/red]'").replace("name: b", "name: '../$x^$'"))
    result = command("run", lab_path, "--out", lab_path.parent / "[bold]")
    assert all(text in result.stdout for text in ("[/red].0", "../$x^$.1", "[bold]"))
    assert sorted(path.name for path in lab_path.parent.iterdir()) == ["[bold]", "lab.yaml"]


def test_estimate(tmp_path):
    h, truth = synthetic(4, 8, rounds=3, snr_db=40)
    source, out = tmp_path / "s.npz", tmp_path / "c.npz"
    np.savez(source, h=h, frequency_hz=np.arange(8), antenna=["\x1b[2J", "b", "c", "d"])
    summary = command("estimate", source, "--estimator", "tls", "--smooth", "none", "--out", out, "--json").json
    assert (summary["status"], summary["rounds"], summary["frequency_offset_hz"]) == ("pass", 3, 0)
    assert "truth" not in summary
    np.testing.assert_allclose(testbed.load_calibration(out).coefficient, truth, rtol=0.05)
    assert command("estimate", source, "--out", out).returncode == 2
    assert command("estimate", source, "--out", source, "--force").returncode == 2
    shown = command("estimate", source, "--out", out, "--force", "--reference", "c").stdout
    assert ("c (reference)" in shown, "\x1b" in shown) == (True, False)

    np.savez(source, h=gaussian(np.random.default_rng(0), 3, 4, 4, 8), frequency_hz=np.arange(8))
    failed = command("estimate", source, "--out", out, "--force", "--json")
    assert (failed.returncode, failed.json["findings"][0]["code"]) == (1, "not-reciprocal")


def test_estimate_says_when_smoothing_would_halve_the_error(tmp_path):
    def estimated(h, *options):
        np.savez(tmp_path / "s.npz", h=h, frequency_hz=30e3 * np.arange(64))
        return command("estimate", tmp_path / "s.npz", "--out", tmp_path / "c.npz", "--force", *options)

    def error_deg():
        return phase_error_deg(testbed.load_calibration(tmp_path / "c.npz").coefficient, truth)

    h, truth = synthetic(8, 1)
    flat = h + 0.03 * gaussian(np.random.default_rng(1), 1, 8, 8, 64)
    stated, real_deg = estimated(flat, "--json").json["smoothing"], error_deg()
    assert "With --smooth auto" in estimated(flat).stdout
    assert "smoothing" not in estimated(flat, "--smooth", "auto", "--json").json
    assert (real_deg, error_deg()) == pytest.approx((stated["phase_error_deg"], stated["with_auto_deg"]), rel=0.5)
    assert "smoothing" not in estimated(synthetic(8, 64, snr_db=30)[0], "--json").json


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("run absent.yaml", "Cannot read absent.yaml"),
        ("run lab.yaml --rounds -1", "--rounds"),
        ("run lab.yaml --out lab.yaml --force", "is a file"),
        ("run lab.yaml --out lab.yaml/inside", "lab.yaml/inside"),
        ("run lab.yaml --publish 5570", "not an address"),
        ("replay .", "not a recording"),
        ("init new.yaml --template x999", "sim-planar"),
        ("import soundr . --out s.npz", "sounder"),
        ("estimate lab.yaml --out c.npz", "is a lab file, not a file of soundings"),
        ("estimate lab.yaml", "--out"),
        ("report .", "no recording or calibration"),
        ("calibrate", "No such command"),
    ],
)
def test_bad_input_exits_with_2_and_one_json_object(lab_path, line, reason):
    result = command(*line.split(), "--json", cwd=lab_path.parent)
    assert result.returncode == 2
    assert reason in result.json["error"]
    assert reason in result.stderr
    assert [path.name for path in lab_path.parent.iterdir()] == ["lab.yaml"]
