"""The zeros around a real radio's bursts, during which its channel cannot receive."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.config.lab import Lab
from testbed.core.errors import LabError
from testbed.plan.planner import plan, plan_all_links, plan_with_users
from tests.support import NARROW


def lab_of(lead_in, padding, **keys):
    own = {"driver": "uhd", "antennas": 2, "burst_lead_in_samples": lead_in, "burst_padding_samples": padding}
    radios = [own | {"name": f"r{n}", "args": f"serial={n}"} for n in range(3)]
    gains = {"tx_gain_db": 0, "rx_gain_db": 0}
    return Lab.model_validate({"carrier_hz": 2e9, "radios": radios[:2], "users": radios[2:]} | gains | NARROW | keys)


@settings(max_examples=25)
@given(st.integers(0, 1500), st.integers(1, 1500), st.sampled_from(["grouped", "round-robin", "star", "fast"]))
def test_no_antenna_is_deaf_during_an_fft_and_its_bursts_never_overlap(lead_in, padding, scheme):
    lab = lab_of(lead_in, padding, scheme=scheme, period_s=0.05)
    for schedule in (plan(lab), plan_all_links(lab), plan_with_users(lab)):
        for antenna, turns in enumerate(schedule.turns_sent_by):
            deaf = [range(turn.burst.start - lead_in, turn.burst.stop + padding) for turn in turns]
            ffts = [turn.burst.start + turn.window_sample for turn in schedule.turns if antenna in turn.listeners]
            assert all(fft + 256 <= span.start or span.stop <= fft for fft in ffts for span in deaf)
            assert len(set().union(*deaf)) == sum(map(len, deaf))


def test_two_groups_need_no_guard_until_the_zeros_outgrow_the_burst():
    gaps = [
        plan(lab_of(*zeros)).air_time_s * 7.68e6 // 274 - 4 for zeros in ((100, 192), (101, 32), (0, 193), (600, 64))
    ]
    assert gaps == [0, 1, 1, 2]


def test_a_written_guard_that_is_too_short_is_refused_with_one_that_works():
    with pytest.raises(LabError, match=r"r0 would still be sending.*at least 2"):
        plan(lab_of(600, 64, guard_symbols=1))
    assert plan(lab_of(600, 64, guard_symbols=2)) == plan(lab_of(600, 64))
