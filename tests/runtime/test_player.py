"""When an agent hands a burst to radios that keep to the wall clock, and with which phases."""

import time
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.bus.messages import Correction, Open, Phases, Played, Slot
from testbed.core.phase_model import PhaseModel, Tracking, predicted
from testbed.core.schedule import Payload, Span
from testbed.runtime.agent import Agent
from testbed.runtime.late_phase import corrected
from testbed.runtime.orders import program_sending
from testbed.runtime.player import Order, Player
from testbed.runtime.radio_group import RadioGroup
from testbed.simulation.labs import simulated_lab

RATE_HZ = 30.72e6
CORRECTION = Correction(phase_rad=(0, 0.4), senders=(0, 1), since_s=0, max_age_s=1e4, most_var=1e9)


def phases(time_s, rate_rad_s=100.0, silent=()):
    state = (0.01, rate_rad_s, 0.2, -0.1)
    model = PhaseModel(
        pace_rad_s=70, damping=0.7, spring_var=0.1, walk_var_s=0, measured_var=0, state=state, phase_rad=9
    )
    return Phases(time_s, Tracking(radio=(0, 1), phase_models=(None, model), rounds=99, limit_deg=5), silent)


def sending(count=100):
    return program_sending((0, 1), (Span(-50, 8),) * 2, Payload(0, np.ones((2, count), np.complex64)), (0, 1))


def burst(start_s, number=1, **keys):
    program, waveforms = sending()
    slot = Slot(number, round(start_s * RATE_HZ), 0, program, 10.0, CORRECTION, phases(0.0), **keys)
    return Order(program, waveforms, slot.start_sample, 0, slot)


def round_at(start_s):
    return Order(*program_sending((0, 1), (Span(0, 8),) * 2, Payload(0, ())), round(start_s * RATE_HZ), 0)


@pytest.fixture
def player(tmp_path, worker_id):
    requests = [
        msgspec.structs.replace(one, driver="_playback", hardware={"args": f"{worker_id}-{one.name}"})
        for one in simulated_lab(2, 1).requests(0)
    ]
    for request in requests:
        np.save(tmp_path / request.name, np.zeros((1, 1, 9), np.complex64))
    with RadioGroup(Open(tuple(requests), {"_playback": {"folder": tmp_path, "period_samples": 1}})) as radio_group:
        yield Player(radio_group, paced=True)


def play(player, *orders):
    """Add the orders, do all that is due, and return those that were collected with their captures."""
    for order in orders:
        player.add(order)
    collected = []
    while player.idle_s() <= 0:
        collected.append(player.step())
    return list(filter(None, collected))


def test_a_burst_goes_as_soon_as_the_last_round_that_could_reach_it_has(player):
    # Its handover is due at 990 s, so the round at 995 s is too late for it.
    play(player, round_at(970), round_at(980), round_at(995), held := burst(1000))
    player.update(phases(970.0001))
    play(player)
    assert held.phases is None
    player.update(phases(980.0001))
    play(player)
    assert held.phases.time_s == 980.0001


def test_a_burst_whose_handover_is_due_goes_with_the_newest_phases_so_far(player):
    for radio in player.radio_group.radios:
        radio.set_time(991)
    player.update(phases(970.0))
    play(player, round_at(980), held := burst(1000))
    assert held.phases.time_s == 970


def test_a_burst_does_not_wait_for_a_round_that_was_late(player):
    for radio in player.radio_group.radios:
        radio.set_time(981)
    ((_, faults),) = play(player, round_at(980), held := burst(1000))
    assert (faults, held.phases.time_s) == (["late"] * 2, 0)


def test_a_burst_whose_time_has_passed_is_late_and_is_not_sent(player):
    sent = []
    for radio in player.radio_group.radios:
        radio.send = lambda *arguments: sent.append(arguments)
    time.sleep(0.01)
    ((order, faults),) = play(player, burst(0.001))
    assert (order.withheld, faults, sent) == (None, ["late"] * 2, [])


def test_a_repeated_burst_takes_the_waveforms_that_were_kept_and_no_others():
    replies, orders = [], []
    agent, added = (
        Agent(SimpleNamespace(controller=SimpleNamespace(send=replies.append))),
        SimpleNamespace(add=orders.append),
    )
    agent._add_slot(added, (first := burst(1, number=7)).slot, first.waveforms)
    agent._add_slot(added, burst(2, number=8, waveforms_of=7).slot, ())
    agent._add_slot(added, burst(3, number=10, waveforms_of=9).slot, ())
    assert [order.waveforms is first.waveforms for order in orders] == [True, True]
    assert replies == [Played(10, ("lost on the bus",) * 2)]


@given(st.integers(1, 100_000), st.floats(-3000, 3000), st.floats(0, 0.1))
def test_each_sample_is_rotated_by_half_its_radios_predicted_change(count, rate_rad_s, age_s):
    newest, start_sample = phases(5.0, rate_rad_s), round((5 + age_s) * RATE_HZ)
    reference, other = corrected(*sending(count), newest, CORRECTION, start_sample, RATE_HZ)
    some = np.unique(np.linspace(0, count - 1, 50).astype(int))
    change_rad = predicted(newest.tracking.phase_models, (start_sample + some) / RATE_HZ - 5)[0, 1]
    np.testing.assert_allclose(other[some], np.exp(-0.5j * (9 + change_rad - 0.4)), atol=1e-4)
    assert (len(other), other.dtype, (reference == 1).all()) == (count, np.complex64, True)


def test_a_silent_antenna_sends_zeros():
    assert [one.any() for one in corrected(*sending(), phases(0.0, silent=(0,)), CORRECTION, 0, RATE_HZ)] == [
        False,
        True,
    ]
