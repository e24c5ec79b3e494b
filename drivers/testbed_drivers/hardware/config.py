"""The keys of a lab file's radio that concern hardware. `docs/lab-file.md` gives their meaning."""

from pydantic import Field

from testbed_drivers.fields import Hertz, Section

# A USRP's queue of timed receive commands.
DEEPEST_QUEUE = 32


class Hardware(Section):
    """Where a key is None, the device's family decides."""

    args: str = ""
    clock_source: str = "external"
    time_source: str = "external"
    master_clock_hz: Hertz | None = Field(None, ge=1e5)
    tx_port: str = "TX/RX"
    rx_port: str = "TX/RX"
    stream_args: str = ""
    burst_padding_samples: int = Field(32, ge=1)
    timed_tuning: bool | None = None
    time_grid_samples: int | None = Field(None, ge=1, le=64)
    queued_captures: int | None = Field(None, ge=1, le=DEEPEST_QUEUE)
    xcvr_mode: str | None = None

    @property
    def sets_clock_source(self) -> bool:
        return self.clock_source.lower() != "none"

    @property
    def uses_pps(self) -> bool:
        return self.time_source.lower() != "none"


def parse_args(text: str) -> dict[str, str]:
    """`key=value,key=value`, as both vendors write device and stream arguments."""
    pairs = (pair.partition("=") for pair in text.split(",") if pair.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}
