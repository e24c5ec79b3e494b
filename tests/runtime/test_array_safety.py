"""What a live array refuses. Each refusal must send nothing, and leave the array working."""

import numpy as np
import pytest
import sigmf

import testbed
from tests.runtime.arrays import RATE_HZ, null_db, small_array, tones, zero_forcing
from tests.support import codes

ONES = np.ones((6, 2))
NOISE = 0.1 * np.random.default_rng(0).standard_normal((2, 999))


@pytest.fixture(scope="module")
def recording_array(tmp_path_factory):
    folder = tmp_path_factory.mktemp("safety")
    with small_array(out=folder, max_carrier_hz="3.8 GHz", max_rx_gain_db=10) as array:
        weights = zero_forcing(array)
        yield array
        assert null_db(array.transmit(tones(), weights)) > 20
    assert len(sigmf.fromfile(folder / "iq/bursts.sigmf-meta").get_captures()) == 1


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda a: a.transmit(20 * tones(), ONES), "would clip.*Multiply iq by 0.[12]"),
        (lambda a: a.transmit(tones() * 1e37, ONES * 1e37), "would clip"),
        (lambda a: a.transmit(10.1 * tones(99, 6), calibrate=False), "would clip"),
        (lambda a: a.receive(9, users_send=11 * tones()), "u.0 would clip"),
        (lambda a: a.transmit(tones() * np.nan, ONES), "iq holds NaN"),
        (lambda a: a.transmit(tones() * 1e300, ONES), "huge"),
        (lambda a: a.transmit(tones(), ONES * np.inf), "weights holds NaN"),
        (lambda a: a.transmit(tones()), r"\[antenna, sample\], here \(6, samples\). Give weights"),
        (lambda a: a.transmit(tones().T, ONES), r"\[stream, sample\]"),
        (lambda a: a.transmit(tones(0), ONES), "shape"),
        (lambda a: a.transmit("hello", ONES), "must hold numbers"),
        (lambda a: a.transmit(tones(), np.ones((6, 2, 131))), r"here \(6, 2, 132\)"),
        (lambda a: a.transmit(NOISE, ONES), "outside the calibrated band"),
        (lambda a: a.transmit(0.1 * np.exp(2j * np.arange(999)), np.ones(6), calibrate=False), "100% of the energy"),
        (lambda a: a.receive(9, users_send=NOISE), "outside the calibrated band"),
        (lambda a: a.transmit(np.broadcast_to(0.1, (2, 10**10)), ONES), "at most 4,194,304"),
        (lambda a: a.receive(10**10), "at most 4,194,304"),
        (lambda a: a.receive(1.5), "whole number"),
        (lambda a: a.receive(0), "whole number"),
        (lambda a: a.transmit(tones(), ONES, at_s=a.time_s - 1e-3), "has passed"),
        (lambda a: a.transmit(tones(), ONES, at_s=a.time_s + 1e-3), "too soon"),
        (lambda a: a.transmit(tones(), ONES, at_s=np.nan), "at_s holds NaN"),
        (lambda a: a.transmit(tones(), ONES, at_s=1.8e9), "not the Unix time"),
        (lambda a: a.transmit(tones(), ONES, uplink_time_s=1.8e9), "uplink_time_s is"),
        (lambda a: a.repeat(20 * tones(), ONES), "would clip"),
        (lambda a: a.repeat(tones(), ONES, duration_s=-1), "positive"),
        (lambda a: a.sleep(-1), "0 or more"),
        (lambda a: a.set_gains(0.5), "over the lab's limit of 0 for a.*max_tx_gain_db"),
        (lambda a: a.set_gains(-1, {"u": 11}), "over the lab's limit of 10 for u"),
        (lambda a: a.set_gains(-101), "offers -100 to 100"),
        (lambda a: a.set_gains([0, 0]), "one for each"),
        (lambda a: a.set_gains({"z": 0}), "No radio is named 'z'"),
        (lambda a: a.set_gains(np.nan), "NaN"),
        (lambda a: a.tune(3.9e9), "max_carrier_hz"),
        (lambda a: a.tune(3.5), "in hertz"),
        (lambda a: a.verify("best"), "no precoder"),
        (lambda a: a.verify(trials=0), "1 or more"),
    ],
)
def test_bad_input_is_refused(recording_array, call, reason):
    with pytest.raises(testbed.InputError, match=reason):
        call(recording_array)


def test_the_remedies_work():
    with small_array() as array:
        with pytest.raises(testbed.InputError, match="Multiply iq by") as clipping:
            array.transmit(20 * tones(), ONES)
        iq = 20 * tones() * float(str(clipping.value).split(" by ")[1].split()[0])
        first = array.transmit(iq, ONES, at_s=(at_s := array.time_s + 0.02), wait=False)
        with pytest.raises(testbed.InputError, match="overlap a queued") as overlap:
            array.transmit(iq, ONES, at_s=at_s + 1e-5)
        second = array.transmit(iq, ONES, at_s=float(str(overlap.value).split("Give ")[1].split()[0]))
    assert (first.result().sent, second.sent, second.time_s - at_s < 2000 / RATE_HZ) == (True, True, True)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"scheme": "pairs"}, "^scheme: A live array needs"),
        ({"perod_s": 1}, "period_s"),
        ({"period_s": 3e-3}, "^period_s: The frame"),
        ({"max_carrier_hz": 1e9}, "outside min_carrier_hz"),
        ({"out": 3}, "path of a folder"),
        ({"out": "/proc/none"}, "Cannot record"),
    ],
)
def test_a_lab_that_cannot_work_is_refused(keys, reason):
    with pytest.raises(testbed.InputError, match=reason):
        small_array(**keys)


def test_radios_that_give_no_round_end_the_opening():
    with pytest.raises(testbed.TestbedError, match=r"rounds gave no calibration: a: late"):
        small_array(simulation={"late_probability": 1})


def test_nothing_is_sent_calibrated_once_the_calibration_has_failed():
    fault = {"kind": "dead-transmitter", "at": ["b", "c"], "from_s": 0.3}
    with small_array(simulation={"faults": [fault]}) as array:
        weights = zero_forcing(array)
        withheld = array.transmit(tones(), weights, at_s=0.33)
        with pytest.raises(testbed.TestbedError, match="Nothing was sent, because the newest calibration failed"):
            array.transmit(tones(), weights)
        raw = array.transmit(tones(), weights, calibrate=False)
    assert (withheld.sent, withheld.status, list(codes(withheld.findings))) == (False, "fail", ["withheld"])
    quiet, loud = (abs(one.heard[:, :1024] @ tones().conj().T).max() for one in (withheld, raw))
    assert quiet < loud / 20


def test_nothing_is_sent_calibrated_once_the_rounds_have_been_kept_away():
    with small_array(simulation={"drift_deg": 0}) as array:
        weights, round_s = zero_forcing(array), array.calibration.time_s
        futures = [array.transmit(tones(), weights, at_s=round_s + n * 5e-3, wait=False) for n in range(5, 115)]
    first, last = futures[0].result(), futures[-1].result()
    assert (first.status, last.sent, list(codes(last.findings))) == ("pass", False, ["stale"])
