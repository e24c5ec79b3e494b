"""Sets the clocks of one host's radios on one PPS edge, and verifies them on the next."""

import time
from collections.abc import Sequence

from testbed_drivers.radio import Radio, RadioError

_POLL_S = 0.01
_EDGE_TIMEOUT_S = 1.3
# A tick of a slow master clock, with room to spare.
_EDGE_TOLERANCE_S = 1e-6
# Two clocks read one after the other, over USB or Ethernet.
_READING_TOLERANCE_S = 0.005
_ATTEMPTS = 3
_REMEDY = "Check its PPS cable and time_source, and that every radio takes its PPS from one source."


def set_clocks(radios: Sequence[Radio], clock_s: float | None) -> None:
    """Set every clock. If another host has set the array's time, `clock_s` is that time to a fraction of a second."""
    called_s = time.monotonic()
    if radios[0].last_pps_s() is None:
        for radio in radios:
            radio.set_time(clock_s or 0.0)
        return
    for _ in range(_ATTEMPTS):
        edge_s = _wait_for_edge(radios[0])
        second = 1 + (0 if clock_s is None else round(clock_s + edge_s - called_s))
        for radio in radios:
            radio.set_time(second)
        # A host that was held up may have given some radios the time for an edge that had already gone.
        if time.monotonic() < edge_s + 0.8:
            time.sleep(max(edge_s + 1.1 - time.monotonic(), 0))
            _verify(radios, second)
            return
    raise RadioError("This host is too slow to set every clock within one second. Lighten its load.", "PPS")


def _wait_for_edge(radio: Radio) -> float:
    before, deadline_s = radio.last_pps_s(), time.monotonic() + _EDGE_TIMEOUT_S
    while radio.last_pps_s() == before:
        if time.monotonic() > deadline_s:
            raise RadioError(f"{radio.settings.name} sees no PPS edge. {_REMEDY}", "PPS")
        time.sleep(_POLL_S)
    return time.monotonic()


def _verify(radios: Sequence[Radio], second: int) -> None:
    readings = []
    for radio in radios:
        edge_s = radio.last_pps_s() or 0.0
        if edge_s < second - _EDGE_TOLERANCE_S or abs(edge_s - round(edge_s)) > _EDGE_TOLERANCE_S:
            raise RadioError(f"{radio.settings.name} did not take the time at the PPS edge. {_REMEDY}", "PPS")
        before_s = time.monotonic()
        clock_s = radio.now() / radio.settings.sample_rate_hz
        readings.append((clock_s - time.monotonic(), clock_s - before_s))
    # Each radio can latch the right second on an edge of its own, so compare them by the host's clock too.
    for radio, (least_s, most_s) in zip(radios, readings, strict=True):
        if (apart_s := max(least_s - readings[0][1], readings[0][0] - most_s)) > _READING_TOLERANCE_S:
            raise RadioError(
                f"The clocks of {radio.settings.name} and {radios[0].settings.name} are {apart_s * 1e3:.0f} ms "
                f"apart. {_REMEDY}",
                "PPS",
            )
