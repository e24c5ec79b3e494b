"""A transceiver's effects and faults in the simulator, each measured from the IQ against a world without it."""

from pathlib import Path

import numpy as np
import pytest

from testbed.config.lab_file import parse_lab
from testbed.core.errors import InputError
from testbed.simulation.labs import simulated_lab
from testbed.simulation.truth import world_of
from testbed_drivers.radio import PILOT_RMS
from testbed_drivers.sim.config import PRESETS, Simulation
from tests.drivers.test_sim import CLEAN, radios_of
from tests.support import NARROW, SMALL_LAB

RATE_HZ, START, COUNT, PERIOD = NARROW["sample_rate_hz"], 10_000, 2048, 76_800
# Every link is then one complex gain.
FLAT = CLEAN | dict.fromkeys(("delay_spread_s", "chain_delay_s", "ripple_deg", "latency_s", "skew_s"), 0)
STEADY = np.full(COUNT, PILOT_RMS, dtype=np.complex64)
TONE = (STEADY * np.exp(2j * np.pi * np.arange(COUNT) / 16)).astype(np.complex64)
MIDDLE = slice(512, 1536)


def lab_of(radio=None, **simulation):
    radios = [{"name": name, "driver": "sim", "antennas": 2} | (radio or {}) for name in "abc"]
    return simulated_lab(radios=radios, simulation=FLAT | simulation, **NARROW)


def fault(kind, at, **keys):
    return {"faults": [{"kind": kind, "at": at, **keys}]}


def heard(lab, samples=STEADY, sender=0, start=START, count=None):
    """[antenna, sample], while one antenna sends."""
    radios = radios_of(lab)
    for radio in radios:
        radio.listen(start, count or len(samples))
    radios[sender // 2].send(sender % 2, start, samples)
    return np.vstack([radio.collect() for radio in radios]).astype(complex)


def change(simulation, radio=None, **keys):
    """[antenna, sample], the captures with these keys over those without. The sender's row means nothing."""
    plain = heard(lab_of(radio), **keys)
    return heard(lab_of(radio, **simulation), **keys) / np.where(plain, plain, 1)


def db(amplitude):
    return 20 * np.log10(np.abs(amplitude))


def assert_transient(gain, time_constant_s):
    """`gain` begins 8 samples into the transient, past the ringing of the anti-alias filter."""
    missing, elapsed_s = 1 - np.abs(gain[:200]), (8 + np.arange(200)) / RATE_HZ
    slope, at_start = np.polyfit(elapsed_s, np.log(missing), 1)
    assert -1 / slope == pytest.approx(time_constant_s, rel=0.35)
    assert np.exp(at_start) == pytest.approx(0.4, rel=0.35)
    assert np.degrees(np.angle(gain[0])) / missing[0] * np.exp(at_start) == pytest.approx(15, rel=0.35)
    assert gain[1500] == pytest.approx(1, abs=1e-3)


def test_a_burst_settles_and_a_lead_in_gives_it_time():
    assert_transient(change({"settling_s": 20e-6})[2, 8:], 20e-6)
    assert change({"settling_s": 20e-6}, {"burst_lead_in_samples": 1500})[2, 8] == pytest.approx(1, abs=1e-3)


def test_only_the_channel_that_has_sent_must_recover():
    def after_own_burst(**simulation):
        a, b, _ = radios_of(lab_of(**simulation))
        a.listen(START, COUNT)
        a.send(0, START - 500, STEADY[:500] * 0)
        b.send(0, START - 500, np.tile(STEADY, 2))
        return a.collect()

    gain = after_own_burst(recovery_s=20e-6) / after_own_burst()
    assert_transient(gain[0, 8:], 20e-6)
    np.testing.assert_allclose(gain[1], 1, atol=1e-5)


@pytest.mark.parametrize("loop_hz", [20e3, 100e3])
def test_each_synthesiser_has_its_own_phase_noise(loop_hz):
    keys = {"phase_noise_deg": 2, "loop_bandwidth_hz": loop_hz}
    there = np.degrees(np.angle(change(keys, samples=np.tile(STEADY, 30))))
    back = np.degrees(np.angle(change(keys, samples=np.tile(STEADY, 30), sender=2)))
    lag = round(RATE_HZ / (2 * np.pi * loop_hz))
    assert there[2].std() == pytest.approx(2 * np.sqrt(2), rel=0.1)
    assert np.corrcoef(there[2, lag:], there[2, :-lag])[0, 1] == pytest.approx(np.exp(-1), abs=0.08)
    # With one synthesiser for both ways, it would cancel on the sender's own radio, and the way back would mirror it.
    assert there[1].std() == pytest.approx(2 * np.sqrt(2), rel=0.1)
    assert np.corrcoef([there[2], there[3], there[4], back[0]])[0] == pytest.approx([1, 1, 0.5, 0], abs=0.12)


def test_an_amplifier_compresses_with_the_samples_level_and_with_the_transmit_gain():
    def gain(drive, radio=None):
        return change({"saturation_db": 0}, radio, samples=STEADY * drive)[2, 1000]

    assert gain(0.01) == pytest.approx(1, abs=1e-3)
    assert (db(gain(1)), np.degrees(np.angle(gain(1)))) == (pytest.approx(-1.7, abs=0.9), pytest.approx(10, abs=5))
    assert db(100 * gain(100)) == pytest.approx(0, abs=1.8)
    assert gain(0.1, {"tx_gain_db": 20}) == pytest.approx(gain(1), abs=1e-4)


@pytest.mark.parametrize("keys", [{"board_leakage_db": -20}, fault("board-leakage", "a", level_db=-20)])
def test_leakage_stays_on_its_board_and_is_not_reciprocal(keys):
    def leak(sender):
        plain = heard(lab_of(channel="loop"), sender=sender)[:, 1000]
        return (heard(lab_of(channel="loop", **keys), sender=sender)[:, 1000] - plain) / np.where(plain, plain, 1)

    there, back = leak(0), leak(1)
    assert db([there[1], back[0]]) == pytest.approx([-20, -20], abs=0.7)
    assert abs(there[1] - back[0]) > 0.02
    assert not there[2:].any()


@pytest.mark.parametrize(("padding", "cut"), [(1, 79), (32, 48), (100, 0)])
def test_the_switch_cuts_what_the_padding_does_not_cover(padding, cut):
    size = np.abs(heard(lab_of({"burst_padding_samples": padding}, transmit_delay_samples=80), count=3000)[2])
    on = np.flatnonzero(size > size[1000] / 2)
    assert (on[0], len(on)) == (80, COUNT - cut)


def test_each_chain_drifts_by_itself():
    world, at_hz = world_of(lab_of(chain_drift_deg_per_s=3)), np.zeros(1)
    drift_deg = np.degrees(np.angle(world.coefficient(at_hz, 1) / world.coefficient(at_hz, 0)))[:, 0]
    assert 2 < drift_deg.std() < 8
    assert abs(drift_deg[0] - drift_deg[1]) > 0.1


@pytest.mark.parametrize(
    "keys",
    [
        {"chain_drift_deg_per_s": 30},
        fault("phase-flip", "b.0", from_s=0.5),
        fault("sample-slip", "b.0", from_s=0.5, samples=2),
    ],
)
def test_the_truth_follows_a_chain_that_changes(keys):
    there, back = (change(keys, samples=TONE, sender=n, start=int(RATE_HZ))[:, 1000] for n in (0, 2))
    true, plain = (world_of(lab).coefficient(np.array([RATE_HZ / 16]), 1.0)[:, 0] for lab in (lab_of(**keys), lab_of()))
    assert back[0] / there[2] == pytest.approx((true / plain)[2] / (true / plain)[0], abs=1e-3)
    assert abs(back[0] / there[2] - 1) > 0.05


def test_a_slip_delays_one_receiver_by_whole_samples():
    plain, slipped = heard(lab_of(), TONE), heard(lab_of(**fault("sample-slip", "b.0", from_s=1e-3)), TONE)
    np.testing.assert_allclose(slipped[2, 1:], plain[2, :-1], atol=1e-6)
    np.testing.assert_allclose(slipped[3], plain[3], atol=1e-6)


def rounds_of(lab, rounds, ahead=1, order=1):
    """[round, antenna, sample]. a.0 and then b.0 send, and radio c begins to listen later than the others."""
    radios, captures = radios_of(lab), []
    for first in range(0, rounds, ahead):
        for start in START + PERIOD * np.arange(first, first + ahead):
            for index in range(3)[::order]:
                radios[index].listen(int(start) + 100 * (index == 2), 1024)
                if index < 2:
                    radios[index].send(0, int(start) + 500 * index, TONE[:400])
        captures += [np.vstack([radio.collect() for radio in radios[::order]][::order]) for _ in range(ahead)]
    return np.array(captures)


def test_a_receiver_flips_in_some_rounds():
    sign = rounds_of(lab_of(**fault("phase-flip", "c.0", probability=0.3)), 60)[:, 4:, 100]
    sign = sign / heard(lab_of(), TONE[:400])[4:, 200]
    np.testing.assert_allclose(sign**2, 1, atol=1e-2)
    assert np.mean(sign.real < 0, axis=0) == pytest.approx([0.3, 0], abs=0.15)


def test_a_wifi_packet_falls_in_some_rounds_and_every_radio_hears_the_same_one():
    extra = rounds_of(lab_of(wifi_probability=0.3, wifi_duration_s=20e-6), 60) - rounds_of(lab_of(), 1)
    on = np.abs(extra[:, 1]) > 1e-5
    assert on.any(axis=1).mean() == pytest.approx(0.3, abs=0.15)
    assert on.sum(axis=1).max() == round(20e-6 * RATE_HZ)
    in_band = np.mean(np.abs(extra[:, 1::2][np.abs(extra[:, 1::2]) > 1e-5]) ** 2) * 16 * 12 * 30e3 / RATE_HZ
    assert 10 * np.log10(in_band) == pytest.approx(-30 + 10, abs=2.5)
    for one in extra[on[:, 100:].sum(axis=1) > 20]:
        assert abs(np.corrcoef(one[1, 100:], one[5, :-100])[0, 1]) > 0.999


def test_a_spur_has_its_level_and_frequency():
    spectrum = np.fft.fft(heard(lab_of(spur_dbfs=-45, spur_offset_hz=-RATE_HZ / 8), STEADY * 0)) / COUNT
    assert db(spectrum[:, -COUNT // 8]) == pytest.approx([-45] * 6, abs=0.01)


def test_a_clipping_transmitter_makes_harmonics_until_its_gain_is_lowered():
    def third_harmonic_db(gain_db):
        lab = lab_of({"tx_gain_db": gain_db}, **fault("tx-clipping", "a.0"))
        spectrum = np.fft.fft(heard(lab, TONE)[2, MIDDLE])
        return db(spectrum[-3 * 64] / spectrum[64])

    assert -16 < third_harmonic_db(0) < -10
    assert third_harmonic_db(-7) < -80


def test_a_late_transmitter_loses_the_start_of_its_burst():
    keys = fault("late-transmitter", "a.0", late_s=50e-6)
    on = np.flatnonzero(np.abs(change(keys)[2]) > 0.5)
    assert (on[0], on[-1]) == (384, COUNT - 1)
    np.testing.assert_allclose(change(keys, sender=1)[2], 1)


def test_swapped_i_and_q():
    plain, swapped = heard(lab_of(), TONE), heard(lab_of(**fault("swapped-iq", "b.0")), TONE)
    np.testing.assert_array_equal([swapped[2].real, swapped[2].imag], [plain[2].imag, plain[2].real])
    np.testing.assert_array_equal(swapped[3], plain[3])


def test_a_frozen_radio_repeats_its_last_capture():
    captures = rounds_of(lab_of(snr_db=30, **fault("frozen-capture", "b", from_s=0.015)), 4)
    repeated = (captures[1:] == captures[:-1]).all(axis=2)
    assert repeated.tolist() == [[False] * 6] + [[False, False, True, True, False, False]] * 2


def test_late_multipath_is_one_echo_that_is_the_same_both_ways():
    def echo(sender, receiver):
        lab = lab_of(channel="loop", loop_asymmetry_db=-200, **fault("late-multipath", "a.0", late_s=300 / RATE_HZ))
        response = heard(lab, STEADY[:1], sender, count=1000)[receiver]
        return response[300] / response[0]

    assert db(echo(0, 2)) == pytest.approx(-10, abs=0.1)
    assert (echo(2, 0), echo(1, 2)) == pytest.approx((echo(0, 2), 0), abs=1e-3)


@pytest.mark.parametrize("at", [["a.0"], ["b.0"], ["a.0", "b.0"], ["a", "b"]])
def test_a_link_is_not_reciprocal_whether_one_end_has_the_fault_or_both(at):
    there, back = (change(fault("not-reciprocal", at), sender=sender)[:, 1000] for sender in (0, 2))
    assert abs(there[2] / back[0] - 1) > 0.2


def test_the_samples_depend_neither_on_the_order_of_the_radios_nor_on_the_queue():
    faults = [
        {"kind": "frozen-capture", "at": "c.1", "from_s": 0.025},
        {"kind": "sample-slip", "at": "b.1", "probability": 0.5},
    ]
    # The receivers are still recovering in the next round.
    lab = lab_of(hardware="b210", recovery_s=1e-3, wifi_probability=0.5, snr_db=30, faults=faults)
    np.testing.assert_array_equal(rounds_of(lab, 6), rounds_of(lab, 6, ahead=3, order=-1))


def test_a_preset_leaves_the_truth_alone_but_for_its_drift():
    at_hz = np.array([-1e6, 1e6])
    with_preset = world_of(lab_of(hardware="x310", chain_drift_deg_per_s=0)).coefficient(at_hz, 1.0)
    np.testing.assert_array_equal(with_preset, world_of(lab_of()).coefficient(at_hz, 1.0))


@pytest.mark.parametrize("name", PRESETS)
def test_keys_beside_a_preset_win(name):
    simulation = Simulation.model_validate({"hardware": name.upper(), "spur_dbfs": None, "settling_s": "0 us"})
    assert simulation.model_dump(include=set(PRESETS[name])) == PRESETS[name] | {"spur_dbfs": None, "settling_s": 0}
    assert Simulation.model_validate(simulation.model_dump()) == simulation == Simulation(**simulation.model_dump())


@pytest.mark.parametrize(
    ("simulation", "words"),
    [
        ("{hardware: b201}", "b210"),
        ("{hardware: b210, settling_s: -1}", "settling_s"),
        ("{faults: [{kind: phase-flip, at: a}]}", "Add from_s"),
        ("{faults: [{kind: late-multipath, at: a, late_s: -1 us}]}", "cannot be early"),
        ("{faults: [{kind: board-leakage, at: b.0}]}", "no second channel"),
        ("{faults: [{kind: swapped-iq, at: a, samples: 1}]}", "has no samples"),
    ],
)
def test_a_setting_that_cannot_act_is_refused(simulation, words):
    radios = "radios: [{name: a, driver: sim, antennas: 2}, {name: b, driver: sim, antennas: 1}]"
    with pytest.raises(InputError, match=words):
        parse_lab(f"{SMALL_LAB.split('radios:')[0]}{radios}\nsimulation: {simulation}\n", Path("lab.yaml")).lab.check()
