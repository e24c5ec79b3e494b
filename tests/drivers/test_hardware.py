"""What can be tested of the hardware drivers with no vendor's library."""

import pytest

from testbed.simulation.labs import simulated_lab
from testbed_drivers.hardware.config import Hardware, parse_args
from testbed_drivers.hardware.uhd import check_daughterboard
from testbed_drivers.radio import RadioError


def test_a_ubx_below_1_ghz_needs_its_slow_clock():
    low, high = (simulated_lab(carrier_hz=hz).requests(1)[0] for hz in (915e6, 2.4e9))
    with pytest.raises(RadioError, match="dboard_clock_rate=20e6"):
        check_daughterboard("UBX RX", low, Hardware(args="type=x300"))
    check_daughterboard("UBX RX", low, Hardware(args="type=x300, dboard_clock_rate=20e6"))
    check_daughterboard("UBX RX", high, Hardware(args="type=x300"))
    check_daughterboard("SBX RX", low, Hardware(args="type=x300"))


def test_args_are_read_as_the_vendors_write_them():
    assert parse_args(" a=1, flag ,b = x=y,") == {"a": "1", "flag": "", "b": "x=y"}
