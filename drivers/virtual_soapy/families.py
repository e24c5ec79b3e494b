"""How each family of radio behaves, as far as a driver can tell. See `firmware_notes/` for the sources."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Family:
    """Gain ranges are (least, most, step); the simulator's 0 dB lies at `nominal_gain_db` (tx, rx)."""

    model: str
    master_clock_hz: float
    fastest_master_clock_hz: float | None = None  # None: fixed when the device is opened
    tx_gain_db: tuple[float, float, float] = (0, 31.5, 0.5)
    rx_gain_db: tuple[float, float, float] = (0, 37.5, 0.5)
    nominal_gain_db: tuple[float, float] = (15, 15)
    transmits: bool = True
    clocks: tuple[str, ...] = ("NOW", "PPS")
    obeys_time: bool = True
    has_sensors: bool = True
    time_grid_samples: int = 1
    queued_captures: int = 32
    acknowledges: bool = True
    refuses_three_chains: bool = False
    streams_reset_time: bool = False
    tracks_by_default: bool = False
    needed_stream_arg: str | None = None


_LONE = Family(model="", master_clock_hz=30.72e6, clocks=("NOW",), has_sensors=False, acknowledges=False)

FAMILIES = {
    "b210": Family(
        model="B210",
        master_clock_hz=16e6,
        fastest_master_clock_hz=30.72e6,
        tx_gain_db=(0, 89.75, 0.25),
        rx_gain_db=(0, 76, 1),
        nominal_gain_db=(60, 30),
        refuses_three_chains=True,
        streams_reset_time=True,
        tracks_by_default=True,
    ),
    "x310": Family(model="X310", master_clock_hz=184.32e6, clocks=("NOW", "PPS", "CMD")),
    "x410": Family(model="x410", master_clock_hz=245.76e6, time_grid_samples=4),
    "lime": replace(_LONE, model="LimeSDR-USB", queued_captures=1, needed_stream_arg="skipCal=true"),
    "hackrf": replace(_LONE, model="HackRF", clocks=()),
    "rtlsdr": replace(_LONE, model="R820T", transmits=False, obeys_time=False),
    "careless": replace(_LONE, model="Careless", obeys_time=False),
}
