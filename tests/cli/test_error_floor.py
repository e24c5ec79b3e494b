"""`check` finds the errors that leave no residual, and a run carries them."""

import numpy as np
import pytest

import testbed
from testbed.commands.check import check
from testbed.config.edits import lab_with_keys
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import true_coefficient
from tests.runtime.arrays import SMALL
from tests.support import codes, thorough


def checked(simulation, **keys):
    lab_file = lab_with_keys(None, 4, SMALL | {"simulation": {"snr_db": 30} | simulation} | keys)
    report = check(lab_file, False, None, False)
    warnings = {one.name: one.detail for one in report.checks if one.status != "pass" and one.name in NAMES}
    return lab_file.lab, warnings, report.as_json().get("error_floor_deg")


NAMES = ("drive level", "guard time")


def real_over_std(lab):
    *_, calibration = calibrations(lab, 8)
    truth = true_coefficient(lab, calibration)
    error = calibration.coefficient - truth / truth[0]
    return np.sqrt(np.mean(abs(error) ** 2) / np.mean(calibration.std**2))


@pytest.mark.parametrize(
    ("simulation", "name", "cure", "without_floor"),
    [
        ({"saturation_db": 3}, "drive level", {"tx_gain_db": -12, "rx_gain_db": 12}, (0.7, 1.5)),
        ({"recovery_s": 20e-6}, "guard time", {"guard_symbols": 2}, (1.5, 3)),
    ],
)
def test_the_error_is_found_and_then_either_cured_or_carried(simulation, name, cure, without_floor):
    lab, warnings, floor_deg = checked(simulation)
    assert (list(warnings), next(iter(cure)) in warnings[name]) == ([name], True)
    # With no floor, a run sees compression in the pilots, but only a part of the receiver's recovery.
    assert without_floor[0] < real_over_std(lab) < without_floor[1]
    carrying, warnings, _ = checked(simulation, error_floor_deg=floor_deg)
    assert (warnings, 0.5 < real_over_std(carrying) < 1.5) == ({}, True)
    assert checked(simulation, **cure)[1] == {}


@pytest.mark.parametrize(
    ("simulation", "keys"),
    [
        ({"frequency_offset_hz": 10}, {"full_every": 3}),
        thorough({"hardware": "b210"}, {}),
        thorough({"hardware": "b210"}, {"scheme": "round-robin"}),
        thorough({"snr_db": 10}, {"scheme": "fast"}),
    ],
)
def test_drift_noise_and_a_healthy_transceiver_give_no_warning(simulation, keys):
    assert checked(simulation, **keys)[1] == {}


def test_a_floor_over_the_limit_warns_in_a_run_and_a_wrong_one_is_refused():
    calibration = testbed.SimulatedArray(**SMALL, rounds=2, error_floor_deg=[0, 0, 0, 6, 0, 0]).calibration
    assert codes(calibration.findings) == {"inaccurate": ("b.1",)}
    for keys, reason in (({}, "each of the 6 antennas"), ({"scheme": "user-assisted"}, "takes no error floor")):
        with pytest.raises(testbed.InputError, match=reason):
            testbed.SimulatedArray(**SMALL | keys, error_floor_deg=[1, 2])
