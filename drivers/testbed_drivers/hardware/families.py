"""What is known of each family of radio, whichever library reaches it. `firmware_notes/` names the sources."""

from dataclasses import dataclass, field

from testbed_drivers.hardware.config import DEEPEST_QUEUE, Hardware, parse_args
from testbed_drivers.hardware.device import Traits


@dataclass(frozen=True, kw_only=True)
class Family:
    """What the drivers must know of one family of radios, such as the B2x0.

    Attributes:
        models: How its models' names begin, in lower case.
        uhd_type: A USRP's `type` in UHD's device arguments.
        needed_args: Device arguments that it has to be opened with.
        sources_at_opening: Whether its clock and time sources belong in those arguments.
        shares_reports: Whether all its transmit streams read one queue of reports.
        sets_filter: Whether its analogue filters can be set safely.
        refusal: Why it cannot be calibrated.

    The rest are as in `Traits`.
    """

    models: tuple[str, ...] = ()
    uhd_type: str | None = None
    needed_args: dict[str, str] = field(default_factory=dict)
    sources_at_opening: bool = False
    shares_reports: bool = False
    sets_filter: bool = False
    refusal: str | None = None
    timed_tuning: bool = False
    time_grid_samples: int = 1
    tx_buffer_samples: int = 4000

    def traits(self, model: str, library: str, has_command_time: bool = False) -> Traits:
        return Traits(
            model=model,
            library=library,
            timed_tuning=self.timed_tuning or has_command_time,
            time_grid_samples=self.time_grid_samples,
            queued_captures=DEEPEST_QUEUE,
            tx_buffer_samples=self.tx_buffer_samples,
            acknowledges_bursts=self.uhd_type is not None,
            overflow_clears_queue=self.uhd_type is not None,
        )

    def opening_args(self, hardware: Hardware) -> str:
        """The lab file's device arguments, with those added that this family needs and the file does not give."""
        needed = dict(self.needed_args)
        if self.sources_at_opening and hardware.sets_clock_source:
            needed["clock_source"] = hardware.clock_source.lower()
        if self.sources_at_opening and hardware.uses_pps:
            needed["time_source"] = hardware.time_source.lower()
        given = parse_args(hardware.args)
        return ",".join([hardware.args, *(f"{key}={value}" for key, value in needed.items() if key not in given)])


_FAMILIES = (
    # UHD's 16 USB frames hold 2 ms of two channels at 7.68 MS/s, which is too little for a busy host.
    Family(
        models=("b20", "b210"),
        uhd_type="b200",
        needed_args={"num_send_frames": "128"},
        shares_reports=True,
        sets_filter=True,
    ),
    # Changing the clock source later resets its converters, which are aligned only on opening.
    Family(
        models=("x300", "x310", "ni-2974"),
        uhd_type="x300",
        sources_at_opening=True,
        timed_tuning=True,
        tx_buffer_samples=131_000,
    ),
    # An N310 ignores the calls that stop its tracking, and setting its filter restarts its transceiver.
    Family(
        models=("n3",),
        uhd_type="n3xx",
        needed_args={"tracking_cals": "OFF"},
        sources_at_opening=True,
        tx_buffer_samples=65_000,
    ),
    Family(models=("x410",), uhd_type="x4xx", sources_at_opening=True, time_grid_samples=4, tx_buffer_samples=65_000),
    Family(models=("x440",), uhd_type="x4xx", sources_at_opening=True, time_grid_samples=8, tx_buffer_samples=65_000),
    Family(
        models=("lime",),
        refusal="A LimeSDR sends both channels in one packet, at channel 0's time, so they cannot take turns, "
        "and it has no PPS time to join an array with",
    ),
    Family(
        models=("bladerf",),
        refusal="A bladeRF keeps one transmit stream for both channels, so they cannot take turns, "
        "and it has no PPS time to join an array with",
    ),
)
_UNKNOWN = Family(sets_filter=True)


def family_of(model: str) -> Family:
    return next((family for family in _FAMILIES if model.lower().startswith(family.models)), _UNKNOWN)


def family_named_in(args: str) -> Family:
    """As far as the device arguments tell before it is opened."""
    uhd_type = parse_args(args).get("type")
    return next((family for family in _FAMILIES if uhd_type and family.uhd_type == uhd_type), _UNKNOWN)
