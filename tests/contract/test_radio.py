"""What every driver must do. `pytest tests/contract --lab FILE` runs it on the radios of one host of a lab."""

import os
import subprocess
import sys
import time
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from testbed.config.lab_file import read_lab
from testbed.plan.planner import plan
from testbed.runtime.orders import open_order
from testbed.runtime.radio_group import RadioGroup
from testbed.simulation.labs import simulated_lab
from testbed_drivers.radio import PILOT_RMS, RadioError, Retunes, StreamError
from tests.support import NARROW, ROOT
from tests.virtual import COMMON_CARRIER_HZ, RATE_HZ, virtual_radio, write_lab

VIRTUAL = {
    "uhd": [("uhd", "b210"), ("uhd", "x410")],
    "soapy": [("soapy", "x310"), ("soapy", "b210")],
    "soapy-alone": [("soapy", "plain")],
}
# Band-limited, and longer than a packet. Its odd length keeps the times off any tick grid.
BURST = (PILOT_RMS * np.exp(0.4j * np.pi * np.linspace(-1, 1, 2001) ** 2 * 500)).astype(np.complex64)
MARGIN = 701


def pytest_generate_tests(metafunc):
    option = metafunc.config.getoption
    metafunc.parametrize(
        "lab", ["own"] if option("--lab") else [*VIRTUAL] if option("--vendor") else ["sim"], indirect=True
    )


@pytest.fixture(scope="module")
def lab(request, tmp_path_factory):
    if request.param not in VIRTUAL:
        yield (
            simulated_lab(2, 2, **NARROW) if request.param == "sim" else read_lab(request.config.getoption("--lab")).lab
        )
        return
    # A process of its own: UHD's control calls hold the GIL, which a server in this one would need.
    folder, radios = tmp_path_factory.mktemp("v"), VIRTUAL[request.param]
    line = [sys.executable, "-m", "virtual_soapy", folder / "s", str(RATE_HZ), *(family for _, family in radios)]
    with subprocess.Popen(line, cwd=ROOT / "drivers", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert server.stdout.readline() == b"ready\n"
        os.environ["VIRTUAL_SOAPY_SOCKET"] = str(folder / "s")
        listed = [virtual_radio(serial, *radio) for serial, radio in enumerate(radios)]
        yield read_lab(write_lab(folder / "lab.yaml", listed, scheme="round-robin", carrier_hz=COMMON_CARRIER_HZ)).lab
    assert server.returncode == 0, "the driver broke a rule of the hardware"


@pytest.fixture(scope="module")
def radios(lab):
    own = [index for index, radio in enumerate(lab.radios) if radio.agent == lab.radios[0].agent]
    with RadioGroup(open_order(lab, plan(lab), own)) as radio_group:
        radio_group.start(None)
        yield radio_group.radios
        for radio in radio_group.radios:
            radio.close()  # The group closes each again, which must do no harm.


def soon(radios, seconds=0.3):
    return max(radio.now() for radio in radios) + round(seconds * radios[0].settings.sample_rate_hz) | 1


def queue_round(radios, start, sender=None, samples=BURST):
    for radio in radios:
        radio.listen(start - MARGIN, len(BURST) + 2 * MARGIN)
    if sender is not None:
        radios[sender].send(0, start, samples)


def match(heard):
    """The burst's delay in `heard` [sample], its gain there, and how far it stands above the other delays."""
    correlation = np.correlate(heard - heard.mean(), BURST, "valid")
    peak = np.abs(correlation).argmax()
    return peak - MARGIN, correlation[peak], np.abs(correlation[peak]) / np.median(np.abs(correlation))


def sounded(radios, **how):
    queue_round(radios, soon(radios), sender=0, **how)
    return [radio.collect() for radio in radios]


def test_settings_are_read_back(lab, radios):
    for radio in radios:
        (asked,) = (request for request in lab.requests(1) if request.name == radio.settings.name)
        assert radio.settings.channels == asked.channels
        assert radio.settings.carrier_hz == pytest.approx(asked.carrier_hz, abs=6.2e3)  # Half a UBX's step.
        assert radio.settings.sample_rate_hz == pytest.approx(asked.sample_rate_hz)
        assert (radio.settings.tx_gain_db, radio.settings.rx_gain_db) == pytest.approx(
            (asked.tx_gain_db, asked.rx_gain_db), abs=1
        )
        assert radio.facts.tx_gain_range_db[0] <= asked.tx_gain_db <= radio.facts.tx_gain_range_db[1]


def test_a_capture_is_whole_and_ends_after_its_time(radios):
    start = soon(radios)
    queue_round(radios, start)
    for radio in radios:
        capture = radio.collect()
        assert (capture.shape, capture.dtype) == ((len(radio.settings.channels), len(BURST) + 2 * MARGIN), np.complex64)
        assert capture.flags.c_contiguous
        assert capture[:, -100:].std(axis=1).all()
        assert radio.now() >= start + len(BURST)


def test_a_burst_arrives_on_time_and_its_sender_does_not_hear_it(radios):
    captures = sounded(radios)
    delay, _, prominence = match(captures[-1][-1])
    assert prominence > 10
    assert -8 <= delay < 256
    assert abs(match(captures[0][0])[1]) < abs(match(captures[-1][-1])[1]) / 3


def test_rounds_queued_ahead_come_back_in_order(radios):
    start, step = soon(radios), round(0.1 * radios[0].settings.sample_rate_hz) + 1
    sends = [True, False, False, True, True, False]
    for index, sending in enumerate(sends):
        queue_round(radios, start + index * step, sender=0 if sending else None)
    matches = [match([radio.collect() for radio in radios][-1][-1]) for _ in sends]
    assert [prominence > 10 for _, _, prominence in matches] == sends
    assert np.ptp([delay for (delay, _, _), sending in zip(matches, sends, strict=True) if sending]) <= 1


def test_samples_of_another_type_or_stride_are_sent_right(radios):
    strided = np.repeat(BURST.astype(np.complex128), 2)[::2]
    plain, odd = (match(sounded(radios, samples=samples)[-1][-1]) for samples in (BURST, strided))
    assert abs(odd[1]) == pytest.approx(abs(plain[1]), rel=0.2)


def test_a_late_capture_or_burst_spoils_only_its_round(radios):
    sounded(radios)
    radio = radios[0]
    radio.listen(radio.now() - 10_000, 1000)
    with pytest.raises(StreamError, match="late"):
        radio.collect()
    radio.listen(soon(radios), 1000)
    radio.send(0, radio.now() - 10_000, BURST)
    with pytest.raises(StreamError, match="late"):
        radio.collect()
    assert match(sounded(radios)[-1][-1])[2] > 10


def test_less_gain_gives_less_signal(radios):
    listener, before = radios[-1], abs(match(sounded(radios)[-1][-1])[1])
    gains_db = listener.settings.tx_gain_db, listener.settings.rx_gain_db
    lower_db = max(gains_db[1] - 6, listener.facts.rx_gain_range_db[0])
    listener.set_gains(gains_db[0], lower_db)
    try:
        assert listener.settings.rx_gain_db == pytest.approx(lower_db, abs=1)
        assert 20 * np.log10(abs(match(sounded(radios)[-1][-1])[1]) / before) == pytest.approx(
            lower_db - gains_db[1], abs=2
        )
    finally:
        listener.set_gains(*gains_db)


def test_tuning_is_refused_or_keeps_the_gains_and_the_clock(lab, radios):
    if not all(isinstance(radio, Retunes) for radio in radios):
        with pytest.raises(RadioError, match="cannot change its carrier"):
            RadioGroup.tune(SimpleNamespace(radios=radios), lab.carrier_hz)
        return
    before, delay = [radio.settings for radio in radios], match(sounded(radios)[-1][-1])[0]
    # Far more than any synthesiser's step, and little enough to stay in the band that the lab may use.
    for carrier_hz in (lab.carrier_hz + 1e5, lab.carrier_hz):
        for radio, old in zip(radios, before, strict=True):
            radio.tune(carrier_hz)
            assert radio.settings.carrier_hz == pytest.approx(carrier_hz, abs=6.2e3)
            assert msgspec.structs.replace(radio.settings, carrier_hz=old.carrier_hz) == old
    assert [radio.settings for radio in radios] == before
    found, _, prominence = match(sounded(radios)[-1][-1])
    assert (prominence > 10, abs(found - delay) <= 1) == (True, True)


def test_the_wait_for_a_sample_runs_down_with_the_wall_clock(radios):
    start = soon(radios)
    before = radios[0].seconds_until(start)
    time.sleep(0.05)
    assert radios[0].seconds_until(start) <= before - 0.05 + 1e-6


def test_collecting_nothing_is_an_error(radios):
    with pytest.raises(RadioError, match="no capture queued"):
        radios[0].collect()


def test_a_simulated_driver_repeats_whatever_the_order_of_its_radios(lab):
    if not lab.is_simulated:
        pytest.skip("only a simulated clock repeats")

    def played(order):
        with RadioGroup(open_order(lab, plan(lab))) as radio_group:
            radio_group.start(None)
            radios = radio_group.radios[::order]
            start = soon(radios)
            queue_round(radios, start)
            for radio in radios:
                radio.send(0, start, BURST)
            time.sleep(0.01)
            assert {radio.now() for radio in radios} == {0}
            return [radio.collect().tobytes() for radio in radios][::order]

    assert played(1) == played(-1)
