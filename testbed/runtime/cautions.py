"""Warnings about a set of radios that each started without error."""

from collections.abc import Sequence

from testbed.config.lab import Lab
from testbed_drivers.carriers import SAME_CARRIER_HZ, carrier_remedy
from testbed_drivers.radio import RadioError, RadioFacts, RadioSettings


def carrier_caution(lab: Lab, settings: Sequence[RadioSettings], facts: Sequence[RadioFacts]) -> str | None:
    """Return a warning if the actual carriers differ. Raises RadioError beyond `limits.frequency_offset_hz`."""
    low, high = (pick(settings, key=lambda one: one.carrier_hz) for pick in (min, max))
    if (apart_hz := high.carrier_hz - low.carrier_hz) <= SAME_CARRIER_HZ:
        return None
    known = all(one.synthesisers for one in facts)
    remedy = carrier_remedy([synthesiser for one in facts for synthesiser in one.synthesisers] if known else [])
    text = f"{low.name} is on {low.carrier_hz:.1f} Hz and {high.name} on {high.carrier_hz:.1f}"
    if apart_hz > lab.limits.frequency_offset_hz:
        raise RadioError(f"{text}, as their synthesisers have different steps. {remedy}", "tuning")
    # The offset enters t/r twice.
    return f"{text}, so their coefficients drift apart by {720 * apart_hz:.0f} degrees a second. {remedy}"


def port_caution(lab: Lab) -> str | None:
    """Return a warning if a radio sends and receives on different ports."""

    def port(name: str) -> str:
        return name.upper().replace("TX/RX0", "TX/RX")

    apart = [radio for radio in lab.radios if not radio.is_simulated and port(radio.tx_port) != port(radio.rx_port)]
    if not apart:
        return None
    listed = "; ".join(f"{radio.name} sends on {radio.tx_port} and receives on {radio.rx_port}" for radio in apart)
    return (
        f"{listed}. The calibration is right only if a circulator or a switch joins both ports to one antenna. "
        "Otherwise use the same port for both."
    )
