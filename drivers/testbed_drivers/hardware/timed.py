"""A `Radio` on a vendor's device: brings it up in the order that keeps its clock, and reads every setting back.

Sources, reference lock, master clock, rates, streams. Then the caller sets the time, which making streams
can reset. Then ports, filters, tuning, oscillator locks, gains and trial captures. After that, only `tune`
changes the carrier.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

import msgspec
import numpy as np

from testbed_drivers import trace
from testbed_drivers.carriers import Synthesiser
from testbed_drivers.hardware.bursts import BurstWriter, ChannelBurst
from testbed_drivers.hardware.captures import Captures
from testbed_drivers.hardware.clock import Clock
from testbed_drivers.hardware.config import Hardware, as_listed
from testbed_drivers.hardware.device import DIRECTIONS, Device, DeviceExtras, Direction
from testbed_drivers.hardware.families import family_named_in, family_of
from testbed_drivers.hardware.reports import Reports
from testbed_drivers.hardware.tuning import LOCK_POLL_S, CarriersDiffer, tune, wait_for_lock
from testbed_drivers.radio import Check, RadioError, RadioFacts, RadioRequest, RadioSettings, Samples, StreamError

_TRIAL_AHEAD_S, _TRIAL_SAMPLES = 0.1, 1024
# A B2x0 stamps its first capture later than the rest. The second gives the usual offset, and the third must repeat it.
_WHOLE_TRIALS, _MOST_SPOILED_TRIALS = 3, 3
_GAIN_TOLERANCE_DB = 1.0
# Wider than the signal, so that the band's edges stay off the analogue filter's slope.
_FILTER_OVER_BANDWIDTH = 1.25

_REMEDIES: dict[Check, str] = {
    "devices": "Check its cable, power and args, any 10 MHz reference, and that no other program has it open.",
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
    except CarriersDiffer as error:
        raise RadioError(f"{name}: {error}", check) from None
    except (RuntimeError, ValueError, LookupError) as error:
        raise RadioError(f"{name}: {' '.join(str(error).split()).rstrip('.')}. {_REMEDIES[check]}", check) from None


class TimedRadio:
    def __init__(self, device: Device, request: RadioRequest, hardware: Hardware) -> None:
        self._device, self._request, self._hardware = device, request, hardware
        self._chains = [(direction, channel) for direction in DIRECTIONS for channel in request.channels]
        self._started = self._closed = False
        self._lock_seen_s = -math.inf
        self._synthesisers: tuple[Synthesiser, ...] = ()
        traits = device.traits
        self._passed: dict[Check, str] = {"install": traits.library, "devices": traits.model}
        with self._step("devices"):
            for direction, channel in self._chains:
                if channel >= (count := device.channel_count(direction)):
                    raise ValueError(
                        f"this {traits.model} has {count} {direction} channels, and channel {channel} is asked for"
                    )
            self._ranges = {direction: device.gain_range_db(direction, request.channels[0]) for direction in DIRECTIONS}
            self._mute()
        self._lock_to_sources()
        with self._step("devices"):
            rate_hz = self._set_rates()
            device.open_streams(request.channels)
        self._clock = Clock(device, rate_hz)
        self._grid = hardware.time_grid_samples or traits.time_grid_samples
        depth = hardware.queued_captures or traits.queued_captures
        self._captures = Captures(device, self._clock, len(request.channels), self._grid, depth)
        self._writer = BurstWriter(device, self._clock)
        self._reports = Reports(device, self._clock, request.channels)
        self.settings = RadioSettings(
            name=request.name,
            driver=request.driver,
            channels=request.channels,
            carrier_hz=request.carrier_hz,
            sample_rate_hz=rate_hz,
            tx_gain_db=request.tx_gain_db,
            rx_gain_db=request.rx_gain_db,
            burst_padding_samples=hardware.burst_padding_samples,
            burst_lead_in_samples=hardware.burst_lead_in_samples,
        )

    @property
    def facts(self) -> RadioFacts:
        return RadioFacts(
            passed=self._passed,
            tx_gain_range_db=self._ranges["tx"],
            rx_gain_range_db=self._ranges["rx"],
            synthesisers=self._synthesisers,
            stamp_offset_samples=round(self._captures.stamp_offset_samples, 2) + 0.0 if self._started else None,
        )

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
                before = self._clock_source()
                self._device.set_time_source(hardware.time_source)
                # An N3xx or X4x0 changes one source to suit the other, with only a warning.
                if hardware.sets_clock_source and (after := self._clock_source()) != before:
                    raise ValueError(
                        f"time_source {hardware.time_source} changes its clock_source to {after}. Make the two the same"
                    )
        # A B210's sensor reads false on its internal reference, which there is nothing to lock to.
        if hardware.clock_source.lower() not in ("none", "internal"):
            with self._step("reference lock"):
                if (locked := wait_for_lock(self._device.reference_locked)) is False:
                    raise ValueError(f"it does not lock to its {hardware.clock_source} reference")
            if locked:
                self._passed["reference lock"] = hardware.clock_source

    def _clock_source(self) -> str | None:
        return self._device.clock_source() if isinstance(self._device, DeviceExtras) else None

    def _set_rates(self) -> float:
        if (wanted_hz := self._hardware.master_clock_hz) is not None:
            clock_hz = self._device.set_master_clock(wanted_hz)
            if not math.isclose(clock_hz, wanted_hz, rel_tol=1e-6):
                raise RadioError(
                    f"{self._request.name}: its master clock is {clock_hz:.9g} Hz, not {wanted_hz:.9g}. Choose one "
                    "that it offers. Give it to an X3x0, N3xx or X4x0 as master_clock_rate in args."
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
            self._prepare_chains()
            self._tune(self._request.carrier_hz)
        self.set_gains(self._request.tx_gain_db, self._request.rx_gain_db)
        with self._step("timed capture"):
            self._measure_stamps()
        self._started = True

    def _prepare_chains(self) -> None:
        device = self._device
        for direction, channel in self._chains:
            wanted = self._hardware.tx_port if direction == "tx" else self._hardware.rx_port
            ports = device.ports(direction, channel)
            # An X4x0 calls its TX/RX port TX/RX0.
            port = as_listed(wanted, ports) or (as_listed("TX/RX0", ports) if wanted == "TX/RX" else None)
            if port is None or device.set_port(direction, channel, port) != port:
                raise ValueError(f"it will not use {wanted} as {direction}_port; it lists {', '.join(ports)}")
            if isinstance(device, DeviceExtras) and family_of(device.traits.model).sets_filter:
                device.set_filter(direction, channel, _FILTER_OVER_BANDWIDTH * self._request.bandwidth_hz)
            if direction == "rx":
                device.hold_still(channel)  # While its gain is automatic, a receiver ignores the gain that is set.

    def tune(self, carrier_hz: float) -> None:
        with self._step("tuning"):
            self._mute()
            self._tune(carrier_hz)
        self.set_gains(self.settings.tx_gain_db, self.settings.rx_gain_db)

    def _tune(self, carrier_hz: float) -> None:
        timed = self._device.traits.timed_tuning if self._hardware.timed_tuning is None else self._hardware.timed_tuning
        synthesisers, sensed = tune(self._device, self._chains, carrier_hz, timed)
        self._synthesisers = tuple(dict.fromkeys(synthesisers))
        self.settings = msgspec.structs.replace(self.settings, carrier_hz=synthesisers[0].carrier_hz)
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
            # The right DC and IQ corrections depend on the carrier and the gain.
            for channel in self._request.channels:
                self._device.hold_still(channel)
        self.settings = msgspec.structs.replace(self.settings, tx_gain_db=actual["tx"], rx_gain_db=actual["rx"])

    def set_padding(self, lead_in_samples: int, padding_samples: int) -> None:
        self.settings = msgspec.structs.replace(
            self.settings, burst_lead_in_samples=lead_in_samples, burst_padding_samples=padding_samples
        )

    def _measure_stamps(self) -> None:
        """Some drivers take a time and ignore it, so the samples must carry that time and not come before it."""
        offsets_samples: list[float] = []
        spoiled = 0
        while len(offsets_samples) < _WHOLE_TRIALS:
            # Taken before the reading, so that a host that stalls during it cannot make the samples seem early.
            began_s = time.monotonic()
            start = self._clock.read() + round(_TRIAL_AHEAD_S * self.settings.sample_rate_hz) + 2 * _TRIAL_SAMPLES
            self._captures.listen(start, _TRIAL_SAMPLES)
            round_, samples = self._captures.rounds[0], self._captures.collect()
            trace.note(self._request.name, "trial capture", samples, start_sample=start, fault=round_.fault)
            if round_.fault is not None:
                if (spoiled := spoiled + 1) == _MOST_SPOILED_TRIALS:
                    raise self._keeps_no_time(round_.fault)
                continue
            if time.monotonic() < began_s + _TRIAL_AHEAD_S / 2 or self._clock.read() < start:
                raise self._keeps_no_time("the samples came before their time")
            offsets_samples.append(self._captures.stamp_offset_samples)
            if len(offsets_samples) > 1:
                self._captures.expect_offsets(offsets_samples)
        self._passed["timed capture"] = "on time"

    def _keeps_no_time(self, fault: str) -> ValueError:
        return ValueError(f"this {self._device.traits.model} cannot keep time: a trial timed capture failed ({fault})")

    def now(self) -> int:
        with self._step("devices"):
            return self._clock.read()

    def seconds_until(self, sample: int) -> float:
        return self._clock.seconds_until(sample)

    def listen(self, start_sample: int, count: int) -> None:
        with self._step("devices"):
            self._captures.listen(start_sample, count)

    def send(self, channel: int, start_sample: int, samples: Samples) -> None:
        if not self._started:
            raise RadioError(f"{self._request.name} is not tuned, and may not send. Call start first.")
        lead_in = self.settings.burst_lead_in_samples
        lead_in += (start_sample - lead_in) % self._grid
        # Neither binding checks types or strides.
        padded = np.pad(samples.astype(np.complex64), (lead_in, self.settings.burst_padding_samples))
        round_ = self._captures.rounds[-1] if self._captures.rounds else None
        burst = ChannelBurst(self._request.channels[channel], start_sample - lead_in, padded, round_)
        self._reports.expect(burst)
        with self._step("devices"):
            self._writer.send(burst)

    def collect(self) -> Samples:
        if not self._captures.rounds:
            raise RadioError(f"{self._request.name} has no capture queued. Call listen before collect.")
        round_ = self._captures.rounds[0]
        with self._step("devices"):
            samples = self._captures.collect()
            self._writer.wait_until_written(round_)
            self._reports.hear(round_)
            if round_.fault is not None:
                raise StreamError(round_.fault, round_.fault_channel)
            # Asking holds up every other thread on UHD, so it is not done for each of many quick rounds.
            if time.monotonic() > self._lock_seen_s + LOCK_POLL_S:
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
            with suppress(RuntimeError):
                self._writer.close()
            self._device.close()


def _open(request: RadioRequest, hardware: Hardware, open_device: Callable[[RadioRequest, Hardware], Device]) -> Device:
    """With the arguments that its family needs. If only opening it shows the family, it is opened again."""
    args = family_named_in(hardware.args).opening_args(hardware)
    device = open_device(request, hardware.model_copy(update={"args": args}))
    if (needed := family_of(device.traits.model).opening_args(hardware)) in (args, hardware.args):
        return device
    device.close()
    return open_device(request, hardware.model_copy(update={"args": needed}))


def open_timed(
    requests: Sequence[RadioRequest], open_device: Callable[[RadioRequest, Hardware], Device]
) -> list[TimedRadio]:
    """Opens all of them or none."""
    radios = []
    with ExitStack() as opened:
        for request in requests:
            hardware = Hardware.model_validate(request.hardware)
            with _blaming(request.name, "devices"):
                device = _open(request, hardware, open_device)
            opened.callback(device.close)
            if refusal := family_of(device.traits.model).refusal:
                raise RadioError(
                    f"{request.name} ({device.traits.model}) cannot be calibrated. {refusal}. "
                    "Use a USRP, or another radio that times each channel's bursts."
                )
            radios.append(TimedRadio(device, request, hardware))
        opened.pop_all()
    return radios
