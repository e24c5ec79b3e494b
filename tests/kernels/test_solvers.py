"""Each kernel of the estimators against its plain version, on any links and any number of subcarriers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

import testbed
from testbed.core.arrays import divide
from testbed.core.graph import Graph
from testbed.core.link_sums import LinkSums
from testbed.core.links import Links
from testbed.core.radio_graph import RadioGraph
from testbed.estimators.aml import _alternate, aml
from testbed.estimators.averaged_argos import averaged_argos
from testbed.estimators.tls import by_eigenvectors, tls
from testbed.estimators.weights import Weighted
from testbed.kernels import averaging, judging, paths
from testbed.kernels.kalman import radio_steps
from tests.kernels import plain
from tests.support import gaussian, synthetic

seeds = st.integers(0, 10**6)


def random_graph(rng):
    """Connected, and often two groups, whose antennas the factorisation takes in fours."""
    antennas = int(rng.integers(2, 19))
    linked = rng.random((antennas, antennas)) < rng.choice([0, 0.3, 0.8, 1])
    linked[range(antennas - 1), range(1, antennas)] = True
    if rng.random() < 0.4:
        linked = np.add.outer(range(antennas), range(antennas)) % 2 == 1
    return Graph.joining(np.triu(linked, 1))


def random_links(seed, snr_db=30, gaps=False, dtype=complex):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng)
    h, truth = synthetic(graph.antennas, int(rng.integers(1, 50)), int(rng.integers(1, 4)), snr_db, seed)
    measured = np.broadcast_to((graph.numbering() >= 0)[..., None], h.shape) & (rng.random(h.shape) > 0.1 * gaps)
    measured[0, graph.first, graph.second, 0] = measured[0, graph.second, graph.first, 0] = True
    noise_var = 10 ** (-snr_db / 10) * rng.uniform(0.7, 1.4, np.where(rng.random(4) < 0.5, h.shape, 1))
    soundings = testbed.Soundings(
        np.where(measured, h, np.nan).astype(dtype), np.arange(h.shape[3]), noise_var=noise_var
    )
    return Links.from_soundings(soundings), truth


@given(seeds, st.sampled_from([np.complex64, np.complex128]))
def test_sums(seed, dtype):
    links, _ = random_links(seed, gaps=True, dtype=dtype)
    sums, (energy, noise, cross) = LinkSums.from_links(links), plain.sums(links)
    assert_allclose(sums.energy, energy, rtol=1e-5)
    assert_allclose(sums.noise, noise, rtol=1e-5)
    assert_allclose(sums.cross, cross, atol=1e-5 * energy.max())
    assert_allclose(sums.snr + 1, energy.sum(axis=2) / noise.sum(axis=2), rtol=1e-5)
    assert_allclose(sums.scatter, plain.scatter(energy, noise, cross), rtol=1e-3, atol=1e-3)
    assert np.array_equal(sums.measured, np.count_nonzero(energy[0], axis=1))


@given(seeds, st.floats(0, 1))
def test_merging(seed, fade):
    old, new = (LinkSums.from_links(random_links(seed, snr_db, gaps=True)[0]) for snr_db in (20, 30))
    phasor = np.exp(1j * np.arange(len(new.scale)))
    merged = new.plus(old, fade, phasor)
    assert_allclose(merged.energy, new.energy + fade * old.energy, rtol=1e-5)
    assert_allclose(merged.cross, new.cross + fade * old.cross * phasor[:, None], atol=1e-5 * merged.energy.max())
    assert_allclose(merged.scatter, plain.scatter(merged.energy, merged.noise, merged.cross), rtol=1e-3, atol=1e-3)
    assert_allclose(new.change_since(old), np.sum(new.cross * old.cross.conj(), axis=1), rtol=1e-4)


@given(seeds)
def test_the_laplacian_with_weights_of_any_range(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng)
    weight, reference = 10 ** rng.uniform(-1, 9, (len(graph.first), 19)), int(rng.integers(graph.antennas))
    inverse = plain.grounded_inverse(graph, weight, reference, 1e-3)
    assert_allclose(graph.pattern.variance(weight, reference), np.einsum("kaa->ak", inverse), rtol=1e-4)
    sides = rng.random((graph.antennas, 21))
    assert_allclose(graph.pattern.solve(weight[:, 0], sides, reference), inverse[0] @ sides, rtol=1e-4)


@given(seeds)
def test_components(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng)
    present = rng.random(len(graph.first)) < 0.4
    linked = np.append(present, False)[graph.numbering()]
    label, expected = graph.components(present), connected_components(linked)[1]
    assert np.array_equal(label, [np.flatnonzero(expected == part)[0] for part in expected])


@given(seeds, st.booleans())
def test_link_terms(seed, shed):
    links, truth = random_links(seed, gaps=True)
    sums, rng = LinkSums.from_links(links), np.random.default_rng(seed)
    f = (truth * np.exp(0.1j * rng.standard_normal(truth.shape))).astype(np.complex64)
    jitter = 0.01 * rng.integers(2, size=len(sums.scale))
    difference, strength, pull, precision = plain.link_terms(sums, f.astype(complex), jitter, shed)
    weighted = Weighted(sums, jitter, shed)
    gradient, found = weighted.slope(f, np.ones(len(jitter)))
    assert_allclose(found, precision, rtol=1e-3)
    assert_allclose(gradient, sums.graph.total(pull, -pull), atol=1e-3 * abs(pull).max())
    misfit = weighted.misfit(f)
    assert_allclose(misfit.difference, difference.sum(axis=1), rtol=1e-3)
    assert_allclose(misfit.strength, strength.sum(axis=1), rtol=1e-4)
    assert_allclose(misfit.weight, precision.sum(axis=1), rtol=1e-3)
    thermal = plain.link_terms(sums, f.astype(complex))[2]
    assert_allclose(misfit.pull, thermal.sum(axis=1), atol=1e-3 * abs(thermal).max())


@given(seeds, st.sampled_from([0.0, 0.01]))
def test_ml(seed, jitter):
    links, truth = random_links(seed, 40)
    sums = LinkSums.from_links(links)
    found = Weighted(sums, jitter).descend(averaged_argos(sums, 0), 0, 50)
    f, variance = plain.ml(sums, truth, 0, jitter)
    assert np.mean(abs(found.f / f - 1)[1:] ** 2 / variance[1:]) < 0.003
    assert np.median(found.variance[1:] / variance[1:]) == pytest.approx(1, abs=0.02)


@given(seeds, st.integers(0, 2))
def test_averaged_argos(seed, carries):
    sums = LinkSums.from_links(random_links(seed)[0])
    order = np.empty(sums.graph.antennas, dtype=np.int32)
    paths.best_connected_first(*sums.graph.neighbours, sums.two_way_snr, 1, order, np.zeros(len(order)))
    assert sorted(order) == list(range(len(order)))
    assert_allclose(averaged_argos(sums, 1, carries), plain.averaged_argos(sums, order, carries), rtol=1e-4)


@pytest.mark.parametrize("ridges", [(0.0, 0.0), (0.01, 1.0)])
@pytest.mark.parametrize("rounds", [1, 3])
def test_alternating(ridges, rounds):
    h, truth = synthetic(7, 21, rounds, snr_db=15)
    noise_var = np.linspace(0.02, 0.05, 7)[:, None, None]
    sums = LinkSums.from_links(Links.from_soundings(testbed.Soundings(h, np.arange(21), noise_var=noise_var)))
    expected = plain.alternated(sums, truth, *ridges)
    assert_allclose(
        _alternate(sums, averaged_argos(sums, 0), 0, *ridges), expected / expected[0], rtol=0.01
    )  # It stops at a tenth of the noise.
    assert np.array_equal(aml(sums, 0), _alternate(sums, averaged_argos(sums, 0), 0, 0.0, 0.0, accelerated=True))


@given(seeds, st.sampled_from([10, 30]))
def test_tls(seed, snr_db):
    sums = LinkSums.from_links(random_links(seed, snr_db)[0])
    expected, found = by_eigenvectors(sums.graph, sums.energy, sums.cross), tls(sums, 0)
    alike = abs(np.sum(expected.conj() * found, axis=0)) / np.linalg.norm(found, axis=0)
    assert_allclose(alike, 1, atol=1e-6)


@given(seeds)
def test_radios_phase_rotations_are_found_however_large(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng)
    radio = np.arange(graph.antennas) // rng.integers(1, 4)
    phasor = np.exp(2j * np.pi * rng.random(radio.max() + 1))
    change = 10 ** rng.uniform(0, 8, len(graph.first)) * phasor[radio[graph.first]] / phasor[radio[graph.second]]
    found = RadioGraph(graph, radio).phasors(change)
    assert_allclose(found / found[0], phasor / phasor[0], atol=1e-6)


@given(seeds)
def test_leverage(seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng)
    weight = 10 ** rng.uniform(0, 2, (len(graph.first), 1))
    inverse, i, j = plain.grounded_inverse(graph, weight, 0, 1e-3)[0], graph.first, graph.second
    leverage = weight[:, 0] * (inverse[i, i] + inverse[j, j] - 2 * inverse[i, j])
    assert_allclose(graph.pattern.leverage(weight[:, 0], 0), leverage, atol=2e-3)


@given(seeds, st.sampled_from([0, 0.01, 0.1]))
def test_judging(seed, error):
    links, truth = random_links(seed, gaps=True)
    rng = np.random.default_rng(seed)
    sums = LinkSums.from_links(replace(links, noise_span=rng.uniform(1, 5, len(links.noise_span))))
    misfit = Weighted(sums).misfit(truth * np.exp(1j * error * rng.standard_normal((len(truth), 1))))
    heard = rng.random(len(sums.scale)) < 0.8
    assert_allclose(misfit.residual, misfit.difference / misfit.strength)
    assert misfit.variance_inflation() == pytest.approx(plain.variance_inflation(misfit))
    mean, excess = plain.held_out(misfit, sums.graph.pattern.leverage(misfit.weight, 0), heard)
    assert misfit.held_out(0, heard)[0] == (mean and pytest.approx(mean, rel=1e-5))
    assert_allclose(misfit.held_out(0, heard)[1], excess, rtol=1e-5, atol=1e-12)
    squared = np.empty(heard.sum())
    unclosed, errors = judging.unclosed(misfit.pull, misfit.precision, sums.noise_span, heard, squared)
    assert unclosed == pytest.approx(np.sum(abs(misfit.pull) ** 2 / misfit.precision / sums.noise_span))
    assert_allclose(squared, abs(misfit.pull / misfit.precision)[heard] ** 2)
    assert errors == pytest.approx(squared.sum())


@given(seeds)
def test_what_a_merge_changes(seed):
    old, new = (LinkSums.from_links(random_links(seed, snr_db)[0]) for snr_db in (5, 8))
    graph, merged = new.graph, new.plus(old, 0.7, np.exp(0.1j * np.arange(len(new.scale))))
    ends, space, snr = (graph.first, graph.second), np.empty((2, graph.antennas)), merged.two_way_snr
    added, clear = (merged.scatter - 0.7 * old.scatter) / new.subcarriers, snr > 3
    found = averaging.added_misfit(
        *ends, (old.totals, new.totals, merged.totals), 0.7, new.subcarriers, new.noise_span, space
    )
    worst = divide(graph.total(snr * added, snr * added), graph.total(snr, snr)).max()
    assert found == pytest.approx((max(worst, 0), added[clear].sum() / max(clear.sum(), 1), new.rounds[clear].sum()))
    before, after = 10 ** np.random.default_rng(seed).uniform(0, 1.7, (2, len(snr)))
    ratio = (1 + graph.total(before, before)) / (1 + graph.total(after, after))
    change, any_gone = averaging.level_change(*ends, before, after, space)
    assert (change, any_gone) == (pytest.approx(max(*ratio, *1 / ratio)), any(before > 30 * (after + 0.1)))


@given(seeds)
def test_radios_steps_are_against_the_anchors_and_skip_missing_antennas(seed):
    rng = np.random.default_rng(seed)
    radio, phase_shift_rad, step_rad = np.arange(8) // 2, rng.uniform(-1.5, 1.5, 4), np.empty(4)
    before = gaussian(rng, 8, 5).astype(np.complex64)
    after = before * np.exp(1j * phase_shift_rad[radio, None]).astype(np.complex64)
    after[[0, 4, 5], 2] = np.nan
    largest = radio_steps(before, after, radio, 1, np.zeros(4, dtype=complex), step_rad)
    assert_allclose(step_rad, (phase_shift_rad - phase_shift_rad[1]) * [1, np.nan, np.nan, 1], atol=1e-5)
    assert largest == np.nanmax(abs(step_rad))
