"""Faults that the simulator causes, from time-domain IQ to the findings."""

from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.config.lab_file import parse_lab
from testbed.core.finding import Finding
from testbed.core.finding_kinds import category_of
from testbed.core.run_stats import RunStats
from testbed.experiments.faults import BASIC_KINDS, TRANSCEIVER_KINDS, outcome, random_lab
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import calibrations
from testbed.simulation.truth import phase_errors_deg, true_coefficient
from testbed_drivers.sim.config import FAULT_SIZES
from tests.support import NARROW, SMALL_LAB, codes, thorough

FIRST_RADIO = ("ru1.0", "ru1.1")


def faulty(*faults, **keys):
    return simulated_lab(6, 2, simulation={"faults": faults}, **NARROW, **keys)


@pytest.mark.parametrize(
    ("kind", "at", "left_out"),
    [
        ("dead-transmitter", ("ru1.0",), True),
        ("dead-receiver", ("ru1.0",), True),
        ("swapped-cables", FIRST_RADIO, True),
        ("clipping", ("ru1.0",), False),
        ("low-snr", ("ru1.0",), False),
        ("interference", ("ru1.0",), False),
        ("timing", FIRST_RADIO, True),
        ("unlocked-reference", FIRST_RADIO, True),
        ("disconnected", ("ru1.0", "ru2.0"), True),
        ("not-reciprocal", ("ru1.0",), True),
    ],
)
def test_a_fault_that_befalls_the_reference_is_named_and_the_rest_stay_calibrated(kind, at, left_out):
    lab = faulty({"kind": kind, "at": at, "from_s": 0.015})
    _, before, *_, after = calibrations(lab, 6)
    assert before.findings == ()
    assert codes(one for one in after.findings if category_of(one) == "fault") == {kind: at}
    errors_deg, broken = phase_errors_deg(after, true_coefficient(lab, after)), np.isin(lab.antenna_names, at)
    assert (after.status, errors_deg[~broken].max() < 5) == ("warn", True)
    assert not left_out or (np.isnan(errors_deg[broken]).all() and not after.apply(after.std + 1)[broken].any())


def test_a_phase_jump_that_is_long_past_is_still_told_at_the_end_of_the_run():
    result = outcome(faulty({"kind": "phase-jump", "at": "ru3", "from_s": 0.085}))
    assert result.named == {("phase-jump", "ru3.0"), ("phase-jump", "ru3.1")}
    assert "In 1 of 14 rounds, last in round 9" in result.findings[0].message


def test_with_two_radios_either_may_be_the_unlocked_one():
    lab = simulated_lab(2, 2, simulation={"faults": [{"kind": "unlocked-reference", "at": "ru2"}]}, **NARROW)
    *_, calibration = calibrations(lab, 3)
    assert codes(calibration.findings)["unlocked-reference"] == lab.antenna_names


@pytest.mark.parametrize(("seed", "faults"), [(0, 0), (1, 0), (2, 2), (3, 3), (11, 3), thorough(20064, 1)])
def test_the_campaign(seed, faults):
    result = outcome(random_lab(seed, faults))
    assert (result.named, bool(result.findings), result.worst_pass < 1) == (result.caused, bool(faults), True)


@pytest.mark.parametrize(
    ("seed", "faults"),
    [
        pytest.param(230031, 3, id="the reference jumps beside a faint radio"),
        pytest.param(230296, 1, id="an amplifier clips in noise"),
        pytest.param(230082, 2, id="an amplifier clips beside an interfering tone"),
        pytest.param(250454, 2, id="a radio jumps before its model can judge"),
        pytest.param(240396, 1, id="a clipping receiver is no leakage"),
        pytest.param(330116, 1, id="an antenna that fades in mid-round has not stepped"),
    ],
)
def test_faults_that_mimic_or_hide_others(seed, faults):
    result = outcome(random_lab(seed, faults, BASIC_KINDS + TRANSCEIVER_KINDS))
    assert result.named == result.caused


def test_what_a_fault_looked_like_in_the_round_that_it_began_is_not_told():
    def told(*rounds):
        run_stats = RunStats()
        for index, found in enumerate(rounds):
            run_stats.add(index, (), "warn", None, tuple(Finding(code, "warn", ("a",), "") for code in found))
        return [finding.code for finding in run_stats.findings()]

    assert told(["interference"], ["timing"], []) == ["timing"]
    assert told(["interference"], [], ["timing"], []) == ["interference", "timing"]
    assert told(*[["not-reciprocal"]] * 3, ["unlocked-reference"], []) == ["unlocked-reference"]
    assert told(*[["not-reciprocal"]] * 4, ["unlocked-reference"], []) == ["not-reciprocal", "unlocked-reference"]
    assert told(["clipping"], ["clipping", "interference"], ["clipping"]) == ["interference"]
    assert told(["phase-jump"], ["unlocked-reference"], []) == ["unlocked-reference"]
    assert told(["phase-jump"], [], ["unlocked-reference"], []) == ["phase-jump", "unlocked-reference"]


def test_links_that_are_all_not_reciprocal_are_not_taken_for_swapped_cables():
    simulation = {"seed": 2, "faults": [{"kind": "not-reciprocal", "at": ["ru1", "ru2"]}]}
    *_, calibration = calibrations(simulated_lab(2, 2, scheme="round-robin", simulation=simulation, **NARROW), 2)
    assert codes(calibration.findings).keys() & {"not-reciprocal", "swapped-cables"} == {"not-reciprocal"}


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("{kind: dead-reciever, at: a.0}", "Did you mean 'dead-receiver'"),
        ("{kind: clipping, at: a.7}", "No radio or antenna is named 'a.7'"),
        ("{kind: clipping, at: a, late_s: 1 us}", "has no late_s"),
        ("{kind: swapped-cables, at: [a.0]}", "Name two antennas"),
        ("{kind: swapped-cables, at: [a.0, a.0]}", "Name two antennas"),
        ("{kind: phase-jump, at: a}", "Add from_s"),
    ],
)
def test_a_fault_that_cannot_be_is_refused_with_its_line(fault, reason):
    lab_file = parse_lab(f"{SMALL_LAB}  faults:\n    - {fault}\n", Path("lab.yaml"))
    with pytest.raises(testbed.InputError, match=rf"lab.yaml:15: .*{reason}"), lab_file.locating():
        lab_file.lab.check()


def test_a_jump_in_the_middle_of_a_long_round_is_a_jump_and_nothing_else():
    result = outcome(random_lab(10389, 1))
    assert ({code for code, _ in result.caused}, result.named) == ({"phase-jump"}, result.caused)


def test_a_clock_that_slips_after_its_radio_has_sent_gives_no_wrong_pass():
    result = outcome(random_lab(20028, 1))
    assert ({code for code, _ in result.named}, result.worst_pass < 1) == ({"timing"}, True)


def test_a_small_jump_is_told_although_another_antenna_is_dead():
    jump = {"kind": "phase-jump", "at": "ru3", "from_s": 0.085, "phase_deg": 20}
    faults = [{"kind": "dead-receiver", "at": "ru5.1"}, jump]
    *_, last = calibrations(simulated_lab(6, 2, simulation={"faults": faults, "drift_deg": 1}, **NARROW), 10)
    assert codes(last.findings) == {"dead-receiver": ("ru5.1",), "phase-jump": ("ru3.0", "ru3.1")}


def test_a_fault_that_passed_is_told_although_it_lasts_on_another_antenna():
    run_stats = RunStats()
    for index, names in enumerate([("a", "b"), ("a", "b"), ("a",)]):
        run_stats.add(index, (), "warn", -30.0, (Finding("clipping", "warn", names, ""),))
    assert codes(run_stats.findings()) == {"clipping": ("b",)}


def test_the_campaign_draws_a_transceivers_faults_only_when_asked():
    def drawn(*kinds):
        labs = [random_lab(seed, 3, *kinds) for seed in range(40)]
        for lab in labs:
            lab.check()
        return {fault.kind for lab in labs for fault in lab.simulation.faults}

    assert (drawn(), drawn(TRANSCEIVER_KINDS)) == (set(BASIC_KINDS), set(TRANSCEIVER_KINDS))
    assert {*BASIC_KINDS, *TRANSCEIVER_KINDS} == set(FAULT_SIZES)
