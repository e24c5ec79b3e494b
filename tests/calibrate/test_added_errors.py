"""The error bars hold phase noise, settling and compression, which leave no residual."""

import numpy as np
import pytest

from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import phase_errors_deg, true_coefficient
from tests.support import NARROW, codes, thorough


def real_and_stated(seeds, **simulation):
    """The RMS of the real error and of `std`, over the last of four rounds at each seed."""
    squares = []
    for seed in seeds:
        lab = simulated_lab(4, 2, simulation={"snr_db": 40, "seed": seed} | simulation, **NARROW)
        *_, calibration = calibrations(lab, 4)
        truth = true_coefficient(lab, calibration)
        squares.append(
            [np.mean(abs(one) ** 2) for one in (calibration.coefficient - truth / truth[0], calibration.std)]
        )
    return np.sqrt(np.mean(squares, axis=0))


@pytest.mark.parametrize(
    "simulation",
    [
        {"phase_noise_deg": 3},
        {"saturation_db": 4},
        thorough({"hardware": "b210"}),
        thorough({"saturation_db": 14}),
    ],
    ids=str,
)
def test_the_stated_error_is_the_real_one(simulation):
    real, stated = real_and_stated(range(6), **simulation)
    _, of_noise = real_and_stated([0])
    assert (0.5 < real / stated < 1.5, real > 2 * of_noise) == (True, True), (real, stated, of_noise)


def test_an_error_that_the_band_shares_warns_before_its_mean_reaches_the_limit():
    lab = simulated_lab(4, 2, simulation={"snr_db": 40, "phase_noise_deg": 4}, **NARROW)
    *_, calibration = calibrations(lab, 3)
    stated_deg = np.degrees(calibration.std / abs(calibration.coefficient)) / np.sqrt(2)
    assert (list(codes(calibration.findings)), stated_deg.max() < lab.limits.phase_error_deg) == (["inaccurate"], True)


@pytest.mark.parametrize(("antennas", "status"), [(3, "warn"), (6, "pass")])
def test_leakage_that_no_loop_could_show_counts_in_the_verdict(antennas, status):
    simulation = {"hardware": "b210", "snr_db": 35, "board_leakage_db": None}
    keys = {"scheme": "round-robin", "limits": {"phase_error_deg": 4}, "simulation": simulation}
    *_, calibration = calibrations(simulated_lab(1, antennas, **keys, **NARROW), 3)
    assert (calibration.status, "inaccurate" in codes(calibration.findings)) == (status, status == "warn")


@pytest.mark.parametrize("kind", ["sample-slip", "phase-flip"])
def test_with_pairs_a_chain_that_steps_is_never_far_off_and_unnamed(kind):
    fault = {"kind": kind, "at": "ru1.1", "from_s": 0.08, "probability": 0.4}
    lab = simulated_lab(1, 4, scheme="pairs", simulation={"faults": [fault]}, **NARROW)
    later = [one for one in calibrations(lab, 40) if one.time_s > 0.15]
    wrong = [one for one in later if np.nanmax(phase_errors_deg(one, true_coefficient(lab, one))) > 30]
    assert {one.status for one in wrong} == {"fail"}
