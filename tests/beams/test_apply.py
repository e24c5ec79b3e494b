"""From a calibration and uplink channels to beams, through Python and through the commands."""

import csv
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.io import loadmat, savemat

import testbed
from testbed.commands import apply as workflow
from testbed.commands.apply import Steering
from testbed.experiments.accuracy import applied_sir_db
from tests.support import SMALL_LAB, codes, command, gaussian, synthetic

ZF = Steering("zf", 20)


def made(coefficient, frequency_hz, **keys):
    keys = {"antenna": tuple("abcdef"[: len(coefficient)]), "findings": ()} | keys
    fixed = {"reference": 0, "estimator": "ml", "rounds": 1, "residual_db": None, "std": 0.01 * abs(coefficient)}
    return testbed.Calibration(coefficient=coefficient, frequency_hz=frequency_hz, **fixed, **keys)


@pytest.fixture
def live(recorded):
    return testbed.load_calibration(recorded[0] / "calibration.npz")


@pytest.mark.parametrize("seed", range(3))
def test_soundings_at_30_db_null_the_other_users_by_40(seed):
    assert applied_sir_db(seed) >= 40


@given(st.floats(-0.45, 0.45), st.integers(0, 99))
def test_another_grid_keeps_a_delay_that_turns_far_between_subcarriers(cycles, seed):
    def truth(at_hz):
        return np.array([at_hz * 0 + 1, np.exp(2j * np.pi * cycles * at_hz / 1e6) * (1 + 0.05 * np.sin(at_hz / 9e6))])

    rng = np.random.default_rng(seed)
    known_hz, wanted_hz = rng.permutation(np.delete(np.arange(-20, 21.0), [19, 20])) * 1e6, rng.uniform(-20e6, 20e6, 30)
    assert_allclose(made(truth(known_hz), known_hz).apply(np.ones((2, 30)), wanted_hz), truth(wanted_hz), rtol=2e-3)


def test_nothing_is_extrapolated_even_by_force():
    coefficient = np.array([[1, 1, 1, 1], [np.nan, 2, 2, 2], [np.nan] * 4], dtype=complex)
    calibration = made(coefficient, np.arange(4.0))
    assert_allclose(calibration.apply(np.ones((3, 2)), [0.5, 1.5]), [[1, 1], [0, 2], [0, 0]])
    with pytest.raises(testbed.InputError, match="not extrapolated"):
        calibration.apply(np.ones((3, 2)), [1, 3.1], force=True)


def test_a_forced_calibration_leaves_out_the_antennas_that_failed():
    failed = made(np.ones((3, 1), complex), np.zeros(1), findings=(testbed.Finding("inaccurate", "fail", ("c",), ""),))
    assert failed.apply(np.ones((3, 1)), force=True).ravel().tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"tx_gain_db": [0, 1, 0]}, "tx_gain_db was 0 and is 1"),
        ({"rx_gain_db": [0, 0, 0, 0, 0, -3]}, "rx_gain_db was 0 and is -3"),
        ({"carrier_hz": 3.51e9}, "carrier_hz was 3500000000"),
        ({"sample_rate_hz": 15.36e6}, "sample_rate_hz was 7680000"),
        ({"restarts": [0, 0, 1]}, "before these radios were last opened"),
        ({"epoch_unix_s": 1e9}, "before these radios were last opened"),
    ],
)
def test_other_settings_are_refused_unless_forced(live, settings, reason):
    uplink = np.ones(live.coefficient.shape)
    same = {"carrier_hz": 3.5e9 + 2, "tx_gain_db": 0, "restarts": [0, 0, 0], "epoch_unix_s": live.epoch_unix_s}
    assert np.array_equal(live.apply(uplink, settings=same), live.coefficient)
    with pytest.raises(testbed.TestbedError, match=f"no longer holds.*{reason}"):
        live.apply(uplink, settings=settings)
    assert np.array_equal(live.apply(uplink, settings=settings, force=True), live.coefficient)


def test_age_is_predicted_for_and_then_refused(live):
    uplink, soon_s = np.ones(live.coefficient.shape), live.time_s + 1e-3
    assert np.array_equal(live.apply(uplink, time_s=soon_s), live.at(soon_s).coefficient)
    with pytest.raises(testbed.TestbedError, match="expected phase error"):
        live.apply(uplink, time_s=live.time_s + 100)
    still = replace(live, _tracking=None)
    assert still.apply(uplink, time_s=live.time_s + 100).any()
    with pytest.raises(testbed.TestbedError, match="the limit is 600 s"):
        still.apply(uplink, time_s=live.time_s + 700)


def test_the_command_on_a_matlab_file(live, tmp_path):
    replace(live, epoch_unix_s=time.time()).save(stored := tmp_path / "c.npz")
    uplink, out = gaussian(np.random.default_rng(0), 6, 2, 10), tmp_path / "d.npz"
    variables = {"uplink": uplink, "frequency_hz": live.frequency_hz[5:15, None]}
    savemat(tmp_path / "u.mat", variables)
    result = command("apply", stored, tmp_path / "u.mat", "--precoder", "ZF", "--out", out, "--json")
    assert (result.returncode, [one["code"] for one in result.json["findings"]]) == (
        0,
        ["radios-closed", "age-unknown"],
    )
    assert "tx_gain_db" in result.json["unchecked"]
    with np.load(out) as written:
        assert_allclose(written["downlink"], uplink * live.coefficient[:, None, 5:15], rtol=1e-6)
        assert abs(np.einsum("ak,ak->k", written["downlink"][:, 0], written["precoder"][:, 1])).max() < 1e-9

    savemat(tmp_path / "u.mat", variables | {"tx_gain_db": 3, "time_s": live.time_s})
    refused = command("apply", stored, tmp_path / "u.mat", "--out", tmp_path / "e.npz")
    assert (refused.returncode, "--force" in refused.stderr, (tmp_path / "e.npz").exists()) == (1, True, False)
    forced = workflow.apply(stored, tmp_path / "u.mat", ZF, 600, out, force=True)
    assert (forced.status, list(codes(forced.findings))) == ("warn", ["settings-changed", "radios-closed"])


def test_with_no_time_in_the_file_yesterdays_calibration_is_refused(live, tmp_path):
    replace(live, epoch_unix_s=time.time() - 86400).save(tmp_path / "c.npz")
    variables = {"uplink": np.ones(live.coefficient.shape), "frequency_hz": live.frequency_hz}
    np.savez(tmp_path / "u.npz", **variables)
    with pytest.raises(testbed.TestbedError, match="the limit is 600 s"):
        workflow.apply(tmp_path / "c.npz", tmp_path / "u.npz", ZF, 600, tmp_path / "d.npz", False)
    np.savez(
        tmp_path / "u.npz", **variables, unix_s=testbed.load_calibration(tmp_path / "c.npz").epoch_unix_s + live.time_s
    )
    assert workflow.apply(tmp_path / "c.npz", tmp_path / "u.npz", ZF, 600, tmp_path / "d.npz", False).status == "pass"


def test_clusters_by_count_or_by_name(live):
    downlink = gaussian(np.random.default_rng(0), 6, 2, 3)
    for steering, cluster in (
        (Steering("local-rzf", 20), "aabbcc"),
        (Steering("clustered-rzf", 20, ["2"]), "aaaacc"),
        (Steering("clustered-rzf", 20, ["a, c.1", "b,c.0"]), "aabbba"),
    ):
        expected = testbed.precode(downlink, "clustered-rzf", cluster=cluster)
        assert_allclose(steering.precoder_for(live.antenna, live.radio)(downlink), expected)
    for clusters, reason in (
        (["a"], "in no cluster"),
        (["a,b", "b,c"], "two clusters"),
        (["9"], "from 1 to 3"),
        ([], "both"),
    ):
        with pytest.raises(testbed.InputError, match=reason):
            Steering("clustered-rzf", 20, clusters).precoder_for(live.antenna, live.radio)


@pytest.mark.parametrize("convention", ["t/r", "r/t"])
def test_export(tmp_path, convention):
    h, _ = synthetic(5, 3, snr_db=40)
    h[:, 4] = np.nan
    names = ["=1+1", 'é,"', "@x", "d", "e"]
    calibration = testbed.estimate(testbed.Soundings(h, [1, 2, 3], antenna=names))
    calibration.save(tmp_path / "c.npz")
    expected = calibration.coefficient[:4] ** (1 if convention == "t/r" else -1)
    assert command("export", tmp_path / "c.npz", "--format", "mat", "--convention", convention.upper()).returncode == 0
    mat = loadmat(tmp_path / "c.mat", squeeze_me=True)
    assert (mat["convention"], mat["antenna"].tolist(), mat["verdict"]) == (convention, names, "warn")
    assert_allclose(mat["coefficient"][:4], expected)
    assert_allclose(mat["std"][:4] / abs(expected), (calibration.std / abs(calibration.coefficient))[:4])

    workflow.export(tmp_path / "c.npz", "csv", convention, None, False)
    with (tmp_path / "c.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["antenna"] for row in rows[::3]] == ["'=1+1", 'é,"', "'@x", "d", "e"]
    assert ({row["convention"] for row in rows}, rows[-1]["real"], rows[-1]["imag"]) == ({convention}, "", "")
    assert_allclose([complex(float(row["real"]), float(row["imag"])) for row in rows[:12]], expected.ravel())
    with pytest.raises(testbed.InputError, match="--force"):
        workflow.export(tmp_path / "c.npz", "csv", convention, None, False)


def test_verify_passes_a_right_calibration_and_fails_a_wrong_one(live, tmp_path):
    (lab := tmp_path / "lab.yaml").write_text(SMALL_LAB + "users: [{name: u, driver: sim, antennas: 2}]\n")
    live.save(stored := tmp_path / "calibration.npz")
    right = command("verify", lab, stored, "--trials", 1, "--precoder", "rzf", "--json").json
    assert (right["status"], right["users"], right["output"][-21:]) == ("pass", ["u.0", "u.1"], "verification-0001.npz")

    replace(live, coefficient=live.coefficient * np.array([1, 1, 1, 1j, 1, 1])[:, None]).save(stored)
    wrong = command("verify", lab, stored, "--trials", 1)
    assert (wrong.returncode, "beams-poor" in wrong.stdout, "verification-0002.npz" in wrong.stdout) == (1, True, True)

    lab.write_text(lab.read_text() + "tx_gain_db: -3\n")
    other = command("verify", lab, stored)
    assert (other.returncode, "tx_gain_db was 0 and is -3" in other.stderr) == (1, True)
    lab.write_text(SMALL_LAB)
    assert "List radios under users" in command("verify", lab, stored).stderr
