"""What `testbed.Array` puts on the simulated air, scored against the simulator's truth."""

from contextlib import contextmanager

import numpy as np
import pytest

import testbed
from testbed.core import phase_history
from testbed_drivers.radio import PILOT_RMS
from tests.support import codes, thorough
from tools.live_array import (
    FFT_SIZE,
    LEVEL,
    RATE_HZ,
    Ofdm,
    Truth,
    efficiencies,
    lab_keys,
    null_db,
    on_air,
    phase_errors,
    probe,
    radios,
    sleep_until,
    tone,
    with_offsets,
    zero_forcing,
)

SMALL = {"radios": radios(3, 2), "users": radios(2, 1, "ue")}
TEN_MS = {"period_s": 0.01, "lead_s": 0.01}
# Radios some hertz apart, so that nulls last only if both times are corrected for.
APART = {"snr_db": 40, "drift_deg": 0, "frequency_offset_hz": 10}
OFDM = 2 * Ofdm(symbols=6).samples(1)


@contextmanager
def opened(seed=1, simulation=None, **changes):
    keys = lab_keys(**SMALL | changes, simulation=APART | (simulation or {}))
    with testbed.Array(seed=seed, **keys) as array:
        yield array, Truth(seed, keys)


def null_of(array, h, iq=OFDM, **options):
    """The burst that steers `iq` at user 0, and its null at the others."""
    burst = array.transmit(iq, zero_forcing(h)[:, :1], **options)
    return burst, null_db(burst.heard, iq.shape[1])


def outcome(array, truth, uplink_s):
    """The status and real phase error of a burst; `refused` if nothing was sent."""
    try:
        burst, real_deg = probe(array, truth, uplink_s)
    except testbed.TestbedError as error:
        if "Nothing was sent" not in str(error):
            raise
        return "refused", 0.0
    return (burst.status, real_deg) if burst.sent else ("refused", 0.0)


def test_an_old_uplink_gives_nearly_the_spectral_efficiency_of_the_true_downlink():
    found = efficiencies(2, 2)
    assert found["Array.transmit"] > 0.95 * found["true downlink"] > 30
    assert max(found["at(now)"], found["calibration held"]) < 0.95 * found["true downlink"]


@pytest.mark.parametrize("changes", [{"period_s": 0.05, "lead_s": 0.05}, thorough({})], ids=str)
def test_radios_20_hz_apart_keep_their_nulls_and_their_focus_for_a_second(changes):
    found = with_offsets(2, **changes)
    assert found["old_db"] > found["fresh_db"] - 3 > 27
    assert min(found["conjugate_coherent"], found["matched_of_best"]) > 0.99


@pytest.mark.parametrize(
    "case",
    [
        {},
        thorough({"age_s": 0.1}),
        thorough(TEN_MS),
        thorough({"period_s": 0.05, "lead_s": 0.05}),
        thorough({"duration_s": 0.01}),
        thorough({"radios": radios(1, 8), "groups": 2}),
        thorough({"simulation": {"snr_db": 10}}),
    ],
    ids=str,
)
def test_the_stated_phase_error_is_the_real_one(case):
    real, stated = np.mean(phase_errors(2, 30 if case else 16, **SMALL | {"radios": radios(4, 2)} | case), axis=0)
    assert 0.7 < real / stated < 1.4


def single_carrier():
    """QPSK at a quarter of the sample rate, with sinc pulses."""
    spectrum = np.fft.fft(np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=500)))
    return 4 * LEVEL * np.fft.ifft(np.concatenate([spectrum[:250], np.zeros(1500), spectrum[250:]]))[None]


@pytest.mark.parametrize(
    "chains",
    [
        {"latency_s": 16e-6, "skew_s": 3e-7, "chain_delay_s": 5e-8},
        thorough({}),
        thorough({"latency_s": 8e-6, "skew_s": 5e-7}),
    ],
    ids=str,
)
def test_any_waveform_keeps_its_nulls(chains):
    other = Ofdm(size=100, used=60, prefix=10, symbols=20)
    with opened(simulation=chains) as (array, _):
        uplink = array.sound_users()
        for iq in (2 * tone(1.215e6), 2 * tone(-2.805e6), 2 * single_carrier(), 2 * other.samples(1), OFDM):
            burst, depth_db = null_of(array, uplink.h, iq)
            assert (burst.status, depth_db > 30) == ("pass", True), depth_db


def test_a_sounding_and_a_capture_give_the_true_uplink():
    with opened(simulation={"snr_db": 25}) as (array, truth):
        uplink = array.sound_users()
        # In the simulator a pilot, whose RMS is PILOT_RMS, arrives at link_level_dbfs.
        scale = 10 ** (-30 / 20) / PILOT_RMS
        error = uplink.h - scale * truth.uplink(uplink.frequency_hz, uplink.time_s)
        assert 0.7 < np.mean(np.abs(error) ** 2) / uplink.noise_var.mean() < 1.4
        assert np.mean(np.abs(error) ** 2) < 0.003 * np.mean(np.abs(uplink.h) ** 2)

        ofdm = Ofdm(used=192, prefix=64, symbols=8)
        capture = array.receive(2560, users_send=2 * ofdm.samples(2))
        sent, heard = ofdm.demodulated(2 * ofdm.samples(2)), ofdm.demodulated(capture.iq)
        h = (np.linalg.pinv(sent.T) @ heard.T).T
        array.sleep(0.02)
        assert null_of(array, h)[1] > 20
        assert null_of(array, h, uplink_time_s=array.time_s)[1] < 15


@pytest.mark.parametrize(("scheme", "users"), [("user-assisted", 4), thorough("round-trip", 2)])
def test_a_coupled_array_undoes_the_whole_matrix(scheme, users):
    coupled = {"s_parameters": "dipoles", "reflection_spread_db": -10, "doppler_hz": 10, "frequency_offset_hz": 2}
    keys = {"scheme": scheme, "coupling": "full", "radios": radios(2, 2), "users": radios(users, 1, "ue")}
    with opened(simulation=coupled, period_s=0.02, lead_s=0.02, **keys) as (array, truth):
        array.sleep(0.3)
        uplink_s, frequency_hz = array.sound_users().time_s, array.frequency_hz
        array.sleep(0.1)
        ofdm, weights = Ofdm(used=192, prefix=0, symbols=1), np.array([[1], [1j], [-1], [0.5]])
        with on_air() as sent:
            burst = array.transmit(np.tile(ofdm.samples(1), 5), weights)
        x = np.fft.fft(sent.during(burst, 4)[:, 2 * FFT_SIZE : 3 * FFT_SIZE])[:, ofdm.bins]
        diagonal = weights / array.calibration.at(burst.time_s, uplink_time_s=uplink_s).coefficient

    def error_db(x):
        """The weights that x amounts to on the uplink, against the wanted ones."""
        then, now = (truth.chains(frequency_hz, time_s)[0][:4] for time_s in (uplink_s, burst.time_s))
        seen = np.einsum("ijf,if->jf", truth.world.matrix(frequency_hz, uplink_s)[:4, :4], x * now / then)
        alike = np.abs(weights.conj().T @ seen) ** 2 / np.sum(np.abs(seen) ** 2, axis=0) / np.sum(np.abs(weights) ** 2)
        return 10 * np.log10(1 - alike.mean())

    assert burst.status == "pass"
    assert error_db(x) < min(-28, error_db(diagonal) - 10)


@pytest.mark.parametrize(
    "keys",
    [
        {"full_every": 4},
        thorough({"radios": radios(1, 2), "scheme": "round-robin"}),
        thorough({"radios": radios(6, 1)}),
        *(thorough({"scheme": name}) for name in ("star", "round-robin", "daisy-chain", "fast", "simultaneous")),
    ],
    ids=str,
)
def test_other_schemes_and_arrays_keep_their_nulls(keys):
    with opened(**keys) as (array, _):
        uplink = array.sound_users()
        array.sleep(0.02)
        burst, depth_db = null_of(array, uplink.h)
    assert burst.status != "fail"
    assert depth_db > 27


@pytest.mark.parametrize(
    ("period_s", "offset_hz", "drift_deg"),
    [(0.05, 45, 0), thorough(0.01, 45, 0), thorough(0.01, 20, 16), thorough(0.05, 20, 0), thorough(0.05, 45, 16)],
)
def test_a_frequency_offset_beyond_the_rate_of_the_rounds_is_resolved(period_s, offset_hz, drift_deg):
    simulation = {"frequency_offset_hz": offset_hz, "drift_deg": drift_deg}
    with opened(simulation=simulation, period_s=period_s, lead_s=period_s) as (array, truth):
        uplink_s = array.sound_users().time_s
        for _ in range(3):
            status, real_deg = outcome(array, truth, uplink_s)
            assert status in ("pass", "warn" if drift_deg else "pass")
            assert real_deg < (15 if drift_deg else 2)


FAULT_S = 0.25
CHANGES = [
    {"kind": "phase-jump", "phase_deg": 360},
    {"kind": "timing", "late_s": 4 / RATE_HZ},
    {"kind": "unlocked-reference", "offset_hz": 100},
    *(thorough({"kind": "phase-jump", "phase_deg": size}) for size in (4, 20, 120, 180, -340, 356)),
    *(thorough({"kind": "timing", "late_s": samples / RATE_HZ}) for samples in (1, 2, 3)),
    thorough({"kind": "phase-jump", "phase_deg": 360, "at": "ru1"}),
    thorough({"kind": "unlocked-reference", "offset_hz": 50}),
    thorough({"kind": "swapped-cables", "at": ["ru2.0", "ru2.1"]}),
    thorough({"kind": "dead-receiver", "at": "ru1.0"}),
]


@pytest.mark.parametrize("fault", CHANGES, ids=str)
def test_a_change_between_uplink_and_burst_never_gives_a_wrong_burst_that_passes(fault):
    faults = [{"at": "ru2", "from_s": FAULT_S + 3e-3} | fault]
    with opened(simulation={"faults": faults}, **TEN_MS) as (array, _):
        uplink = array.sound_users()
        assert uplink.time_s < FAULT_S
        sleep_until(array, FAULT_S + 0.03)
        for is_fresh in (False, True):
            uplink = array.sound_users() if is_fresh else uplink
            try:
                burst, depth_db = null_of(array, uplink.h)
            except testbed.TestbedError as error:
                if "Nothing was sent" not in str(error) or (is_fresh and fault["kind"] == "phase-jump"):
                    raise
            else:
                assert burst.status != "pass" or depth_db > 25
                assert burst.status == "pass" or not (is_fresh and fault["kind"] == "phase-jump")


def test_a_dead_antenna_stays_silent_and_the_nulls_hold():
    with opened(simulation={"faults": [{"kind": "dead-transmitter", "at": "ru2.1"}]}) as (array, _):
        uplink = array.sound_users()
        with on_air() as sent:
            burst, depth_db = null_of(array, uplink.h)
            forced = array.transmit(OFDM, np.ones((6, 1)))
    assert depth_db > 30
    assert [sent.during(one, 6).any(axis=1).tolist() for one in (burst, forced)] == [[1, 1, 1, 0, 1, 1]] * 2
    assert codes(forced.findings)["silent-antenna"] == ("ru2.1",)


def test_a_burst_uses_only_rounds_that_a_real_host_could_have_finished():
    def sent_with(jump_s):
        faults = [{"kind": "phase-jump", "at": "ru2", "phase_deg": 4, "from_s": jump_s}]
        with opened(simulation={"faults": faults}) as (array, _), on_air() as sent:
            burst = array.transmit(OFDM, np.ones((6, 1)), uplink_time_s=array.time_s)
            return burst, sent.during(burst, 6)

    burst, samples = sent_with(1e3)
    handover_s, host_latency_s = 2.5e-3, 2e-3
    assert handover_s + host_latency_s < burst.age_s < handover_s + host_latency_s + 2.5e-3
    assert np.array_equal(sent_with(burst.time_s - handover_s - host_latency_s)[1], samples)
    assert not np.allclose(sent_with(burst.time_s - burst.age_s - 1e-3)[1], samples, atol=1e-4)


def test_a_sounding_outlasts_the_history(monkeypatch):
    monkeypatch.setattr(phase_history, "_MOST_ROUNDS", 16)
    monkeypatch.setattr(phase_history, "_FIRST_ROUNDS", 16)
    with opened(simulation={"drift_deg": 16}) as (array, truth):
        uplink_s = array.sound_users().time_s
        array.sleep(0.1)
        status, real_deg = outcome(array, truth, uplink_s)
    assert status == "pass"
    assert real_deg < 4
