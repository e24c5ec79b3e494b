import io
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

from testbed.phy.low_papr import low_papr_sequence
from testbed.phy.ofdm import demodulate, modulate
from testbed.phy.pilots import cars_burst, pilot_grid
from testbed.plan.numerology import nr_numerology
from testbed.plan.planner import plan
from testbed.simulation.labs import simulated_lab


def vectors(path):
    with zipfile.ZipFile(path) as archive:
        return [loadmat(io.BytesIO(archive.read(name)), squeeze_me=True) for name in archive.namelist()]


def test_sequences_match_the_5g_toolbox(public_data):
    cases = vectors(public_data / "nr-vectors" / "zip_testvectors_lowPAPR_0.zip")
    assert len(cases) == 10
    for case in cases:
        ours = low_papr_sequence(int(case["Msc"]), int(case["u"]), int(case["v"]), float(case["alpha"]))
        np.testing.assert_allclose(ours, case["seq"], atol=1e-9)


def test_ofdm_matches_the_5g_toolbox(public_data):
    (case,) = vectors(public_data / "nr-vectors" / "zip_testvectors_nr_lowphy_4.zip")
    numerology = nr_numerology(float(case["SampleRate"]), 15e3, 216)
    grid = case["fd_slot_data"].reshape(28, -1)
    ours = modulate(grid, numerology, carrier_hz=case["CarrierFrequency"])
    np.testing.assert_allclose(ours, case["waveform"], atol=1e-8)
    for symbol in (0, 7, 27):
        body = numerology.symbol_start(symbol) + numerology.prefix(symbol)
        compensation = np.exp(2j * np.pi * case["CarrierFrequency"] * body / numerology.sample_rate_hz)
        heard = demodulate(case["waveform"], numerology, body - 100, body) * compensation
        np.testing.assert_allclose(heard, grid[symbol], atol=1e-6)


@given(st.integers(1, 60), st.integers(0, 29))
def test_every_sequence_has_unit_modulus_and_low_peaks(sixes, group):
    sequence = low_papr_sequence(6 * sixes, group)
    waveform = np.abs(np.fft.ifft(sequence, 8 * len(sequence))) ** 2
    np.testing.assert_allclose(np.abs(sequence), 1)
    assert 10 * np.log10(waveform.max() / waveform.mean()) < 7


@pytest.mark.parametrize(("spacing_khz", "advance_us"), [(15, 13), (30, 13), (60, 13), (120, 7)])
def test_an_early_fixed_window_decodes_cars_whole(spacing_khz, advance_us):
    rate_hz = 1024 * spacing_khz * 1e3
    ofdm = {"subcarrier_spacing_hz": spacing_khz * 1e3, "resource_blocks": 51}
    # Round robin also puts bursts across the long prefix of each half millisecond.
    for scheme in ("grouped", "round-robin"):
        schedule = plan(simulated_lab(sample_rate_hz=rate_hz, ofdm=ofdm, scheme=scheme))
        numerology = schedule.numerology
        for turn in schedule.turns:
            port = turn.ports[-1]
            grid = pilot_grid(numerology, turn, port.comb, port.shift)
            assert turn.burst.count - 1024 - turn.window_sample == round(advance_us * 1e-6 * rate_hz)
            window = (numerology, turn.window_sample, numerology.prefix(turn.symbol))
            burst = cars_burst(numerology, turn, port.comb, port.shift)
            np.testing.assert_allclose(demodulate(burst, *window), grid, atol=1e-8)
            assert np.mean(np.abs(burst[-1024:]) ** 2) == pytest.approx(1)
    plain_repeat = modulate(np.stack([grid, grid]), numerology, turn.symbol)
    assert np.abs(demodulate(plain_repeat, *window) - grid).max() > 0.1 * np.abs(grid).max()


def test_the_32_pilots_of_a_group_are_orthogonal():
    schedule = plan(simulated_lab(16, 4, ofdm={"subcarrier_spacing_hz": 30e3, "resource_blocks": 48}))
    turn = schedule.turns[0]
    grids = np.array([pilot_grid(schedule.numerology, turn, port.comb, port.shift) for port in turn.ports])
    np.testing.assert_allclose(grids @ grids.conj().T / 1024**2, np.eye(32), atol=1e-12)
