"""Frequency offsets that are real and that only seem so, and bursts that lack an edge."""

from dataclasses import replace

import numpy as np
import pytest

from testbed.calibrate.pipeline import Pipeline
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from testbed.simulation.truth import phase_errors_deg, true_coefficient
from tests.support import NARROW, codes, thorough


def lab_of(scheme, radios=4, each=2, offset_hz=0, keys=None, **simulation):
    faults = [{"kind": "unlocked-reference", "at": "ru2", "offset_hz": offset_hz}] if offset_hz else []
    return simulated_lab(
        radios, each, scheme=scheme, simulation=simulation | {"faults": faults}, **NARROW, **keys or {}
    )


def results(lab, indices, change=lambda run_config, round_: round_):
    """The calibration, the receiver's output and the largest true error of each of these rounds."""
    played = list(captured_rounds(lab, max(indices) + 1))
    pipeline = Pipeline(played[0][0])
    for index in indices:
        estimate = pipeline.begin(round_ := change(*played[index]))
        calibration = pipeline.finish(round_, estimate)
        errors_deg = phase_errors_deg(calibration, true_coefficient(lab, calibration))
        yield calibration, estimate.received, np.nanmax(errors_deg, initial=0)


@pytest.mark.parametrize(("effect", "most_deg"), [({"settling_s": 4.5e-6}, 1), ({"phase_noise_deg": 1}, 3.5)], ids=str)
@pytest.mark.parametrize("scheme", ["round-robin", "grouped", thorough("avalanche")])
def test_settling_and_phase_noise_are_not_taken_for_an_offset(scheme, effect, most_deg):
    for calibration, received, error_deg in results(lab_of(scheme, **effect), range(3)):
        assert received.offsets_hz is None
        assert received.offset_std_rad is None or received.offset_std_rad.max() < np.radians(1)
        assert scheme == "avalanche" or (calibration.findings, error_deg < most_deg) == ((), True)


@pytest.mark.parametrize("indices", [(0, 3, 4), thorough((0, 1, 2))], ids=str)
@pytest.mark.parametrize("scheme", ["round-robin", "grouped"])
def test_a_real_offset_is_in_the_error_bars_until_a_second_round_confirms_it(scheme, indices):
    (first, unsure, _), *later = results(lab_of(scheme, offset_hz=1000, hardware="b210"), indices)
    assert (unsure.offsets_hz, "inaccurate" in codes(first.findings)) == (None, True)
    for calibration, received, error_deg in later:
        assert codes(calibration.findings)["unlocked-reference"] == ("ru2.0", "ru2.1")
        assert np.ptp(received.offsets_hz[0]) == pytest.approx(1000, abs=150)
        assert error_deg < 2.5


def test_an_offset_under_the_phase_noise_of_one_round_is_confirmed_by_several():
    rounds = list(results(lab_of("round-robin", offset_hz=130, hardware="b210"), range(6)))
    assert all(calibration.status != "pass" for calibration, _, _ in rounds)
    assert codes(rounds[-1][0].findings)["unlocked-reference"] == ("ru2.0", "ru2.1")


def test_superposed_pilots_keep_a_real_offset_in_their_error_bars():
    ((calibration, received, _),) = results(lab_of("avalanche", 3, offset_hz=500, hardware="b210"), [0])
    assert (calibration.status, received.offset_std_rad.min() > np.radians(10)) == ("fail", True)


@pytest.mark.parametrize(
    ("scheme", "radios", "each", "offset_hz"),
    [
        ("grouped", 2, 2, 30e3),
        ("grouped", 2, 1, -29e3),
        ("round-robin", 3, 1, 100e3),
        thorough("grouped", 4, 2, -60e3),
        thorough("avalanche", 3, 2, 30e3),
    ],
)
def test_an_offset_of_whole_subcarriers_fails_and_is_named(scheme, radios, each, offset_hz):
    for calibration, received, _ in results(lab_of(scheme, radios, each, offset_hz), range(2)):
        assert (calibration.status, "ru2.0" in codes(calibration.findings)["unlocked-reference"]) == ("fail", True)
        assert received.offsets_hz[0, 1] - received.offsets_hz[0, 0] == pytest.approx(offset_hz, abs=500)


@pytest.mark.parametrize("cut_samples", [40, 64, thorough(58), thorough(70), thorough(100)])
@pytest.mark.parametrize("edge", ["end", "start"])
def test_a_burst_that_lacks_an_edge_keeps_its_cyclic_shifts(edge, cut_samples):
    def cut(run_config, round_):
        """Every burst loses its end, or those that one radio hears lose their start. The span is 64 samples."""
        schedule, captures = run_config.schedule, [np.array(one[:, :]) for one in round_.captures]
        rng = np.random.default_rng(0)
        for turn in schedule.turns:
            for radio in schedule.listening_channels(turn):
                first = turn.burst.start - schedule.captures[radio].start
                first += turn.burst.count - cut_samples if edge == "end" else 0
                if edge == "end" or radio == 1:
                    part = captures[radio][:, first : first + cut_samples]
                    part[:] = 0.03 * part.std() * rng.standard_normal(part.shape)
        return replace(round_, captures=tuple(captures))

    lab = lab_of("grouped", keys={"guard_symbols": 1}, latency_s=0)
    ((calibration, received, error_deg),) = results(lab, [0], cut)
    assert np.abs(received.delay_s).max() * NARROW["sample_rate_hz"] < 16
    assert (calibration.status, error_deg < 1.5) == ("pass", True)
