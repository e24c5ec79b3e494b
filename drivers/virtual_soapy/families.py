"""How each family of radio behaves, as far as a driver can tell. `firmware_notes/` names the vendors' files.

The analogue delays and the amplifiers' transients are in no vendor's source. Their sizes are assumed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

from virtual_soapy import synthesisers


@dataclass(frozen=True, kw_only=True)
class VirtualFamily:
    """The properties of one family of radio.

    Gain ranges are (minimum, maximum, step); the simulator's 0 dB lies at `nominal_gain_db` (tx, rx).

    The first port of each direction leads to the antenna, and the last is selected at power-up.
    """

    model: str
    is_usrp: bool = True
    master_clock_hz: float
    fastest_master_clock_hz: float | None = None  # None: fixed when the device is opened
    synthesiser: Callable[[float, str, float], float] = synthesisers.exact
    has_daughterboard_clock: bool = False
    tx_gain_db: tuple[float, float, float] = (0, 31.5, 0.5)
    rx_gain_db: tuple[float, float, float] = (0, 37.5, 0.5)
    nominal_gain_db: tuple[float, float] = (15, 15)
    tx_ports: tuple[str, ...] = ("TX/RX",)
    rx_ports: tuple[str, ...] = ("TX/RX", "RX2")
    filter_hz: tuple[float, float] = (160e6, 160e6)
    filter_resets_tuning: bool = False
    transmits: bool = True
    clocks: tuple[str, ...] = ("NOW", "PPS")
    obeys_time: bool = True
    has_sensors: bool = True
    sources_at_opening: bool = True
    time_source_sets_clock: bool = False
    refuses_three_chains: bool = False
    streams_reset_time: bool = False
    tracks_by_default: bool = False
    ignores_tracking_calls: bool = False

    time_grid_samples: int = 1
    queued_captures: int = 32
    # The delay from a receive command to its first sample, by decimation. The first capture's is longer still.
    stamp_late_samples: dict[int, float] = field(default_factory=dict)
    unsettled_samples: int = 24
    filters_keep_samples: bool = False
    late_capture: Literal["at once", "on each channel", "at a timeout"] = "at a timeout"
    rx_delay_samples: int = 22

    packet_samples: int = 1996
    tx_buffer_samples: int = 65536
    channels_share_usb: bool = False
    channels_share_packets: bool = False
    one_transmit_state: bool = False
    acknowledges: bool = True
    tx_delay_samples: int = 40
    amplifier_time_constant_s: float = 3e-6


_X310 = VirtualFamily(
    model="X310",
    master_clock_hz=184.32e6,
    synthesiser=synthesisers.ubx,
    has_daughterboard_clock=True,
    clocks=("NOW", "PPS", "CMD"),
    tx_buffer_samples=131072,
)
_PLAIN = VirtualFamily(
    model="Plain",
    is_usrp=False,
    master_clock_hz=30.72e6,
    filter_hz=(1.5e6, 60e6),
    clocks=("NOW",),
    has_sensors=False,
    sources_at_opening=False,
    queued_captures=1,
    packet_samples=400,
    late_capture="at once",
    acknowledges=False,
    tx_delay_samples=12,
    amplifier_time_constant_s=0,
)

FAMILIES = {
    "b210": VirtualFamily(
        model="B210",
        master_clock_hz=16e6,
        fastest_master_clock_hz=30.72e6,
        synthesiser=synthesisers.ad9361,
        tx_gain_db=(0, 89.75, 0.25),
        rx_gain_db=(0, 76, 1),
        nominal_gain_db=(60, 30),
        filter_hz=(200e3, 56e6),
        sources_at_opening=False,
        refuses_three_chains=True,
        streams_reset_time=True,
        tracks_by_default=True,
        stamp_late_samples={1: 7, 2: 15, 4: 13, 8: 7.125},
        unsettled_samples=36,
        filters_keep_samples=True,
        late_capture="on each channel",
        packet_samples=2040,
        tx_buffer_samples=5000,
        channels_share_usb=True,
        # OpenAirInterface allows 80 to 115 samples for the two delays together.
        tx_delay_samples=56,
        rx_delay_samples=44,
    ),
    "x310": _X310,
    "x310-older-ubx": replace(_X310, amplifier_time_constant_s=20e-6),
    "n310": VirtualFamily(
        model="n310",
        master_clock_hz=122.88e6,
        synthesiser=synthesisers.ad9371,
        tx_gain_db=(0, 65, 0.5),
        rx_gain_db=(0, 75, 0.5),
        nominal_gain_db=(40, 30),
        filter_hz=(20e6, 100e6),
        filter_resets_tuning=True,
        time_source_sets_clock=True,
        tracks_by_default=True,
        ignores_tracking_calls=True,
    ),
    "n320": VirtualFamily(
        model="n320",
        master_clock_hz=245.76e6,
        tx_gain_db=(0, 60, 1),
        rx_gain_db=(0, 60, 1),
        nominal_gain_db=(30, 30),
        filter_hz=(250e6, 250e6),
        time_source_sets_clock=True,
        tx_buffer_samples=131072,
    ),
    "x410": VirtualFamily(
        model="x410",
        master_clock_hz=245.76e6,
        tx_gain_db=(0, 60, 1),
        rx_gain_db=(0, 60, 1),
        nominal_gain_db=(30, 30),
        tx_ports=("TX/RX0",),
        rx_ports=("TX/RX0", "RX1"),
        filter_hz=(400e6, 400e6),
        time_source_sets_clock=True,
        time_grid_samples=4,
    ),
    "lime": replace(
        _PLAIN,
        model="LimeSDR-USB",
        tx_ports=("BAND2", "BAND1"),
        rx_ports=("LNAH", "LNAL", "LNAW"),
        channels_share_packets=True,
    ),
    "bladerf": replace(_PLAIN, model="bladerf2", tx_ports=("TX",), rx_ports=("RX",), one_transmit_state=True),
    "hackrf": replace(_PLAIN, model="HackRF", clocks=()),
    "rtlsdr": replace(_PLAIN, model="R820T", transmits=False, obeys_time=False),
    # Not real families: the least that SoapySDR's interface requires, and a radio that also ignores stream times.
    "plain": _PLAIN,
    "careless": replace(_PLAIN, model="Careless", obeys_time=False),
}
