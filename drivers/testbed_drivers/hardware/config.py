"""The keys of a lab file's radio that concern hardware. `docs/lab-file.md` gives their meaning."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from testbed_drivers.fields import Hertz, Section, Text, Typed, Whole, YesOrNo

# A USRP's queue of timed receive commands.
DEEPEST_QUEUE = 32
# The vendors write these in capitals. Any other name goes to the device as it was typed.
_CAPITALS = re.compile(r"TX/RX\d?|[TR]X\d?|TRX|LNA[HLW]|BAND[12]|[TF]DD")
_SPACE_BEFORE_KEY = re.compile(r"(?<![;\s])[;\s]+(?=\w+=)")


def _as_args(value: Any) -> Any:
    """`key=value,key=value` from a block of keys, or from pairs with spaces in and between them."""
    if isinstance(value, dict):
        if any(isinstance(item, dict | list) or "," in str(item) for item in value.values()):
            raise ValueError("Each argument has one value, with no comma. Write them like {type: b200, serial: 31AB1}.")
        value = ",".join(key if item is None else f"{key}={item}" for key, item in value.items())
    if not isinstance(value, str):
        return value
    pairs = ("=".join(part.strip() for part in pair.split("=")) for pair in value.split(",") if pair.strip())
    return _SPACE_BEFORE_KEY.sub(",", ",".join(pairs))


Args = Annotated[Text, Typed(_as_args, lambda schema: {"type": [*schema["type"], "object"]})]
Setting = Annotated[Text, AfterValidator(lambda name: name.upper() if _CAPITALS.fullmatch(name.upper()) else name)]


class Hardware(Section):
    """Where a key is None, the device's family decides."""

    args: Args = ""
    """The vendor's device arguments, naming one device, such as type=b200,serial=31AB123."""
    clock_source: Text = "external"
    """The vendor's name for the frequency reference; none leaves it alone."""
    time_source: Text = "external"
    """The vendor's name for the PPS; only a lone radio can do with none."""
    master_clock_hz: Hertz | None = Field(None, ge=1e5, le=1e12)
    """Set and read back. Families that fix it on opening take it in args."""
    tx_port: Setting = "TX/RX"
    """The port that sends. Both ports must lead to the same antenna."""
    rx_port: Setting = "TX/RX"
    """The port that receives. Both ports must lead to the same antenna."""
    stream_args: Args = ""
    """The vendor's stream arguments."""
    burst_padding_samples: Whole = Field(32, ge=1, le=10**6)
    """Zeros that end each burst, so that its last sample has left before the amplifier goes off."""
    burst_lead_in_samples: Whole = Field(0, ge=0, le=10**6)
    """Zeros before each burst, so that the amplifier has settled when it begins."""
    timed_tuning: YesOrNo | None = None
    """Whether to tune at a set time."""
    time_grid_samples: Whole | None = Field(None, ge=1, le=64)
    """Streams start on multiples of this."""
    queued_captures: Whole | None = Field(None, ge=1, le=DEEPEST_QUEUE)
    """Receive commands that the radio can hold."""
    xcvr_mode: Setting | None = None
    """TDD keeps an older UBX's amplifier on between bursts; uhd only."""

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


def as_listed(name: str, names: Sequence[str]) -> str | None:
    """The device's own spelling of a name in any letter case."""
    return name if name in names else next((own for own in names if own.casefold() == name.casefold()), None)
