from functools import partial

from hypothesis import given
from hypothesis import strategies as st

from testbed_drivers.carriers import SAME_CARRIER_HZ, Synthesiser, carrier_remedy, common_carrier_hz
from virtual_soapy.synthesisers import ad9361, exact, ubx

# Each with its step between 1.5 and 3 GHz.
TUNERS = [
    (partial(ubx, way="tx", clock_hz=46.08e6), 46.08e6 / 4095),
    (partial(ubx, way="tx", clock_hz=20e6), 20e6 / 4095),
    (partial(ad9361, way="tx", clock_hz=0), 80e6 / 8388593 / 4),
    (partial(exact, way="tx", clock_hz=0), 0),
]


@given(st.integers(1510, 2990), st.lists(st.sampled_from(TUNERS), min_size=2, max_size=2, unique=True))
def test_any_two_families_agree_on_the_carrier_that_is_named(megahertz, tuners):
    carrier_hz = common_carrier_hz([Synthesiser(tune(megahertz * 1e6), step_hz) for tune, step_hz in tuners])
    first_hz, second_hz = (tune(carrier_hz) for tune, _ in tuners)
    assert abs(first_hz - second_hz) <= SAME_CARRIER_HZ
    assert abs(carrier_hz - megahertz * 1e6) < 2e6


def test_no_carrier_is_named_where_there_is_none():
    assert "No carrier nearby" in carrier_remedy([Synthesiser(1e9, 1e3), Synthesiser(1e9 + 500, 1e3)])
    assert "No carrier nearby" in carrier_remedy([Synthesiser(1e9, 0), Synthesiser(1e9 + 500, 0)])
