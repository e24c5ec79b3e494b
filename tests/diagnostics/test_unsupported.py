"""Inputs that cannot support a calibration, or its use, never pass."""

import numpy as np
import pytest

import testbed
from tests.support import codes, command, synthetic

BAND_HZ = 30e3 * (np.arange(64) - 32)


@pytest.mark.parametrize("lose", [np.abs, np.real, lambda h: 20 * np.log10(abs(h)), lambda h: abs(h) * (1 + 1j)])
def test_soundings_with_no_phase_are_refused(lose):
    with pytest.raises(testbed.InputError, match="h has no phase"):
        testbed.estimate(testbed.Soundings(lose(synthetic(snr_db=30)[0]), np.arange(32)))


def timed(slot_s, rounds=1, step_s=10.0, still=True, jitter_rad=0.0, rotation_hz=0.0):
    h, _ = synthetic(6, 8, rounds, snr_db=40, still=still)
    rng = np.random.default_rng(0)
    time_s = np.arange(6) * slot_s + step_s * np.arange(rounds)[:, None, None] + np.zeros((6, 1))
    h = h * np.exp(2j * np.pi * rotation_hz * time_s + 1j * rng.normal(0, jitter_rad, time_s.shape))[..., None]
    return testbed.estimate(testbed.Soundings(h, np.arange(8), time_s=time_s, noise_var=1e-4))


def test_slow_soundings_are_unverified_unless_they_show_the_rotation():
    assert codes(timed(0.5).findings) == {"unverified": ("1", "2", "3", "4", "5")}
    assert codes(timed(0.008).findings) == {"unverified": ("4", "5")}
    assert "unverified" in codes(timed(0.5, rounds=4, still=False).findings)
    assert timed(0.5, rounds=4).status == timed(1e-3).status == "pass"


@pytest.mark.parametrize("rotation_hz", [0.0, 0.11])
def test_an_uncertain_rotation_fails_at_three_times_the_limit(rotation_hz):
    calibration = timed(100.0, rounds=3, step_s=1.0, jitter_rad=0.05, rotation_hz=rotation_hz)
    (finding,) = (one for one in calibration.findings if one.code == "inaccurate")
    assert finding.severity == "fail"
    assert "closer together" in finding.message


@pytest.fixture(scope="module")
def calibration():
    return testbed.estimate(testbed.Soundings(synthetic(4, 64, snr_db=50)[0], BAND_HZ))


@pytest.mark.parametrize("frequency", [BAND_HZ / 1e6, BAND_HZ / 1e3, np.arange(64), np.arange(-32, 32, 12), [0.3]])
def test_an_uplink_in_other_units_is_refused(calibration, frequency):
    with pytest.raises(testbed.InputError, match="MHz, kHz or subcarrier numbers"):
        calibration.apply(np.ones((4, len(frequency))), frequency)


@pytest.mark.parametrize("frequency_hz", [[0], [0, 0], [15e3], [-1250, 0, 1250], BAND_HZ[30:34], 3e5 + np.arange(9)])
def test_a_narrow_uplink_is_accepted(calibration, frequency_hz):
    assert calibration.apply(np.ones((4, len(frequency_hz))), frequency_hz).all()


def test_the_command_refuses_an_uplink_in_megahertz(calibration, tmp_path):
    calibration.save(tmp_path / "c.npz")
    np.savez(tmp_path / "u.npz", uplink=np.ones((4, 1, 64)), frequency_hz=BAND_HZ / 1e6)
    result = command("apply", tmp_path / "c.npz", tmp_path / "u.npz", "--out", tmp_path / "w.npz")
    assert result.returncode == 2
    assert "MHz" in result.stderr
    assert not (tmp_path / "w.npz").exists()
