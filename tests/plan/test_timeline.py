"""Users' slots never overlap each other or a round that is played."""

import itertools

from hypothesis import assume, given, settings
from hypothesis import strategies as st

from testbed.core.errors import LabError
from testbed.core.schedule import Span
from testbed.plan.planner import plan
from testbed.plan.timeline import Extent, Timeline
from testbed.simulation.labs import simulated_lab

GRIDS = [
    {"subcarrier_spacing_hz": 30e3, "resource_blocks": 16},
    {"subcarrier_spacing_hz": 60e3, "resource_blocks": 8},
    {"fft_size": 128, "subcarriers": 100, "prefix_samples": 15},
]


def timeline_of(ofdm=GRIDS[0], turnaround=0, **keys):
    schedule = plan(simulated_lab(2, 2, sample_rate_hz=7.68e6, ofdm=ofdm, **keys))
    return Timeline(schedule, 76800, turnaround), schedule


@settings(max_examples=100)
@given(
    st.sampled_from(GRIDS),
    st.sampled_from(["DDDSU", "S", "SU", "DSUDD", "UUUUS", "DDDDDDDSUU"]),
    st.sampled_from([5e-4, 2.5e-3, 5e-3, 0.02]),
    st.sampled_from(["grouped", "round-robin"]),
    st.lists(
        st.tuples(st.sampled_from("DU"), st.integers(1, 60_000), st.integers(0, 900), st.integers(0, 10**5)),
        max_size=12,
    ),
)
def test_any_signal_finds_a_place_and_only_one_that_fits_no_gap_displaces_a_round(
    ofdm, frame, period_s, scheme, signals
):
    try:
        timeline, schedule = timeline_of(ofdm, frame=frame, period_s=period_s, scheme=scheme)
    except LabError:
        assume(False)
    placed = []
    for direction, count, guard, after in signals:
        extent = Extent(count, Span(-guard, count + 2 * guard))
        start = timeline.place(direction, extent, 76800 + after)
        busy = extent.busy.moved(start)
        fits_a_gap = busy.count <= schedule.period_samples - timeline.round_span.count
        assert (start >= 76800 + after, timeline.round_in(busy) is None or not fits_a_gap) == (True, True)
        timeline.reserve(busy)
        placed.append(busy)
    start = 0
    for _ in range(20):
        start = timeline.next_round(start + 1)
        placed.append(timeline.round_span.moved(start))
    assert not any(a.overlaps(b) for a, b in itertools.combinations(placed, 2))


def test_a_run_of_slots_goes_on_across_the_end_of_the_frame():
    timeline, _ = timeline_of(frame="DSUDD", period_s=2.5e-3)
    assert timeline.capacity("D", Extent(0, Span(-100, 200))) == 3 * 3840
    assert timeline.place("D", Extent(3 * 3840, Span(0, 3 * 3840)), 76801) == 76800 + 3 * 3840


def test_short_intervals_double_until_the_period():
    timeline, _ = timeline_of(period_s=0.05)
    assert timeline.add_short_intervals(0) == 76800 + 384000
    starts = list(itertools.accumulate(range(6), lambda last, _: timeline.next_round(last + 1), initial=76800))
    assert [(start - 76800) / 7680 for start in starts] == [0, 2.5, 5, 10, 20, 40, 50]
