from itertools import islice

import numpy as np
import pytest

from testbed.beams.link_metrics import Streams, received
from testbed.core.arrays import power
from testbed.experiments.papers.raeesi import baseline
from testbed.experiments.papers.raeesi.efficiency import DownlinkGains, blind_weights, with_pilots, without_pilots
from testbed.experiments.papers.raeesi.hardware import ANTENNAS, FrontEnds, Mismatch, scattering, within
from testbed.experiments.papers.raeesi.methods import (
    ARGOS,
    DIAGONAL,
    NEAREST,
    NEIGHBOUR_LS,
    errors,
    round_trip_steps,
    self_calibrated,
)
from testbed.experiments.papers.raeesi.pilots import RoundTrip, soundings, uplinks
from testbed.experiments.papers.raeesi.scores import FigureScores, crossing
from testbed_drivers.sim.world import complex_noise

USERS = 20


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gains_of(precoder, uplink, estimated_uplink, truth, estimate):
    beams = DownlinkGains()
    beams.add(truth.downlink(uplink), blind_weights(estimated_uplink, precoder), estimate)
    return beams.gains()


def test_small_reflections_couple_as_the_s_parameters_do(rng):
    # To first order B_ij is S_ij times the difference of two reflections.
    b = np.array([FrontEnds.drawn(USERS, -200, -40, rng).mismatch.array for _ in range(10)])
    for pairs in (within(1) & ~within(0), ~within(1)):
        assert power(b[:, pairs]).mean() == pytest.approx(2e-4 * power(scattering()[pairs]).mean(), rel=0.1)


def test_the_echo_is_the_papers_with_its_noise():
    truth = FrontEnds.drawn(USERS, -10, -10, np.random.default_rng(1)).mismatch
    uplink, estimate = uplinks(8, USERS, np.random.default_rng(2))
    heard = RoundTrip.through(truth, 8, np.random.default_rng(2))
    q = uplink.conj() @ np.diag(truth.users) @ uplink.swapaxes(1, 2) @ truth.array
    assert power(heard.echo.conj() - q).mean() == pytest.approx((USERS + 1) / 10, rel=0.05)
    assert power(estimate - uplink).mean() == pytest.approx(1 / (USERS + 1), rel=0.03)


def test_a_clean_round_trip_gives_a_sparse_mismatch_back(rng):
    drawn = FrontEnds.drawn(USERS, -15, -10, rng).mismatch
    truth, (uplink, _) = Mismatch(drawn.users, drawn.array * within(1)), uplinks(1, USERS, rng)
    steps = round_trip_steps(RoundTrip(uplink, uplink @ truth.downlink(uplink).conj()), 1)
    found = errors(next(islice(steps, 20, None)), truth)
    assert max(found["array, rescaled"], found["users, rescaled"]) < 1e-9


def test_without_noise_the_error_is_the_coupling_left_out(rng):
    truth, (uplink, _) = FrontEnds.drawn(USERS, -20, -20, rng).mismatch, uplinks(10, USERS, rng)
    steps = round_trip_steps(RoundTrip(uplink, uplink @ truth.downlink(uplink).conj()), 1)
    found = errors(next(islice(steps, 3, None)), truth)
    assert 0 < found["left out"] < found["array, rescaled"] < 1.1 * found["left out"]


@pytest.mark.parametrize("method", [ARGOS, NEIGHBOUR_LS])
def test_self_calibration_finds_the_chains_of_matched_ports(method, rng):
    hardware = FrontEnds.drawn(USERS, -15, -200, rng)
    assert errors(self_calibrated(soundings(hardware, rng), method, USERS), hardware.mismatch)["array, rescaled"] < 1e-4


def test_the_error_counts_the_shared_scalar_and_what_is_left_out():
    truth = Mismatch(np.ones(2), np.array([[3.0, 1], [1, 3]]))
    scaled = errors(Mismatch(truth.users / 2j, truth.array * 2j), truth)
    assert list(scaled.values()) == pytest.approx([5, 1.25, 0, 0, 0])
    assert errors(Mismatch(truth.users, np.eye(2)), truth)["left out"] == pytest.approx(0.1)


def test_the_true_mismatch_lets_zero_forcing_null(rng):
    truth, (uplink, _) = FrontEnds.drawn(USERS, -10, -10, rng).mismatch, uplinks(2, USERS, rng)
    gains = gains_of("zf", uplink, uplink, truth, truth)
    assert np.allclose(gains, gains[0, 0, 0] * np.eye(USERS))


@pytest.mark.parametrize(
    ("precoder", "freedoms", "disturbing"), [("zf", ANTENNAS - USERS, 1 / (USERS + 1)), ("mrt", ANTENNAS, 1)]
)
def test_a_reciprocal_channel_meets_the_closed_forms(precoder, freedoms, disturbing, rng):
    gains = gains_of(precoder, *uplinks(60, USERS, rng), Mismatch.none(USERS), Mismatch.none(USERS))
    # The square of the paper's (37).
    useful = freedoms / (USERS + 1)
    assert np.einsum("cuu->cu", gains).mean() == pytest.approx(useful**0.5, rel=0.01)
    assert without_pilots(gains, 100) == pytest.approx(20 * 0.92 * np.log2(1 + useful / (disturbing + 0.01)), rel=0.01)


def test_users_with_pilots_get_what_the_products_receiver_measures(rng):
    gains = (np.eye(USERS) + complex_noise(rng, (100, USERS, USERS), 0.005)) * np.exp(
        2j * np.pi * rng.random((100, 1, 1))
    )
    streams = Streams.drawn(100, USERS, rng)
    heard = gains @ streams.symbols + complex_noise(rng, streams.symbols.shape, 0.01)
    assert with_pilots(gains, 100, rng) == pytest.approx(0.84 * received(heard, streams).efficiency.sum(), rel=0.03)
    assert without_pilots(gains, 100) < 1


def test_a_method_scores_the_same_whatever_runs_beside_it():
    alone, beside = (baseline.trial(names, USERS, -20, [20], 1, 2) for names in ([NEAREST], [ARGOS, DIAGONAL, NEAREST]))
    assert alone["errors"][NEAREST] == beside["errors"][NEAREST]
    assert alone["efficiency"]["zf"][NEAREST] == beside["efficiency"]["zf"][NEAREST]


def test_a_lead_is_over_the_better_rival_and_must_hold_everywhere():
    def trial(method, zf):
        others = {ARGOS: [1], NEIGHBOUR_LS: [3]}
        return {
            "methods": [method, *others],
            "efficiency": {"zf": {method: [zf]} | others, "mrt": {method: [4]} | others},
        }

    scores = FigureScores([trial(DIAGONAL, 2), trial(NEAREST, 5)], [10, 20], "Users", ["ours", ARGOS, NEIGHBOUR_LS])
    assert scores.lead("ours").tolist() == [-1, 2]
    assert not scores.always_leads("ours", "everywhere").agrees


@pytest.mark.parametrize(
    ("advantage", "expected"), [([-2, -1, 3], 12.5), ([1, -1, 1], 15), ([1, 1, 1], -np.inf), ([1, 1, -1], np.inf)]
)
def test_a_crossing_is_the_last(advantage, expected):
    assert crossing([0, 10, 20], np.array(advantage)) == expected
