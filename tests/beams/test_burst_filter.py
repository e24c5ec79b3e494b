"""The filter that applies weights on the subcarriers to any waveform."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.beams.burst_filter import filtered, share_outside_band, spread_samples
from testbed.core.schedule import Numerology
from tests.support import gaussian

GRID = Numerology(sample_rate_hz=1e6, fft_size=256, subcarriers=192, prefix_samples=18)


@st.composite
def numerologies(draw):
    size = draw(st.integers(8, 300))
    return Numerology(sample_rate_hz=1e6, fft_size=size, subcarriers=draw(st.integers(2, size)), prefix_samples=0)


@settings(max_examples=40)
@given(numerologies(), st.integers(1, 4000), st.booleans())
def test_it_is_exact_on_the_subcarriers_for_any_length_and_fft_size(grid, count, own_streams):
    rng = np.random.default_rng(count)
    iq = gaussian(rng, 2, count).astype(np.complex64)
    response = gaussian(rng, *((2,) if own_streams else (3, 2)), grid.subcarriers)
    sent, spread = filtered(iq, response, grid), spread_samples(grid)
    assert sent.shape == (len(response), count + 2 * spread)

    def spectrum(samples, first):
        return samples @ np.exp(-2j * np.pi * np.outer(first + np.arange(samples.shape[1]), grid.bins) / grid.fft_size)

    wanted = response * spectrum(iq, 0)
    wanted = wanted if own_streams else wanted.sum(axis=1)
    np.testing.assert_allclose(spectrum(sent, -spread), wanted, atol=1e-4 * np.sqrt(count))


@settings(max_examples=25)
@given(numerologies(), st.integers(1, 4000), st.integers(0, 3000))
def test_it_is_linear_and_time_invariant(grid, count, delay):
    rng = np.random.default_rng(delay)
    (one, other), response = gaussian(rng, 2, 2, count).astype(np.complex64), gaussian(rng, 2, 2, grid.subcarriers)
    together = filtered(np.pad(one + 2j * other, ((0, 0), (delay, 0))), response, grid)
    apart = filtered(one, response, grid) + 2j * filtered(other, response, grid)
    np.testing.assert_allclose(together, np.pad(apart, ((0, 0), (delay, 0))), atol=1e-3)


@pytest.mark.parametrize("advance", [-40.0, 0.0, 11.5, 100.3, 127.0, 150.0])
@pytest.mark.parametrize("subcarrier", [-95.5, 0.5, 40.3])
def test_between_subcarriers_it_follows_weights_that_undo_a_latency(advance, subcarrier):
    def response(bins):
        return np.exp(2j * np.pi * np.multiply.outer(advance + np.array([[-3.4], [0], [4.2]]), bins) / GRID.fft_size)

    iq = np.exp(2j * np.pi * subcarrier / GRID.fft_size * np.arange(1000, dtype=float))[None].astype(np.complex64)
    sent = filtered(iq, response(GRID.bins), GRID)[:, spread_samples(GRID) + 500]
    np.testing.assert_allclose(sent, response(subcarrier)[:, 0] * iq[0, 500], atol=0.01)


def test_the_share_outside_the_band_is_that_of_the_energy():
    inside, outside = np.exp(2j * np.pi * np.outer([20, 120], np.arange(2048)) / GRID.fft_size)
    iq = np.array([inside, 3 * inside + outside, outside, 0 * inside], dtype=np.complex64)
    np.testing.assert_allclose(share_outside_band(iq, GRID), [0, 0.1, 1, 0], atol=1e-5)
