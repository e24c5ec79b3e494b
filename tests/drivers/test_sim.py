"""The simulator, measured through the Radio protocol with signals and arithmetic of the tests' own."""

import numpy as np
import pytest

from testbed.plan.planner import plan
from testbed.runtime.orders import open_order, program_of
from testbed.runtime.radio_group import RadioGroup
from testbed.simulation.labs import simulated_lab
from testbed.simulation.simulate import captured_rounds
from testbed.simulation.truth import world_of
from testbed_drivers.radio import PILOT_RMS, RadioError, StreamError, load_driver
from testbed_drivers.sim.config import IMPAIRMENTS_OFF

RATE_HZ = 30.72e6
CLEAN = IMPAIRMENTS_OFF | {"snr_db": 200}


def radios_of(lab):
    order = open_order(lab, plan(lab))
    return load_driver("sim")(order.requests, order.options["sim"])


def tone(cycles_per_1024, count=4096):
    return (PILOT_RMS * np.exp(2j * np.pi * cycles_per_1024 * np.arange(count) / 1024)).astype(np.complex64)


def hear(sender, listener, samples, start=10_000, channel=0):
    listener.listen(start, len(samples))
    sender.send(channel, start, samples)
    return listener.collect()


def spectrum(capture):
    return np.fft.fft(capture[:, 2048:3072].astype(complex)) / 1024


@pytest.mark.parametrize(("scheme", "radios"), [("grouped", 2), ("grouped", 4), ("grouped", 16), ("round-robin", 2)])
@pytest.mark.parametrize("snr_db", [5, 25])
def test_measured_snr_is_the_one_asked_for_at_any_array_size(scheme, radios, snr_db):
    """Signal: the power in the band per sending antenna. Noise: the same band with nobody sending."""
    signal, noise = [], []
    for seed in range(48 // radios):
        lab = simulated_lab(radios, 4, scheme=scheme, simulation={"snr_db": snr_db, "seed": seed})
        schedule = plan(lab)
        program, waveforms = program_of(schedule)
        with RadioGroup(open_order(lab, schedule)) as radio_group:
            radio_group.queue(program, waveforms, 0)
            loud = radio_group.collect()
            radio_group.queue(type(program)(program.radios, (), program.captures), (), schedule.period_samples)
            quiet = radio_group.collect()
        for turn in schedule.turns:
            for antenna in turn.listeners:
                radio, channel = divmod(antenna, 4)
                first = turn.burst.start - schedule.captures[radio].start + 600
                both, alone = (
                    np.sum(np.abs(np.fft.fft(c[radio][channel, first : first + 1024])[np.r_[1:306, -306:0]]) ** 2)
                    for c in (loud, quiet)
                )
                signal.append((both - alone) / len(turn.ports))
                noise.append(alone)
    assert 10 * np.log10(np.mean(signal) / np.mean(noise)) == pytest.approx(snr_db, abs=0.4)


@pytest.mark.parametrize("channel", ["multipath", "planar", "distributed"])
def test_snr_holds_on_the_strongest_link_between_radios(channel):
    radios = [{"name": f"r{x}", "driver": "sim", "antennas": 1, "position_m": [x, 0, 0]} for x in (0, 0.04, 30)]
    signal = []
    for seed in range(300):
        lab = simulated_lab(radios=radios, simulation={"channel": channel, "snr_db": 20, "seed": seed})
        h, noise_var = world_of(lab).sound(np.linspace(-9e6, 9e6, 8), 0.0, np.random.default_rng(seed))
        signal.append(np.mean(np.abs(h[0, 1]) ** 2) / noise_var[0, 0, 0] - 1)
    assert 10 * np.log10(np.mean(signal)) == pytest.approx(20, abs=0.6)


def test_coupling_and_path_loss_follow_their_laws():
    planar = world_of(simulated_lab(2, 4, simulation={"channel": "planar"})).propagation.power_gain
    assert 10 * np.log10(planar[0, 1:4]) == pytest.approx([0, -7, -14], abs=0.02)
    radios = [{"name": f"r{x}", "driver": "sim", "antennas": 1, "position_m": [x, 0, 0]} for x in (0, 10, 190)]
    spread = world_of(simulated_lab(radios=radios, simulation={"channel": "distributed"})).propagation.power_gain
    assert spread[0, 2] == pytest.approx((1 + 2**3.7) / (1 + 20**3.7))


@pytest.mark.parametrize("cycles", [-250, 3, 101])
def test_a_tone_sent_both_ways_gives_the_true_coefficient(cycles):
    lab = simulated_lab(2, 1, simulation=CLEAN | {"skew_s": 200e-9})
    a, b = radios_of(lab)
    at_b = spectrum(hear(a, b, tone(cycles)))[0, cycles]
    at_a = spectrum(hear(b, a, tone(cycles), start=20_000))[0, cycles]
    truth = world_of(lab).coefficient(np.array([cycles * RATE_HZ / 1024]), 0.0)[:, 0]
    assert at_a / at_b == pytest.approx(truth[1] / truth[0], rel=1e-4)


def test_delays_are_fractions_of_a_sample():
    flat = CLEAN | {"delay_spread_s": 0, "ripple_deg": 0, "chain_delay_s": 0, "skew_s": 0}
    a, b = radios_of(simulated_lab(2, 1, simulation=flat | {"latency_s": 3.3 / RATE_HZ}))
    heard = spectrum(hear(a, b, tone(10) + tone(60)))[0]
    assert -np.angle(heard[60] / heard[10]) * 1024 / (2 * np.pi * 50) == pytest.approx(3.3, abs=1e-3)


def test_ripple_has_the_size_asked_for():
    lab = simulated_lab(16, 4, simulation={"ripple_deg": 3, "chain_delay_s": 0, "skew_s": 0, "latency_s": 0})
    transmit, _ = world_of(lab).chain_responses(np.linspace(-200e6, 200e6, 400))
    assert np.angle(transmit / transmit.mean(axis=1, keepdims=True), deg=True).std() == pytest.approx(3, rel=0.1)


def test_drift_has_the_autocorrelation_asked_for():
    lags_s = np.array([0, 5e-3, 14e-3, 40e-3])
    products = []
    for seed in range(30):
        first, second = world_of(simulated_lab(2, 1, simulation={"seed": seed})).oscillators
        for start_s in np.arange(40) * 0.2:
            moments = (start_s + lags_s)[:, None]
            phase_deg = np.degrees([2 * (first.phase_rad(at) - second.phase_rad(at))[0] for at in moments])
            products.append(phase_deg * phase_deg[0])
    expected = 16**2 * (1 + lags_s / 14e-3) * np.exp(-lags_s / 14e-3)
    assert np.mean(products, axis=0) == pytest.approx(expected, abs=22)


def test_a_frequency_offset_turns_the_two_directions_opposite_ways():
    a, b = radios_of(simulated_lab(2, 1, simulation=CLEAN | {"frequency_offset_hz": 2000}))
    there, back = hear(a, b, tone(8))[0], hear(b, a, tone(8), start=20_000)[0]
    turns = [np.angle(np.vdot(x[1024:2048], x[2048:3072])) for x in (there, back)]
    assert 0.01 < abs(turns[0]) < 2 * np.pi * 4000 * 1024 / RATE_HZ
    assert turns[0] == pytest.approx(-turns[1], rel=1e-3)


def test_a_sending_channel_hears_nothing_while_its_neighbour_does():
    a, _ = radios_of(simulated_lab(2, 2, simulation=CLEAN))
    a.send(1, 11_000, tone(5, 1000))
    own = np.abs(hear(a, a, tone(9)))
    assert own[0].max() < 1e-9
    assert own[1, 1000:2000].max() < 1e-9 < 1e-4 < own[1, 2500:3500].min()


def test_late_commands_spoil_one_capture_and_send_nothing():
    a, b = radios_of(simulated_lab(2, 1, simulation=CLEAN))
    hear(b, a, tone(1), start=50_000)
    a.listen(0, 100)
    with pytest.raises(StreamError, match="late"):
        a.collect()
    a.listen(90_000, 100)
    assert np.abs(hear(a, b, tone(1), start=10_000)).max() < 1e-9
    with pytest.raises(StreamError, match="late"):
        a.collect()
    assert np.abs(hear(b, a, tone(1), start=100_000)).max() > 1e-3
    with pytest.raises(RadioError, match="no capture queued"):
        a.collect()


def test_converters_clip_and_quantise():
    a, b = radios_of(simulated_lab(2, 1, simulation=CLEAN | {"converter_bits": 8, "link_level_dbfs": 20}))
    parts = hear(a, b, tone(7)).view(np.float32) * 128
    assert (parts.min(), parts.max()) == (-128, 127)
    assert np.array_equal(parts, parts.round())


def test_dc_offset_and_image_have_their_levels():
    _, b = radios_of(simulated_lab(2, 1, simulation=CLEAN | {"dc_offset_dbfs": -40}))
    b.listen(0, 100)
    assert np.abs(b.collect().mean()) == pytest.approx(0.01, rel=1e-4)
    images = []
    for seed in range(60):
        flat = {"image_rejection_db": 30, "delay_spread_s": 0, "ripple_deg": 0, "seed": seed}
        heard = spectrum(hear(*radios_of(simulated_lab(2, 1, simulation=CLEAN | flat)), tone(40)))[0]
        images.append(abs(heard[-40] / heard[40]) ** 2)
    assert np.mean(images) == pytest.approx(2e-3, rel=0.25)  # one mixer at each end


def test_the_seed_decides_every_sample():
    first, again, other = (hear(*radios_of(simulated_lab(2, 2, simulation={"seed": n})), tone(3)) for n in (5, 5, 6))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other, atol=1e-3)


def test_rates_are_coerced():
    free = {"fft_size": 256, "subcarriers": 192, "prefix_samples": 32}
    radio, _ = radios_of(simulated_lab(2, 1, sample_rate_hz=21e6, ofdm=free))
    assert radio.settings.sample_rate_hz == 20.48e6


def test_an_unknown_driver_is_named():
    with pytest.raises(RadioError, match=r"'nope'.*sim"):
        load_driver("nope")


def test_a_round_too_large_for_memory_is_refused_before_it_is_simulated():
    wide = {"sample_rate_hz": 122.88e6, "ofdm": {"subcarrier_spacing_hz": 30e3, "resource_blocks": 272}}
    lab = simulated_lab(40, 4, scheme="round-robin", period_s=0.05, **wide)
    with pytest.raises(RadioError, match="too large to simulate"):
        next(captured_rounds(lab, 1))
