import numpy as np
import pytest

import testbed
from testbed.simulation.truth import world_of
from tests.support import NARROW, SMALL_LAB, codes

USERS = [{"name": "ue", "driver": "sim", "antennas": 2}]


def leakage_db(array, downlink):
    power = np.sum(abs(np.einsum("auf,avf->uvf", array.downlink, testbed.precode(downlink, "zf"))) ** 2, axis=2)
    return 10 * np.log10(power.sum() / power.trace() - 1)


def test_the_calibration_and_the_soundings_fit_the_true_channels():
    array = testbed.SimulatedArray(rounds=3, simulation={"drift_deg": 60}, **NARROW)
    assert array.uplink.shape == array.downlink.shape == (16, 4, 192)
    assert leakage_db(array, array.calibration.apply(array.uplink)) < -40
    assert leakage_db(array, testbed.estimate(array.soundings).apply(array.uplink)) < -33
    assert leakage_db(array, array.uplink) > -5


def test_with_coupling_the_downlink_is_that_of_the_whole_array_sending(lab_path):
    array = testbed.SimulatedArray(lab_path, rounds=1, users=USERS, simulation={"s_parameters": "dipoles"})
    matrix = world_of(array._lab).matrix(array.calibration.frequency_hz, array.calibration.time_s)
    factor = np.einsum("abf,buf->auf", matrix, array.uplink) / array.downlink
    np.testing.assert_allclose(factor / factor[0], 1)


def test_the_seed_decides_everything(lab_path):
    first, again, other = (
        testbed.SimulatedArray(lab_path, seed=seed, rounds=2, users=USERS) for seed in (3, np.int64(3), 4)
    )
    np.testing.assert_equal(
        *[(one.calibration.coefficient, one.soundings.h, one.uplink, one.downlink) for one in (first, again)]
    )
    assert not np.allclose(first.uplink, other.uplink)


def test_a_fault_reaches_the_findings_and_the_truth_and_leaves_the_files_keys(lab_path):
    faults = [{"kind": "dead-transmitter", "at": "b.1"}]
    array = testbed.SimulatedArray(str(lab_path), users=USERS, simulation={"faults": faults})
    assert ("b.1",) in codes(array.calibration.findings).values()
    assert (array.downlink[3].any(), array.uplink[3].all()) == (False, True)
    np.testing.assert_allclose(array.soundings.noise_var, 1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"simulation": {"snr": 3}}, r"^simulation.snr: .* Did you mean 'snr_db'"),
        ({"seed": -1}, "simulation.seed: -1 is out of range"),
        ({"seed": 1, "simulation": 3}, "must be a block of keys"),
        ({"scheme": object()}, "cannot stand in a lab file"),
        ({"reference": "nobody"}, "^reference: No antenna"),
        ({"rounds": 0}, "runs for ever"),
        ({"users": [USERS[0] | {"driver": "uhd"}]}, "real radios"),
        ({"rounds": 1}, "no users"),
        ({"lab": 3}, "Give a lab file's path"),
        ({"lab": "absent.yaml"}, "Cannot read"),
    ],
)
def test_bad_input_is_named(lab_path, keys, words):
    with pytest.raises(testbed.InputError, match=words):
        _ = testbed.SimulatedArray(**{"lab": lab_path} | keys).uplink


def test_a_run_with_no_whole_round_says_so(lab_path):
    lab_path.write_text(SMALL_LAB + "  late_probability: 1\n")
    with pytest.raises(testbed.TestbedError, match="gave no calibration"):
        testbed.SimulatedArray(lab_path, rounds=2)


def test_the_truth_is_there_for_every_round_and_at_any_time():
    array = testbed.SimulatedArray(rounds=4, simulation={"doppler_hz": 30}, **NARROW)
    assert array.calibrations[-1].coefficient.tobytes() == array.calibration.coefficient.tobytes()
    assert len(array.calibrations) == 4
    for one in array.calibrations:
        true = array.true_coefficient_at(one.time_s)
        assert np.abs(np.angle(one.coefficient / true, deg=True)).mean() < 0.5
        ratio = array.downlink_at(one.time_s) / array.uplink_at(one.time_s)
        assert np.allclose(ratio / ratio[0], true[:, None])
    assert np.array_equal(array.true_coefficient, true)
    assert np.abs(np.angle(array.true_coefficient_at(3600) / true, deg=True)).mean() > 3
    later = testbed.estimate(array.soundings_at(3600))
    assert np.abs(np.angle(later.coefficient / array.true_coefficient_at(3600), deg=True)).mean() < 2
    with pytest.raises(testbed.InputError, match="radios' clock"):
        array.uplink_at(1.7e9)
