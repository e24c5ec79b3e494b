"""Tunes a device's chains, and finds what carrier they really make."""

import time
from collections.abc import Callable, Sequence
from functools import partial

from testbed_drivers.carriers import SAME_CARRIER_HZ, Synthesiser, carrier_remedy
from testbed_drivers.hardware.device import Device, Direction

LOCK_POLL_S = 0.05
_LOCK_S = 3.0
_TUNE_AHEAD_NS = 200_000_000
# A UBX's step is the coarsest, at up to 12.2 kHz. A larger miss means that the carrier is out of range.
_MOST_MISS_HZ = 20e3
# An AD9361 ignores a change of under 1 Hz.
_LEAST_PROBE_HZ = 2.2

Chain = tuple[Direction, int]


class CarriersDiffer(Exception):
    """The message has its remedy."""


def wait_for_lock(is_locked: Callable[[], bool | None]) -> bool | None:
    """The sensor's last reading; None if there is no sensor."""
    deadline_s = time.monotonic() + _LOCK_S
    while (locked := is_locked()) is False and time.monotonic() < deadline_s:
        time.sleep(LOCK_POLL_S)
    return locked


def tune(device: Device, chains: Sequence[Chain], wanted_hz: float, timed: bool) -> tuple[list[Synthesiser], bool]:
    """Each chain's synthesiser as it is left, and whether a sensor has shown that they are locked."""
    steps_hz = [_step_hz(device, chain, wanted_hz) for chain in chains]
    # On a fixed grid of the shared clock, so that the synthesisers' dividers start the same way every run.
    at_ns = (device.now_ns() // _TUNE_AHEAD_NS + 2) * _TUNE_AHEAD_NS if timed else None
    try:
        if timed:
            device.set_command_time(at_ns)
        for chain in chains:
            device.tune(*chain, wanted_hz)
    finally:
        if timed:
            device.set_command_time(None)
    if at_ns is not None:
        time.sleep(min(max(at_ns - device.now_ns(), 0), 2 * _TUNE_AHEAD_NS) / 1e9)
    time.sleep(LOCK_POLL_S)  # All the settling that a radio with no sensor gets.

    synthesisers, sensed = [], False
    for (direction, channel), step_hz in zip(chains, steps_hz, strict=True):
        carrier_hz, digital_hz = device.tuning_hz(direction, channel)
        if abs(carrier_hz - wanted_hz) > _MOST_MISS_HZ:
            raise ValueError(f"it tuned {direction} to {carrier_hz:.10g} Hz, not {wanted_hz:.10g}")
        if abs(digital_hz) > 1e-3:
            raise ValueError(f"it keeps a digital offset of {digital_hz:g} Hz, whose phase restarts in each burst")
        if (locked := wait_for_lock(partial(device.lo_locked, direction, channel))) is False:
            raise ValueError(f"the {direction} oscillator of channel {channel} does not lock")
        synthesisers.append(Synthesiser(carrier_hz, step_hz))
        sensed |= bool(locked)
    carriers_hz = [one.carrier_hz for one in synthesisers]
    if max(carriers_hz) - min(carriers_hz) > SAME_CARRIER_HZ:
        listed = ", ".join(f"{way} {n} at {hz:.1f}" for (way, n), hz in zip(chains, carriers_hz, strict=True))
        raise CarriersDiffer(f"its chains are on different carriers: {listed} Hz. {carrier_remedy(synthesisers)}")
    return synthesisers, sensed


def _step_hz(device: Device, chain: Chain, wanted_hz: float) -> float:
    """Asks for ever larger changes until the carrier moves. 0 if it follows any change, or none."""

    def made_hz(asked_hz: float) -> float:
        device.tune(*chain, asked_hz)
        return device.tuning_hz(*chain)[0]

    carrier_hz, probe_hz = made_hz(wanted_hz), _LEAST_PROBE_HZ
    while probe_hz < 2 * _MOST_MISS_HZ:
        moved_hz = made_hz(carrier_hz + probe_hz) - carrier_hz
        if abs(moved_hz - probe_hz) < 1e-3:
            break
        if moved_hz > SAME_CARRIER_HZ:
            return moved_hz
        probe_hz *= 2
    return 0.0
