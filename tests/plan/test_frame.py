import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.model.errors import LabError
from testbed.plan.frame import plan
from testbed.studies.labs import simulated_lab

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


@given(
    st.lists(st.integers(1, 4), min_size=2, max_size=6),
    st.sampled_from(["grouped", "round-robin"]),
    st.sampled_from([15e3, 30e3, 60e3, 120e3]),
    st.integers(0, 3),
)
def test_any_schedule_is_half_duplex_captured_and_within_its_period(counts, scheme, spacing_hz, guard):
    lab = simulated_lab(
        radios=[{"name": f"r{n}", "driver": "sim", "antennas": count} for n, count in enumerate(counts)],
        sample_rate_hz=512 * spacing_hz,
        ofdm={"subcarrier_spacing_hz": spacing_hz, "resource_blocks": 24},
        scheme=scheme,
        guard_symbols=guard,
    )
    schedule = plan(lab)
    assert sorted(port.antenna for turn in schedule.turns for port in turn.ports) == list(range(sum(counts)))
    assert max(span.stop for span in schedule.captures) - min(span.start for span in schedule.captures) <= (
        schedule.period_samples
    )
    for turn in schedule.turns:
        assert not {port.antenna for port in turn.ports} & set(turn.listeners)
        assert len({(port.comb, port.shift) for port in turn.ports}) == len(turn.ports)
        for antenna in turn.listeners:
            capture = schedule.captures[schedule.antenna_radio[antenna]]
            assert 0 <= capture.start < turn.burst.start < turn.burst.stop < capture.stop


@pytest.mark.parametrize(
    ("shape", "keys", "key", "reason"),
    [
        ((1, 4), {}, "scheme", "one radio.*round-robin"),
        ((1, 1), {"scheme": "round-robin"}, "radios", "this array has 1"),
        ((3, 2), {"groups": [["ru1"], ["ru2"]]}, "groups", "between ru3 and the rest.*cannot be identified"),
        ((2, 2), {"groups": [["ru1", "ru2"], []]}, "groups", "cannot be identified"),
        ((2, 2), {"groups": [["ru1"], ["ru1", "ru2"]]}, "groups", "ru1 is listed twice"),
        ((2, 2), {"groups": [["ru1"], ["ru22"]]}, "groups", "Did you mean 'ru2'"),
        ((3, 2), {"groups": [["ru1"], ["ru2"], ["ru3"]]}, "groups", "two groups"),
        ((2, 2), {"groups": [["ru1"], ["ru2"]], "scheme": "round-robin"}, "groups", "no groups"),
        ((2, 80), {}, "scheme", "need 640 subcarriers"),
        ((16, 4), {"scheme": "round-robin", "period_s": 2.5e-3}, "period_s", "at least 7.5 ms"),
        ((2, 2), {"period_s": 6e-3}, "period_s", "Use 5 ms"),
        ((2, 2), {"receive_advance_s": 40e-6}, "receive_advance_s", "at most 35.7 us"),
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
