"""The simulator's TDL models, its line of sight, and a lab's own channel."""

import logging
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.config.lab_file import parse_lab, read_lab
from testbed.simulation.labs import simulated_lab
from testbed.simulation.truth import world_of
from testbed_drivers.sim.tdl import TDL
from tests.support import NARROW, SMALL_LAB, command, gaussian

RADIOS = [{"name": name, "driver": "sim", "antennas": 2} for name in "abc"]
SMALL = NARROW | {"radios": RADIOS, "users": [{"name": "u", "driver": "sim", "antennas": 2}], "rounds": 3}


def air(frequency_hz, **simulation):
    """H [link, frequency] of the links of 64 antennas."""
    world, everyone = world_of(simulated_lab(8, 8, simulation=simulation)), np.arange(64)
    h = world.links(everyone, everyone, frequency_hz, world.propagation.path_responses(frequency_hz), 0.0)
    assert np.allclose(h, h.swapaxes(0, 1))
    return h[np.triu_indices(64, 1)]


def rice_factor_db(h):
    """From the moments of the power: var / mean^2 = (1 + 2 K) / (1 + K)^2."""
    steady = np.sqrt(max(1 - np.var(abs(h) ** 2) / np.mean(abs(h) ** 2) ** 2, 1e-9))
    return 10 * np.log10(steady / (1 - steady))


@pytest.mark.parametrize("name", TDL)
def test_a_tdl_model_has_the_delay_spread_and_the_rice_factor_of_the_report(name):
    h = air(np.array([-5e3, 0, 5e3]), channel=name.upper(), delay_spread_s=300e-9)
    # The moments of the delay are those of the response's derivative.
    slope = (h[:, 2] - h[:, 0]) / (2j * np.pi * 1e4)
    power, mean_s = np.mean(abs(h[:, 1]) ** 2), np.mean(slope * h[:, 1].conj()).real
    assert power == pytest.approx(1, abs=0.07)
    assert np.sqrt(np.mean(abs(slope) ** 2) / power - (mean_s / power) ** 2) == pytest.approx(300e-9, rel=0.05)
    # TR 38.901 gives 13.3 and 22 dB for the first tap, and about 9 dB against all of them.
    assert abs(rice_factor_db(h) - 9.1) < 0.7 if name in ("tdl-d", "tdl-e") else rice_factor_db(h) < -3


@pytest.mark.parametrize(("channel", "factor_db"), [("multipath", 6), ("tdl-d", 20)])
def test_a_line_of_sight_has_its_rice_factor_and_keeps_the_power(channel, factor_db):
    h = air(np.linspace(-9e6, 9e6, 8), channel=channel, rice_factor_db=factor_db)
    assert np.allclose([rice_factor_db(h), 10 * np.log10(np.mean(abs(h) ** 2))], [factor_db, 0], atol=0.5)


def paths(antennas=8, asymmetry_db=-300):
    rng, shape = np.random.default_rng(5), (antennas, antennas, 5)
    gain, delay_s = gaussian(rng, *shape), rng.uniform(20e-9, 300e-9, shape)
    gain, delay_s = 1e-4 * (gain + gain.swapaxes(0, 1)), delay_s + delay_s.swapaxes(0, 1)
    return gain * (1 + 10 ** (asymmetry_db / 20) * np.tril(np.ones(shape[:2]))[:, :, None]), delay_s


def test_given_paths_are_the_air_of_the_array_and_of_its_users(caplog):
    gain, delay_s = paths(asymmetry_db=-30)
    plain = {"gain_spread_db": 0, "ripple_deg": 0}
    with caplog.at_level(logging.WARNING, "testbed"):
        array = testbed.SimulatedArray(simulation=plain | {"channel": {"gain": gain, "delay_s": delay_s}}, **SMALL)
    assert array.channel_asymmetry_db == pytest.approx(-30, abs=0.2)
    assert "differ by -30.1 dB" in caplog.text
    h = np.einsum("ijp,ijpf->ijf", gain, np.exp(-2j * np.pi * delay_s[..., None] * array.calibration.frequency_hz))
    assert np.std(abs(array.uplink / h[:6, 6:])) < 1e-4 * np.mean(abs(array.uplink / h[:6, 6:]))
    assert np.corrcoef(abs(array.soundings.h[0, 0, 2:]).ravel(), abs(h[0, 2:6]).ravel())[0, 1] > 0.98
    assert array.calibration.status == "pass"
    assert np.abs(np.angle(array.calibration.coefficient / array.true_coefficient, deg=True)).mean() < 1


def test_a_file_in_sionnas_layout_drives_a_run_and_a_live_array(tmp_path):
    gain, delay_s = paths(3, -16)
    unused = {"constant_values": -1, "pad_width": ((0, 0), (0, 0), (0, 2))}
    steering = np.exp(1j * np.arange(3)[:, None, None] * [[0], [1]] * np.arange(7))
    a = np.einsum("ijp,iap,jbp->iajbp", np.pad(gain, **unused), steering, steering)[..., None]
    np.savez(tmp_path / "Scene.NPZ.npz", a=a.astype(np.complex64), tau=np.pad(delay_s, **unused))
    (tmp_path / "lab.yaml").write_text(SMALL_LAB + "  channel: Scene.NPZ.npz\n")
    result = command("run", tmp_path / "lab.yaml", "--out", tmp_path / "run", "--json")
    assert (result.json["status"], result.json["truth"]["phase_error_deg"] < 1) == ("pass", True)
    # Of the 15 links, the 12 between radios are -16.6 dB off.
    assert result.json["channel_asymmetry_db"] == pytest.approx(-17.6, abs=0.2)
    assert "One direction of each is used for both" in result.stderr
    with testbed.Array(tmp_path / "lab.yaml", users=SMALL["users"]) as array:
        assert array.verify(trials=1)["status"] == "pass"


def test_one_direction_is_enough_and_faults_still_work():
    gain, delay_s = paths(6)
    simulation = {"channel": {"gain": gain * np.tri(6)[:, :, None], "delay_s": delay_s}}
    array = testbed.SimulatedArray(
        simulation=simulation | {"faults": [{"kind": "not-reciprocal", "at": "b.0"}]}, **SMALL
    )
    assert array.channel_asymmetry_db is None
    assert [one.antennas for one in array.calibration.findings if one.code == "not-reciprocal"] == [("b.0",)]


@pytest.mark.parametrize(
    ("arrays", "reason"),
    [
        ({"gain": paths(5)[0], "delay_s": paths(5)[1]}, "5 receiving and 5 sending antennas, and the array has 6"),
        ({"gain": paths(6)[0], "delay_s": 1e9 * paths(6)[1]}, "delays in seconds"),
        ({"gain": paths(6)[0], "delay_s": np.ones((6, 6))}, r"\[rx, tx, path\]"),
        ({"gain": np.nan * paths(6)[0], "delay_s": paths(6)[1]}, "NaN"),
        ({"gain": paths(6)[0], "delay_s": -paths(6)[1]}, "no path"),
        ({"gain": paths(6)[0]}, "gain and delay_s"),
        ({"h": np.ones((1, 2, 2, 1)), "frequency_hz": 0}, "is a file of soundings"),
        (None, "Cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_channel_that_does_not_fit_is_refused_with_its_line(arrays, reason, tmp_path):
    if arrays is not None:
        np.savez(tmp_path / "air.npz", **arrays)
    (tmp_path / "lab.yaml").write_text(SMALL_LAB + "  channel: air.npz\n")
    with pytest.raises(testbed.InputError, match=rf"lab.yaml:14: simulation.channel: .*{reason}"):
        read_lab(tmp_path / "lab.yaml")


def test_an_unknown_model_lists_the_known():
    with pytest.raises(testbed.InputError, match=r"tdl-e, or the path of an \.npz"):
        parse_lab(SMALL_LAB + "  channel: tdl-f\n", Path("lab.yaml"))
