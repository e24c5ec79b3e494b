"""The kernels of the receiver against their plain versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from testbed.core.capture import Packed
from testbed.core.grid import Grid
from testbed.core.schedule import Numerology
from testbed.phy.channel_estimator import GAIN, ChannelEstimator, Channels
from testbed.phy.delay_fit import DelayFit, filter_of
from testbed.phy.rx_window import RxWindow
from testbed.phy.spectra import FftWindows, Spectra
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from tests.support import gaussian, python

ODD = {"sample_rate_hz": 21e6, "ofdm": {"fft_size": 250, "subcarriers": 201, "prefix_samples": 30}}


@pytest.mark.parametrize("size", [16, 64, 128, 250, 256, 512, 4096, 8192])
def test_the_fft_is_numpys_and_gives_the_same_bits_from_words_as_from_samples(size):
    packed = Packed.of(gaussian(np.random.default_rng(size), 4, size + 9).astype(np.complex64))
    spectra, channels = Spectra(size), [0, 2, 3]
    windows, too_late = (FftWindows(np.array([(1, n, first) for n in channels]), size) for first in (5, 10))
    of_words, of_samples = np.empty((2, 3, size), dtype=np.complex64)
    spectra.transform([None, packed], windows, of_words)
    spectra.transform([None, packed[:]], windows, of_samples)
    assert_allclose(of_words[:, spectra.place], np.fft.fft(packed[:][channels, 5 : 5 + size]), atol=1e-6 * size**0.5)
    assert np.array_equal(of_words, of_samples)
    with pytest.raises((IndexError, ValueError)):
        spectra.transform([None, packed], too_late, of_words)


@pytest.mark.parametrize("step", [1, 4])
@pytest.mark.parametrize(
    "keys", [{}, ODD, {"scheme": "round-robin"}, {"simulation": {"delay_spread_s": 400e-9}}], ids=str
)
def test_separation(keys, step):
    radios = [{"name": f"r{n}", "driver": "sim", "antennas": count} for n, count in enumerate((6, 2, 1))]
    ((run_config, round_),) = captured_rounds(simulated_lab(radios=radios, **keys), 1)
    schedule, grid = run_config.schedule, Grid(run_config.schedule.numerology, step)
    for turn in schedule.turns[:2]:
        rx_window = RxWindow(schedule, turn, next(iter(schedule.listening_channels(turn))), 40, 0)
        rx_window.acquire(round_.captures)
        expected = rx_window.plain_channels(round_.captures)[..., grid.nodes]
        rows = np.arange(expected[..., 0].size).reshape(expected.shape[:2])
        found = Channels.empty(rows.size, grid, all_heard=True)
        assert ChannelEstimator([rx_window], [rows], grid).separate(round_.captures, found) == []
        assert_allclose(found.h[rows] / GAIN, expected, atol=2e-5 * abs(expected).max())

        subcombs = rx_window._subcombs(round_.captures)
        fits = {c: DelayFit(rx_window.combs[c], subcombs[c], window) for c, window in rx_window.windows.items()}
        typical = np.median([fit.residual / fit.spare_samples for fit in fits.values()], axis=0)
        variance = {}
        for c, fit in fits.items():
            comb, window = rx_window.combs[c], rx_window.windows[c]
            gains = filter_of(comb, window.width, window.noise_ratio)
            noise = (fit.residual + 16 * typical) / (fit.spare_samples + 16)
            signal = np.maximum((abs(subcombs[c]) ** 2).sum(axis=(1, 2)) / comb.valid.sum() - noise, 0)
            variance[c] = np.outer(noise, gains.noise_gain) + np.outer(signal, gains.bias_gain)
        expected_var = np.stack([variance[port.comb] for port in turn.ports], axis=1)[..., grid.nodes]
        assert_allclose(found.noise_var[rows] / GAIN**2, expected_var, rtol=2e-3)


OTHER_REGISTERS = """
import numba
from testbed.kernels.backend import simd
from testbed.kernels import pilots
from testbed.kernels.backend import compiler
from tests.kernels import test_pilots
other = {2: 4, 4: 2}[numba.njit(lambda: simd.sums_at_once())()]
pilots.sums_at_once = compiler.part(lambda: other)
test_pilots.test_separation({}, 4)
test_pilots.test_separation(test_pilots.ODD, 1)
"""


@pytest.mark.thorough
def test_separation_as_it_is_compiled_for_the_other_kind_of_processor(tmp_path, monkeypatch):
    # The usual cache would hand back this processor's kernels, or keep the other's.
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    python(OTHER_REGISTERS)


@given(st.sampled_from([1, 2, 3, 4, 6, 8, 12, 16]), st.integers(0, 40), st.floats(-0.39, 0.39))
def test_filling_in_keeps_any_delay_that_the_grid_allows_and_a_ripple(step, more, cycles):
    grid = Grid(Numerology(sample_rate_hz=1.0, fft_size=2048, subcarriers=48 * step + more, prefix_samples=1), step)
    nodes = np.arange(grid.numerology.subcarriers) / step
    f = np.exp(2j * np.pi * cycles * nodes) * np.array([[1], [2j], [np.nan]]) * (1 + 0.02 * np.exp(0.4j * nodes))
    relative_std = np.array([[0], [0.01], [np.nan]]) * (1 + nodes / 100)
    coefficient, std = grid.filled(f[:, grid.nodes], relative_std[:, grid.nodes])
    assert_allclose(coefficient, f, rtol=4e-4)
    assert_allclose(std, abs(f) * relative_std, rtol=0.01)


@given(st.floats(-12, 3), st.integers(0, 99))
def test_packing_keeps_a_converters_samples_and_rounds_others_far_under_their_peak(exponent, seed):
    samples = (gaussian(np.random.default_rng(seed), 3, 50) * 10**exponent).astype(np.complex64)
    packed = Packed.of(samples)
    assert abs(packed[:] - samples).max() <= 10 ** (-87 / 20) * max(packed.peaks)
    assert np.array_equal(Packed.of(packed[:])[:], packed[:])
    assert packed.peaks == tuple(abs(packed[:].view(np.float32)).max(axis=1))
    assert np.array_equal(packed[[0, 2], 5:9], packed[:][[0, 2], 5:9])
    samples[1, 7] = np.nan
    assert Packed.of(samples) is None
