"""A `Radio` on a vendor's device: brings it up in the order that keeps its clock, and reads every setting back.

Sources, reference lock, master clock, rates, streams. Then the caller sets the time, which making streams
can reset. Then tuning, oscillator locks, gains and a trial capture. Nothing is retuned after that.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial

import msgspec

from testbed_drivers.hardware.config import Hardware, as_listed
from testbed_drivers.hardware.device import DIRECTIONS, Device, Direction
from testbed_drivers.hardware.streams import Clock, Streams
from testbed_drivers.radio import Check, RadioError, RadioFacts, RadioRequest, RadioSettings, Samples, StreamError

_LOCK_S = 3.0
_LOCK_POLL_S = 0.05
_TUNE_AHEAD_NS = 200_000_000
_TRIAL_AHEAD_S, _TRIAL_SAMPLES, _TRIALS = 0.15, 1024, 3
# Synthesisers step by a few hertz. A larger difference means the carrier is out of range.
_CARRIER_TOLERANCE_HZ = 1e3
_GAIN_TOLERANCE_DB = 1.0

_REMEDIES: dict[Check, str] = {
    "devices": "Check its cable, power and args, and that no other program has it open.",
    "reference lock": "Check the 10 MHz cable and its level, and clock_source.",
    "PPS": "Check the PPS cable and its level, and time_source.",
    "tuning": "Check carrier_hz, the gains and the ports against what the radio offers.",
    "timed capture": "Calibration needs a radio with timed streaming.",
}


@contextmanager
def _blaming(name: str, check: Check) -> Iterator[None]:
    """Turns the vendor's exceptions into ours."""
    try:
        yield
    except (RuntimeError, ValueError, LookupError) as error:
        raise RadioError(f"{name}: {' '.join(str(error).split()).rstrip('.')}. {_REMEDIES[check]}", check) from None


def _settles(is_locked: Callable[[], bool | None]) -> bool | None:
    deadline_s = time.monotonic() + _LOCK_S
    while (locked := is_locked()) is False and time.monotonic() < deadline_s:
        time.sleep(_LOCK_POLL_S)
    return locked


class TimedRadio:
    def __init__(self, device: Device, request: RadioRequest, hardware: Hardware) -> None:
        self._device, self._request, self._hardware = device, request, hardware
        self._chains = [(direction, channel) for direction in DIRECTIONS for channel in request.channels]
        self._started = self._closed = False
        self._lock_seen_s = -math.inf
        traits = device.traits
        self._passed: dict[Check, str] = {"install": traits.library, "devices": traits.model}
        with self._step("devices"):
            for direction, channel in self._chains:
                if channel >= (count := device.channel_count(direction)):
                    raise ValueError(f"it has {count} {direction} channels, and channel {channel} is asked for")
            self._ranges = {direction: device.gain_range_db(direction, request.channels[0]) for direction in DIRECTIONS}
            self._mute()
        self._lock_to_sources()
        with self._step("devices"):
            rate_hz = self._set_rates()
            device.open_streams(request.channels)
        self._clock = Clock(device, rate_hz)
        self._streams = Streams(
            device,
            self._clock,
            request.channels,
            grid=hardware.time_grid_samples or traits.time_grid_samples,
            padding=hardware.burst_padding_samples,
            depth=hardware.queued_captures or traits.queued_captures,
        )
        self.settings = RadioSettings(
            name=request.name,
            driver=request.driver,
            channels=request.channels,
            carrier_hz=request.carrier_hz,
            sample_rate_hz=rate_hz,
            tx_gain_db=request.tx_gain_db,
            rx_gain_db=request.rx_gain_db,
            burst_padding_samples=hardware.burst_padding_samples,
        )

    @property
    def facts(self) -> RadioFacts:
        return RadioFacts(passed=self._passed, tx_gain_range_db=self._ranges["tx"], rx_gain_range_db=self._ranges["rx"])

    def _step(self, check: Check) -> AbstractContextManager[None]:
        return _blaming(self._request.name, check)

    def _mute(self) -> None:
        for channel in self._request.channels:
            self._device.set_gain("tx", channel, self._ranges["tx"][0])

    def _lock_to_sources(self) -> None:
        hardware = self._hardware
        if hardware.sets_clock_source:
            with self._step("reference lock"):
                self._device.set_clock_source(hardware.clock_source)
        if hardware.uses_pps:
            with self._step("PPS"):
                self._device.set_time_source(hardware.time_source)
        # A B210's sensor reads false on its internal reference, which there is nothing to lock to.
        if hardware.clock_source.lower() not in ("none", "internal"):
            with self._step("reference lock"):
                if (locked := _settles(self._device.reference_locked)) is False:
                    raise ValueError(f"it does not lock to its {hardware.clock_source} reference")
            if locked:
                self._passed["reference lock"] = hardware.clock_source

    def _set_rates(self) -> float:
        if (wanted_hz := self._hardware.master_clock_hz) is not None:
            clock_hz = self._device.set_master_clock(wanted_hz)
            if not math.isclose(clock_hz, wanted_hz, rel_tol=1e-6):
                raise RadioError(
                    f"{self._request.name}: its master clock is {clock_hz:.9g} Hz, not {wanted_hz:.9g}. Choose one "
                    "that it offers. An X3x0, N3xx or X4x0 takes it only as master_clock_rate in args."
                )
        for direction, channel in self._chains:
            self._device.set_rate(direction, channel, self._request.sample_rate_hz)
        rates_hz = [self._device.rate_hz(direction, channel) for direction, channel in self._chains]
        if not math.isclose(min(rates_hz), max(rates_hz), rel_tol=1e-9) or min(rates_hz) <= 0:
            raise RadioError(
                f"{self._request.name}: its chains run at {min(rates_hz):.9g} to {max(rates_hz):.9g} S/s. "
                "Choose a sample_rate_hz that it can both send and receive at."
            )
        return rates_hz[0]

    def last_pps_s(self) -> float | None:
        with self._step("PPS"):
            return self._device.last_pps_ns() / 1e9 if self._hardware.uses_pps else None

    def set_time(self, time_s: float) -> None:
        with self._step("PPS" if self._hardware.uses_pps else "timed capture"):
            self._device.set_time(round(time_s * 1e9), self._hardware.uses_pps)

    def start(self) -> None:
        if self._hardware.uses_pps:
            self._passed["PPS"] = self._hardware.time_source
        with self._step("tuning"):
            self._select_ports()
            self._tune()
        self.set_gains(self._request.tx_gain_db, self._request.rx_gain_db)
        with self._step("timed capture"):
            self._try_capture()
        self._started = True

    def _select_ports(self) -> None:
        for direction, channel in self._chains:
            wanted = self._hardware.tx_port if direction == "tx" else self._hardware.rx_port
            ports = self._device.ports(direction, channel)
            if (port := as_listed(wanted, ports)) is None or self._device.set_port(direction, channel, port) != port:
                raise ValueError(f"it will not use {wanted} as {direction}_port; it lists {', '.join(ports)}")
            if direction == "rx":
                self._device.hold_still(channel)

    def _tune(self) -> None:
        device, wanted_hz = self._device, self._request.carrier_hz
        timed = device.traits.timed_tuning if self._hardware.timed_tuning is None else self._hardware.timed_tuning
        # On a fixed grid of the shared clock, so that the synthesisers' dividers start the same way every run.
        at_ns = (device.now_ns() // _TUNE_AHEAD_NS + 2) * _TUNE_AHEAD_NS if timed else None
        try:
            if timed:
                device.set_command_time(at_ns)
            for direction, channel in self._chains:
                device.tune(direction, channel, wanted_hz)
        finally:
            if timed:
                device.set_command_time(None)
        if at_ns is not None:
            time.sleep(min(max(at_ns - device.now_ns(), 0), 2 * _TUNE_AHEAD_NS) / 1e9)
        time.sleep(_LOCK_POLL_S)  # All the settling that a radio with no sensor gets.

        sensed = False
        for direction, channel in self._chains:
            carrier_hz, digital_hz = device.tuning_hz(direction, channel)
            if abs(carrier_hz - wanted_hz) > _CARRIER_TOLERANCE_HZ:
                raise ValueError(f"it tuned {direction} to {carrier_hz:.10g} Hz, not {wanted_hz:.10g}")
            if abs(digital_hz) > 1e-3:
                raise ValueError(f"it keeps a digital offset of {digital_hz:g} Hz, whose phase restarts in each burst")
            if (locked := _settles(partial(device.lo_locked, direction, channel))) is False:
                raise ValueError(f"the {direction} oscillator of channel {channel} does not lock")
            sensed |= bool(locked)
        self.settings = msgspec.structs.replace(self.settings, carrier_hz=carrier_hz)
        self._passed["tuning"] = ("timed" if timed else "untimed") + (", locked" if sensed else ", no lock sensor")

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        wanted: dict[Direction, float] = {"tx": tx_gain_db, "rx": rx_gain_db}
        actual: dict[Direction, float] = {}
        with self._step("tuning"):
            for direction, channel in self._chains:
                least_db, most_db = self._ranges[direction]
                if not least_db <= wanted[direction] <= most_db:
                    raise ValueError(
                        f"{direction}_gain_db is {wanted[direction]:g}, outside {least_db:g} to {most_db:g}"
                    )
                actual[direction] = self._device.set_gain(direction, channel, wanted[direction])
                if abs(actual[direction] - wanted[direction]) > _GAIN_TOLERANCE_DB:
                    raise ValueError(f"it set {direction}_gain_db to {actual[direction]:g}, not {wanted[direction]:g}")
        self.settings = msgspec.structs.replace(self.settings, tx_gain_db=actual["tx"], rx_gain_db=actual["rx"])

    def _try_capture(self) -> None:
        """Some drivers take a time and ignore it, so the samples must carry that time and not come before it."""
        fault = None
        for _ in range(_TRIALS):
            start = self._clock.read() + round(_TRIAL_AHEAD_S * self.settings.sample_rate_hz)
            self._streams.listen(start, _TRIAL_SAMPLES)
            try:
                self._streams.collect()
            except StreamError as error:
                fault = error.kind
                continue
            if self._clock.seconds_until(start) > _TRIAL_AHEAD_S / 2 or self._clock.read() < start:
                fault = "the samples came before their time"
                break
            self._passed["timed capture"] = "on time"
            return
        raise ValueError(f"it cannot keep time: a trial timed capture failed ({fault})")

    def now(self) -> int:
        with self._step("devices"):
            return self._clock.read()

    def seconds_until(self, sample: int) -> float:
        return self._clock.seconds_until(sample)

    def listen(self, start_sample: int, count: int) -> None:
        with self._step("devices"):
            self._streams.listen(start_sample, count)

    def send(self, channel: int, start_sample: int, samples: Samples) -> None:
        if not self._started:
            raise RadioError(f"{self._request.name} is not tuned, and may not send. Call start first.")
        with self._step("devices"):
            self._streams.send(channel, start_sample, samples)

    def collect(self) -> Samples:
        if not self._streams:
            raise RadioError(f"{self._request.name} has no capture queued. Call listen before collect.")
        with self._step("devices"):
            samples = self._streams.collect()
            # Asking holds up every other thread on UHD, so it is not done for each of many quick rounds.
            if time.monotonic() > self._lock_seen_s + _LOCK_POLL_S:
                self._clock.read()
                if "reference lock" in self._passed and not self._device.reference_locked():
                    raise StreamError("reference unlocked")
                self._lock_seen_s = time.monotonic()
        return samples

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            # A queued burst cannot be called back, but it can be made faint. The device may be gone.
            with suppress(RuntimeError):
                self._mute()
            self._device.close()


def open_timed(
    requests: Sequence[RadioRequest], open_device: Callable[[RadioRequest, Hardware], Device]
) -> list[TimedRadio]:
    """Opens all of them or none."""
    radios = []
    with ExitStack() as opened:
        for request in requests:
            hardware = Hardware.model_validate(request.hardware)
            with _blaming(request.name, "devices"):
                device = open_device(request, hardware)
            opened.callback(device.close)
            radios.append(TimedRadio(device, request, hardware))
        opened.pop_all()
    return radios
