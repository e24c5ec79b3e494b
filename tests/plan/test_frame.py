import pytest

from testbed.core.errors import LabError
from testbed.plan.planner import plan
from testbed.simulation.labs import simulated_lab

FREE = {"fft_size": 256, "subcarriers": 192, "prefix_samples": 32}


def test_64_antennas_take_four_symbols_of_the_special_slot():
    schedule = plan(simulated_lab(16, 4, period_s=2.5e-3))
    assert [divmod(turn.symbol, 14) for turn in schedule.turns] == [(3, 4), (3, 6)]
    assert schedule.on_air.count / 30.72e6 == pytest.approx(142.7e-6, abs=0.05e-6)
    assert schedule.two_way().sum() == 2 * 32 * 32


def test_guards_lie_between_turns():
    first, second = plan(simulated_lab(guard_symbols=2)).turns
    assert second.burst.start - first.burst.stop == 2 * (1024 + 72)
    assert [turn.symbol for turn in plan(simulated_lab(1, 3, scheme="round-robin")).turns] == [46, 49, 52]


def test_named_groups_are_kept():
    first, _ = plan(simulated_lab(4, 1, groups=[["ru4"], ["ru1", "ru2", "ru3"]])).turns
    assert ([port.antenna for port in first.ports], first.listeners) == ([3], (0, 1, 2))


@pytest.mark.parametrize(
    ("shape", "keys", "key", "reason"),
    [
        ((1, 4), {}, "scheme", "one radio.*round-robin"),
        ((1, 1), {"scheme": "round-robin"}, "radios", "this array has 1"),
        ((3, 2), {"groups": [["ru1"], ["ru2"]]}, "groups", "for ru3.0, ru3.1.*cannot be identified"),
        ((2, 2), {"groups": [["ru1", "ru2"], []]}, "groups", "cannot be identified"),
        ((2, 2), {"groups": [["ru1"], ["ru1", "ru2"]]}, "groups", "ru1 is listed twice"),
        ((2, 2), {"groups": [["ru1"], ["ru22"]]}, "groups", "Did you mean 'ru2'"),
        ((3, 2), {"groups": 7}, "groups", "only 6 antennas"),
        ((2, 2), {"groups": [["ru1"], ["ru2"]], "grouping": "best"}, "grouping", "listed by name"),
        ((4, 2), {"scheme": "simultaneous", "groups": 4}, "groups", "rank 6, and 8 antennas need 7"),
        ((4, 2), {"scheme": "simultaneous", "groups": 4, "pilots": [1, 2]}, "pilots", "4 groups"),
        ((4, 2), {"scheme": "fast", "grouping": "best"}, "grouping", "orthogonal pilots"),
        ((4, 2), {"scheme": "auto", "air_time_s": 1e-4}, "air_time_s", "Allow 143 us"),
        ((4, 2), {"reuse_db": 10}, "reuse_db", "scheme: neighbours or clusters"),
        ((65, 2), {"scheme": "pairs"}, "scheme", "too many pairs"),
        ((2, 2), {"groups": [["ru1"], ["ru2"]], "scheme": "round-robin"}, "groups", "no groups"),
        ((2, 80), {}, "scheme", "need 640 subcarriers"),
        ((16, 4), {"scheme": "round-robin", "period_s": 2.5e-3}, "period_s", "at least 7.5 ms"),
        ((2, 2), {"period_s": 6e-3}, "period_s", "Use 5 ms"),
        ((2, 2), {"receive_advance_s": 40e-6}, "receive_advance_s", "at most 35.677 us"),
        ((2, 2), {"frame": "DDDUU"}, "frame", "one S"),
        ((2, 2), {"sample_rate_hz": 30e6}, "sample_rate_hz", "Use 30.72 MS/s"),
        ((2, 2), {"sample_rate_hz": 15.36e6}, "ofdm", "at most 38"),
        ((2, 2), {"ofdm": {"subcarrier_spacing_hz": 20e3, "resource_blocks": 5}}, "ofdm", "15, 30, 60 or 120"),
        ((2, 2), {"ofdm": FREE | {"resource_blocks": 5}}, "ofdm", "no keys of the other kind"),
        ((2, 2), {"ofdm": FREE | {"prefix_samples": 200}}, "ofdm", "at most 128"),
        ((2, 2), {"reference": "ru1.7"}, "reference", "No antenna is named"),
        ((2, 2), {"simulation": {"channel": "distributed"}}, "radios", "needs positions"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused_with_the_reason(shape, keys, key, reason):
    with pytest.raises(LabError, match=reason) as refusal:
        plan(simulated_lab(*shape, **keys))
    assert refusal.value.key[0] == key


def test_the_longest_advance_that_a_refusal_offers_is_accepted():
    plan(simulated_lab(2, 2, receive_advance_s=35.677e-6))


def test_a_round_longer_than_any_period_is_not_told_to_lengthen_its_period():
    with pytest.raises(LabError, match=r"A round takes [\d.]+ s with.*raise sample_rate_hz"):
        plan(simulated_lab(16, 4, scheme="round-robin", sample_rate_hz=1e4, ofdm=FREE | {"fft_size": 8192}))
