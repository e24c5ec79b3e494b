"""Faults that deform the pilots are named at their antenna, in the round in which they begin."""

from dataclasses import replace

import numpy as np
import pytest

from testbed.calibrate.pipeline import Pipeline
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations, captured_rounds
from testbed.simulation.truth import phase_errors_deg, true_coefficient
from tests.support import NARROW, codes, thorough


@pytest.mark.parametrize(
    ("fault", "left_out"),
    [
        ({"kind": "swapped-iq"}, True),
        ({"kind": "tx-clipping", "level_db": -10}, True),
        ({"kind": "late-transmitter", "late_s": 35e-6}, True),
        ({"kind": "late-transmitter", "late_s": 15e-6, "from_s": 0}, False),
        ({"kind": "late-multipath", "late_s": 10e-6}, None),
        thorough({"kind": "late-multipath", "late_s": 14e-6, "level_db": -5}, None),
    ],
)
@pytest.mark.parametrize("scheme", ["grouped", thorough("round-robin")])
def test_the_fault_is_named_and_is_not_interference(fault, left_out, scheme):
    faults = [{"at": "ru2.1", "from_s": 0.009} | fault]
    lab = simulated_lab(4, 2, scheme=scheme, simulation={"faults": faults}, **NARROW)
    _, calibration = calibrations(lab, 2)
    found = codes(calibration.findings)
    assert (found[fault["kind"]], "interference" in found, calibration.status) == (("ru2.1",), False, "warn")
    errors_deg = phase_errors_deg(calibration, true_coefficient(lab, calibration))
    assert np.nanmax(errors_deg) < 5
    # An echo leaves its antenna out only if the fit then finds its links not reciprocal.
    assert left_out is None or np.isnan(errors_deg[3]) == left_out


def test_a_transmitter_with_swapped_i_and_q():
    ((run_config, round_),) = captured_rounds(simulated_lab(4, 2, scheme="round-robin", **NARROW), 1)
    schedule, captures = run_config.schedule, [one.copy() for one in round_.captures]
    (burst,) = (turn.burst for turn in schedule.turns_sent_by[3])
    for capture, span in zip(captures, schedule.captures, strict=True):
        during = np.s_[:, max(burst.start - span.start, 0) : max(burst.stop - span.start, 0)]
        capture[during] = 1j * capture[during].conj()
    calibration = Pipeline(run_config).process(replace(round_, captures=tuple(captures)))
    assert codes(calibration.findings) == {"swapped-iq": ("ru2.1",)}


def test_a_radio_with_swapped_i_and_q_gets_no_sender_blamed():
    faults = [{"kind": "swapped-iq", "at": "ru3", "from_s": 0.011}]
    *_, calibration = calibrations(simulated_lab(4, 2, period_s=2.5e-3, simulation={"faults": faults}, **NARROW), 6)
    assert codes(calibration.findings) == {"swapped-iq": ("ru3.0", "ru3.1")}


def test_interference_beside_swapped_i_and_q_is_still_named():
    faults = [{"kind": "swapped-iq", "at": "ru2.1"}, {"kind": "interference", "at": "ru3.0"}]
    (calibration,) = calibrations(simulated_lab(6, 2, simulation={"faults": faults}, **NARROW), 1)
    assert codes(calibration.findings) == {"swapped-iq": ("ru2.1",), "interference": ("ru3.0",)}


@pytest.mark.parametrize(
    ("fault", "keys"),
    [
        # It aliases into the delay window of another cyclic shift, and leaves no residual.
        ({"kind": "late-multipath", "late_s": 1 / 30e3 / 4}, {}),
        ({"kind": "swapped-iq"}, {"scheme": "simultaneous", "groups": 5}),
        ({"kind": "dead-transmitter"}, {}),
    ],
)
def test_a_fault_that_resembles_another_has_its_own_name(fault, keys):
    *_, calibration = calibrations(
        simulated_lab(4, 2, simulation={"faults": [fault | {"at": "ru2.1"}]}, **NARROW | keys), 2
    )
    found = codes(calibration.findings)
    assert found[fault["kind"]] == ("ru2.1",)
    assert not found.keys() & {"late-multipath", "swapped-iq", "interference"} - {fault["kind"]}


def test_the_end_of_the_burst_before_is_no_echo():
    simulation = {"snr_db": 40, "latency_s": 16e-6, "skew_s": 3e-7, "chain_delay_s": 5e-8}
    for seed in range(6):
        (calibration,) = calibrations(simulated_lab(3, 2, simulation=simulation | {"seed": seed}, **NARROW), 1)
        assert calibration.findings == ()
