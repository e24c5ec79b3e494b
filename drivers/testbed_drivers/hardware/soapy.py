"""The `soapy` driver: any radio with timed streaming, through SoapySDR's Python binding."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from testbed_drivers.hardware.bindings import import_binding
from testbed_drivers.hardware.config import DEEPEST_QUEUE, Hardware, as_listed, parse_args
from testbed_drivers.hardware.device import Chunk, Direction, Report, Traits
from testbed_drivers.hardware.timed import TimedRadio, open_timed
from testbed_drivers.radio import RadioRequest, Samples

# By the start of the hardware's name. A LimeSDR would recalibrate when activated, and a bladeRF with two
# channels would drop its timestamps.
_STREAM_ARGS = {"lime": {"skipCal": "true"}, "bladerf": {"meta": "meta"}}
_ONE_CAPTURE_AT_A_TIME = "lime"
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
        self._device = api.Device(hardware.args)
        model = self._device.getHardwareKey()
        usual = next((args for family, args in _STREAM_ARGS.items() if model.lower().startswith(family)), {})
        self._stream_args = usual | parse_args(hardware.stream_args)
        self.traits = Traits(
            model=model,
            library=f"SoapySDR {api.getLibVersion()}",
            timed_tuning=self._device.hasHardwareTime("CMD"),
            time_grid_samples=1,
            queued_captures=1 if model.lower().startswith(_ONE_CAPTURE_AT_A_TIME) else DEEPEST_QUEUE,
        )

    def channel_count(self, direction: Direction) -> int:
        return self._device.getNumChannels(self._way[direction])

    # SoapySDR's base class takes any source, and any time, without a word. So each is checked first.

    def set_clock_source(self, name: str) -> None:
        self._device.setClockSource(_listed(name, self._device.listClockSources(), "clock_source"))

    def set_time_source(self, name: str) -> None:
        if not self._device.hasHardwareTime("PPS"):
            raise RuntimeError(
                "it cannot set its time on a PPS edge, so it can only work alone, with time_source: none"
            )
        self._device.setTimeSource(_listed(name, self._device.listTimeSources(), "time_source"))

    def set_time(self, time_ns: int, at_pps: bool) -> None:
        if not self._device.hasHardwareTime(""):
            raise RuntimeError("it cannot keep time: it has no hardware clock")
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

    def hold_still(self, channel: int) -> None:
        for loop in ("GainMode", "DCOffsetMode", "IQBalanceMode"):
            # The last is missing from SoapySDR before 0.8.
            if getattr(self._device, f"has{loop}", lambda *_: False)(self._way["rx"], channel):
                getattr(self._device, f"set{loop}")(self._way["rx"], channel, False)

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

    def write(self, channel: int, samples: Samples, time_ns: int | None, timeout_s: float) -> int:
        stream = self._transmitters[channel]
        count = int(min(len(samples), self._device.getStreamMTU(stream)))
        flags = self._api.SOAPY_SDR_HAS_TIME * (time_ns is not None)
        flags |= self._api.SOAPY_SDR_END_BURST * (count == len(samples))
        result = self._device.writeStream(stream, [samples], count, flags, time_ns or 0, int(timeout_s * 1e6))
        return max(result.ret, 0)

    def report(self, channel: int, timeout_s: float) -> Report | None:
        result = self._device.readStreamStatus(self._transmitters[channel], int(timeout_s * 1e6))
        if result.ret in (self._api.SOAPY_SDR_TIMEOUT, self._api.SOAPY_SDR_NOT_SUPPORTED):
            return None
        if result.ret < 0:
            return Report(self._time_of(result), self._faults.get(result.ret, "stream error"))
        return Report(self._time_of(result), None) if result.flags & self._api.SOAPY_SDR_END_BURST else None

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
