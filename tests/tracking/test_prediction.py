"""The phase models' predictions: the long linear predictor, and pauses in the rounds."""

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.core.phase_model import PhaseModel, predicted
from testbed.experiments.bench.tracking import beacon_phase_rad, trace_errors_deg
from testbed.tracking.phase_filter import PhaseFilters

PERIOD_S = 0.01


def followed(phase_rad, rounds=None):
    """The filters after these rounds of the trace, and the jumps that they reported."""
    rounds = np.arange(len(phase_rad)) if rounds is None else np.array(rounds)
    filters, steps_rad = PhaseFilters(1, PERIOD_S), np.diff(phase_rad[rounds], prepend=phase_rad[rounds[0]])
    wrapped_rad = np.angle(np.exp(1j * steps_rad))
    jumps = [
        filters.add(n * PERIOD_S, np.array([step]), np.array([1e-6]))[0]
        for n, step in zip(rounds, wrapped_rad, strict=True)
    ]
    return filters, np.count_nonzero(jumps)


def model_of(filters):
    return filters.phase_models()[0][0]


def with_lines(rounds, seed=0):
    """A random walk and three narrow lines, which no model of four states holds."""
    time_s = PERIOD_S * np.arange(rounds)
    lines = sum(0.05 * np.sin(2 * np.pi * hertz * time_s) for hertz in (3.1, 7.3, 17.0))
    return lines + 0.005 * np.random.default_rng(seed).standard_normal(rounds).cumsum()


@given(st.floats(1, 500), st.sampled_from([0.05, 0.7, 3.0]), st.booleans(), st.floats(-0.1, 0.1))
def test_a_prediction_is_that_of_the_models_matrices(pace, damping, integrated, age_s):
    rng = np.random.default_rng(0)
    root, state = rng.standard_normal((4, 4)), rng.standard_normal(4)
    covariance = root @ root.T
    held = {"state": tuple(state), "covariance": tuple(covariance[np.triu_indices(4)])}
    model = PhaseModel(
        pace_rad_s=pace, damping=damping, integrated=integrated, spring_var=2, walk_var_s=3, measured_var=0, **held
    )
    (carry, added), seen = model._carried(age_s), model._seen
    wanted = seen @ carry @ state, seen @ (carry @ covariance @ carry.T + added) @ seen
    np.testing.assert_allclose(predicted([None, model], np.array([age_s]))[:, :, 0].T, [(0, 0), wanted], atol=1e-9)


def test_a_measured_drift_is_predicted_as_well_as_by_a_linear_predictor_fitted_to_its_past(public_data):
    phase_rad = beacon_phase_rad(public_data / "gpsdo-drift/phase_2019-11-10.f32x2")[:12_000]
    linear_deg, tracker_deg = trace_errors_deg(phase_rad, PERIOD_S, (1, 2, 5, 10))
    assert (tracker_deg < 1.03 * linear_deg).all(), tracker_deg / linear_deg


def test_the_linear_predictor_follows_lines_and_survives_storing_and_a_lost_round():
    phase_rad, ages_s = with_lines(2010), PERIOD_S * np.arange(1, 11)
    model = model_of(followed(phase_rad, [n for n in range(2000) if n != 1960])[0])
    stored = msgspec.json.decode(msgspec.json.encode(model), type=PhaseModel)
    kalman = msgspec.structs.replace(model, correction_rad=())
    errors = predicted([stored, kalman], ages_s)[0] - (phase_rad[2000:] - phase_rad[1999])
    assert np.linalg.norm(errors[0]) < np.linalg.norm(errors[1]) / 2


def test_the_linear_predictor_is_not_used_where_it_is_no_better_or_just_after_a_jump():
    walk_rad = 0.01 * np.random.default_rng(1).standard_normal(2000).cumsum()
    assert model_of(followed(walk_rad)[0]).correction_rad == ()
    filters, jumps = followed(with_lines(2000) + 2.0 * (np.arange(2000) >= 1990))
    assert (jumps, model_of(filters).correction_rad) == (1, ())


@pytest.mark.parametrize("pause_rounds", range(30, 130, 11))
def test_a_pause_after_the_first_rounds_keeps_the_frequency_offset_and_voids_the_uplink(pause_rounds):
    rounds = [*range(4), *range(pause_rounds, pause_rounds + 3)]
    phase_rad = 1.5 * np.arange(200) + 0.3 * np.sin(0.2 * np.arange(200))
    filters, jumps = followed(phase_rad, rounds)
    change_rad = predicted([model := model_of(filters)], np.array([PERIOD_S]))[0, 0, 0]
    assert (jumps, model.since_s) == (0, pytest.approx(pause_rounds * PERIOD_S))
    assert change_rad == pytest.approx(np.diff(phase_rad)[rounds[-1]], abs=0.1)
