"""The `soapy` driver: any radio with timed streaming, through SoapySDR's Python binding."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from testbed_drivers import trace
from testbed_drivers.hardware.bindings import import_binding
from testbed_drivers.hardware.config import Hardware, as_listed, parse_args
from testbed_drivers.hardware.device import DC_SETTLING_S, Chunk, Direction, Report
from testbed_drivers.hardware.families import family_of
from testbed_drivers.hardware.timed import TimedRadio, open_timed
from testbed_drivers.radio import RadioRequest, Samples

_DIGITAL_OSCILLATOR = "BB"


class _Soapy:
    def __init__(self, request: RadioRequest, hardware: Hardware) -> None:
        self._api = api = import_binding("SoapySDR")
        self._way = {"tx": api.SOAPY_SDR_TX, "rx": api.SOAPY_SDR_RX}
        self._faults = {
            api.SOAPY_SDR_TIMEOUT: "timeout",
            api.SOAPY_SDR_OVERFLOW: "overflow",
            api.SOAPY_SDR_UNDERFLOW: "underflow",
            api.SOAPY_SDR_TIME_ERROR: "late",
        }
        self._transmitters: dict[int, Any] = {}
        self._receiver: Any = None
        self._channels: tuple[int, ...] = ()
        self._stream_args = parse_args(hardware.stream_args)
        self._device = trace.opened(request.name, "Device", api.Device, hardware.args)
        model = self._device.getHardwareKey()
        self._family = family_of(model)
        # SoapyUHD denies having a command time, so the family has a say too.
        self.traits = self._family.traits(model, f"SoapySDR {api.getLibVersion()}", self._device.hasHardwareTime("CMD"))
        if trace.is_on():
            self._device.getDriverKey()
            self._device.getHardwareInfo()

    def channel_count(self, direction: Direction) -> int:
        return self._device.getNumChannels(self._way[direction])

    # SoapySDR's base class takes any source, and any time, without a word. So each is checked first.

    def set_clock_source(self, name: str) -> None:
        # Setting a source that is already in use would still reset an X3x0's converters.
        if (source := _listed(name, self._device.listClockSources(), "clock_source")) != self.clock_source():
            self._device.setClockSource(source)

    def clock_source(self) -> str:
        return self._device.getClockSource()

    def set_time_source(self, name: str) -> None:
        if not self._device.hasHardwareTime("PPS"):
            raise RuntimeError(
                "it cannot set its time on a PPS edge, so it can only work alone, with time_source: none"
            )
        self._device.setTimeSource(_listed(name, self._device.listTimeSources(), "time_source"))

    def set_time(self, time_ns: int, at_pps: bool) -> None:
        if not self._device.hasHardwareTime(""):
            raise RuntimeError(f"this {self.traits.model} cannot keep time: it has no hardware clock")
        self._device.setHardwareTime(time_ns, "PPS" if at_pps else "")

    def reference_locked(self) -> bool | None:
        if "ref_locked" not in self._device.listSensors():
            return None
        return self._device.readSensor("ref_locked") == "true"

    def lo_locked(self, direction: Direction, channel: int) -> bool | None:
        if "lo_locked" not in self._device.listSensors(self._way[direction], channel):
            return None
        return self._device.readSensor(self._way[direction], channel, "lo_locked") == "true"

    def set_master_clock(self, rate_hz: float) -> float:
        self._device.setMasterClockRate(rate_hz)
        return self._device.getMasterClockRate()

    def set_rate(self, direction: Direction, channel: int, rate_hz: float) -> None:
        self._device.setSampleRate(self._way[direction], channel, rate_hz)

    def rate_hz(self, direction: Direction, channel: int) -> float:
        return self._device.getSampleRate(self._way[direction], channel)

    def ports(self, direction: Direction, channel: int) -> list[str]:
        return list(self._device.listAntennas(self._way[direction], channel))

    def set_port(self, direction: Direction, channel: int, name: str) -> str:
        self._device.setAntenna(self._way[direction], channel, name)
        return self._device.getAntenna(self._way[direction], channel)

    def set_filter(self, direction: Direction, channel: int, bandwidth_hz: float) -> None:
        chain = (self._way[direction], channel)
        spans_hz = [(span.minimum(), span.maximum()) for span in self._device.getBandwidthRange(*chain)]
        wide_enough_hz = [max(least, bandwidth_hz) for least, most in spans_hz if most >= bandwidth_hz]
        if len({edge for span in spans_hz for edge in span}) > 1:
            self._device.setBandwidth(*chain, min(wide_enough_hz, default=max(most for _, most in spans_hz)))
        self._device.getBandwidth(*chain)  # For the trace.

    def hold_still(self, channel: int) -> None:
        chain = (self._way["rx"], channel)
        if self._device.hasDCOffsetMode(*chain):
            self._device.setDCOffsetMode(*chain, True)
            time.sleep(DC_SETTLING_S)
            self._device.setDCOffsetMode(*chain, False)
        # SoapyUHD denies that a B210 has IQ tracking, so both are turned off without asking. A radio with no such
        # loop ignores the call or raises, and SoapySDR before 0.8 lacks the second.
        for loop in ("setGainMode", "setIQBalanceMode"):
            with suppress(RuntimeError, AttributeError):
                getattr(self._device, loop)(*chain, False)

    def gain_range_db(self, direction: Direction, channel: int) -> tuple[float, float]:
        gains = self._device.getGainRange(self._way[direction], channel)
        return gains.minimum(), gains.maximum()

    def set_gain(self, direction: Direction, channel: int, gain_db: float) -> float:
        self._device.setGain(self._way[direction], channel, float(gain_db))
        return self._device.getGain(self._way[direction], channel)

    def tune(self, direction: Direction, channel: int, carrier_hz: float) -> None:
        for part in self._device.listFrequencies(self._way[direction], channel):
            if part in ("RF", _DIGITAL_OSCILLATOR):
                self._device.setFrequency(self._way[direction], channel, part, carrier_hz if part == "RF" else 0.0)

    def tuning_hz(self, direction: Direction, channel: int) -> tuple[float, float]:
        chain = (self._way[direction], channel)
        has_digital = _DIGITAL_OSCILLATOR in self._device.listFrequencies(*chain)
        digital_hz = self._device.getFrequency(*chain, _DIGITAL_OSCILLATOR) if has_digital else 0.0
        return self._device.getFrequency(*chain), digital_hz

    def set_command_time(self, time_ns: int | None) -> None:
        self._device.setHardwareTime(time_ns or 0, "CMD")

    def now_ns(self) -> int:
        return self._device.getHardwareTime("")

    def last_pps_ns(self) -> int:
        return self._device.getHardwareTime("PPS")

    def open_streams(self, channels: tuple[int, ...]) -> None:
        def stream(direction: Direction, *of: int) -> Any:
            return self._device.setupStream(self._way[direction], self._api.SOAPY_SDR_CF32, list(of), self._stream_args)

        for channel in channels:
            self._transmitters[channel] = stream("tx", channel)
        self._receiver, self._channels = stream("rx", *channels), channels
        for transmitter in self._transmitters.values():
            self._must(self._device.activateStream(transmitter), "start its transmitter")

    def _must(self, status: int, action: str) -> None:
        if status < 0:
            raise RuntimeError(f"it cannot {action} ({self._api.errToStr(status)})")

    def request(self, time_ns: int, count: int) -> None:
        flags = self._api.SOAPY_SDR_HAS_TIME | self._api.SOAPY_SDR_END_BURST
        self._must(self._device.activateStream(self._receiver, flags, time_ns, int(count)), "queue a timed capture")

    def _time_of(self, result: Any) -> int | None:
        return result.timeNs if result.flags & self._api.SOAPY_SDR_HAS_TIME else None

    def read(self, most: int, timeout_s: float) -> Chunk:
        # The binding takes bare pointers and checks no length, and its integers must be Python's own.
        count = int(min(most, self._device.getStreamMTU(self._receiver)))
        samples = np.zeros((len(self._channels), count), dtype=np.complex64)
        result = self._device.readStream(self._receiver, list(samples), count, 0, int(timeout_s * 1e6))
        if result.ret < 0:
            return Chunk(samples[:, :0], None, self._faults.get(result.ret, "stream error"))
        cut_off = result.flags & self._api.SOAPY_SDR_END_ABRUPT
        return Chunk(samples[:, : result.ret], self._time_of(result), "overflow" if cut_off else None)

    def write(
        self,
        channel: int,
        samples: Samples,
        time_ns: int | None,
        timeout_s: float,
        first: bool = True,
        last: bool = True,
    ) -> int:
        stream = self._transmitters[channel]
        count = int(min(len(samples), self._device.getStreamMTU(stream)))
        flags = self._api.SOAPY_SDR_HAS_TIME * (time_ns is not None)
        flags |= self._api.SOAPY_SDR_END_BURST * (last and count == len(samples))
        result = self._device.writeStream(stream, [samples], count, flags, time_ns or 0, int(timeout_s * 1e6))
        return max(result.ret, 0)

    def report(self, channel: int, timeout_s: float) -> Report | None:
        result = self._device.readStreamStatus(self._transmitters[channel], int(timeout_s * 1e6))
        if result.ret in (self._api.SOAPY_SDR_TIMEOUT, self._api.SOAPY_SDR_NOT_SUPPORTED):
            return None
        if result.ret >= 0 and not result.flags & self._api.SOAPY_SDR_END_BURST:
            return None
        fault = self._faults.get(result.ret, "stream error") if result.ret < 0 else None
        own = result.chanMask.bit_length() - 1 if self._family.shares_reports and result.chanMask else None
        return Report(self._time_of(result), fault, own)

    def close(self) -> None:
        for stream in (*self._transmitters.values(), self._receiver):
            for release in (self._device.deactivateStream, self._device.closeStream) if stream is not None else ():
                with suppress(RuntimeError):  # The device may be gone, and the rest must still be released.
                    release(stream)
        self._transmitters, self._receiver = {}, None
        self._device.close()


def _listed(name: str, names: Sequence[str], key: str) -> str:
    if (own := as_listed(name, names)) is None:
        raise ValueError(f"it has no {key} {name!r}; it offers {', '.join([*names, 'none'])}")
    return own


def open_radios(requests: Sequence[RadioRequest], options: dict[str, Any]) -> list[TimedRadio]:
    return open_timed(requests, _Soapy)
