"""The `uhd` driver: USRPs through UHD's Python binding, one motherboard to a radio."""

import ctypes
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from testbed_drivers import trace
from testbed_drivers.hardware.bindings import import_binding
from testbed_drivers.hardware.config import Hardware, parse_args
from testbed_drivers.hardware.device import DC_SETTLING_S, Chunk, Direction, Report, Traits
from testbed_drivers.hardware.families import family_of
from testbed_drivers.hardware.timed import TimedRadio, open_timed
from testbed_drivers.radio import RadioError, RadioRequest, Samples

# The front end of any radio that UHD reaches through its bridge to SoapySDR.
_BRIDGED = "SoapyRF"
_RECEIVE_FAULTS = {"none": None, "late": "late", "overflow": "overflow", "timeout": "timeout"}
_TRANSMIT_FAULTS = {
    "burst_ack": None,
    "time_error": "late",
    "underflow": "underflow",
    "underflow_in_packet": "underflow",
}


def check_daughterboard(board: str, request: RadioRequest, hardware: Hardware) -> None:
    if "TwinRX" in board:
        raise RadioError(
            f"{request.name} has a TwinRX, which cannot send. List only channels on a UBX, SBX or the like."
        )
    if "UBX" in board and request.carrier_hz < 1e9 and "dboard_clock_rate" not in parse_args(hardware.args):
        raise RadioError(
            f"{request.name}: below 1 GHz a UBX holds its phase only on a slower clock. "
            "Add dboard_clock_rate=20e6 to args, or 20.48e6 with a master clock of 184.32 MHz."
        )


def _version(uhd: Any) -> str:
    """From UHD's C interface, since older bindings do not give it. Empty if UHD was built without that."""
    text = ctypes.create_string_buffer(128)
    with suppress(OSError, AttributeError):
        ctypes.CDLL(uhd.libpyuhd.__file__).uhd_get_version_string(text, ctypes.c_size_t(len(text)))
    return text.value.decode(errors="replace")


class _Usrp:
    def __init__(self, request: RadioRequest, hardware: Hardware) -> None:
        self._uhd = import_binding("uhd")
        self._name, self._stream_args = request.name, hardware.stream_args
        self._transmitters: dict[int, Any] = {}
        self._receiver: Any = None
        self._digital_hz: dict[tuple[Direction, int], float] = {}
        self._usrp = trace.opened(request.name, "MultiUSRP", self._uhd.usrp.MultiUSRP, hardware.args)
        try:
            self.traits = self._identify(request, hardware)
        except BaseException:
            self.close()
            raise

    def _identify(self, request: RadioRequest, hardware: Hardware) -> Traits:
        if self._usrp.get_num_mboards() != 1:
            raise RadioError(f"{request.name}: args name several motherboards. List each as a radio of its own.")
        if trace.is_on():
            self._ask_for_versions()
        boards = [self._usrp.get_rx_subdev_name(n) for n in request.channels if n < self.channel_count("rx")]
        for board in boards:
            check_daughterboard(board, request, hardware)
        if hardware.xcvr_mode is not None:
            paths = list(self._find("/", "xcvr_mode"))
            if not paths:
                raise RadioError(f"{request.name} has no xcvr_mode, which only a UBX has. Remove the key.")
            for path in paths:
                self._usrp.get_tree().access_str(f"{path}/value").set(hardware.xcvr_mode)
        model = self._usrp.get_mboard_name(0)
        # Elsewhere a report's channel is its position in the streamer, which is always 0 here.
        self._shares_reports = family_of(model).shares_reports and _BRIDGED not in boards
        return family_of(model).traits(model, f"UHD {_version(self._uhd)}".strip())

    def _ask_for_versions(self) -> None:
        """The answers are only for the trace."""
        with suppress(RuntimeError):
            self._usrp.get_pp_string()
            self._usrp.get_usrp_rx_info(0)
        for name in ("fpga_version", "fw_version", "mpm_version"):
            with suppress(RuntimeError, AttributeError):
                trace.note(self._name, name, result=self._usrp.get_tree().access_str(f"/mboards/0/{name}").get())

    def _find(self, path: str, name: str) -> Iterator[str]:
        """A daughterboard's place in the property tree differs between versions of UHD."""
        for child in self._usrp.get_tree().list(path):
            below = f"{path.rstrip('/')}/{child}"
            yield from [below] if child == name else self._find(below, name)

    def _call(self, verb: str, direction: Direction, noun: str) -> Callable[..., Any]:
        return getattr(self._usrp, f"{verb}_{direction}_{noun}")

    def _time(self, time_ns: int) -> Any:
        return self._uhd.types.TimeSpec.from_ticks(time_ns, 1e9)

    def channel_count(self, direction: Direction) -> int:
        return self._call("get", direction, "num_channels")()

    def clock_source(self) -> str:
        return self._usrp.get_clock_source(0)

    # Setting a source that is already in use would still reset an X3x0's converters.

    def set_clock_source(self, name: str) -> None:
        if self.clock_source() != name:
            self._usrp.set_clock_source(name)

    def set_time_source(self, name: str) -> None:
        if self._usrp.get_time_source(0) != name:
            self._usrp.set_time_source(name)

    def reference_locked(self) -> bool | None:
        if "ref_locked" not in self._usrp.get_mboard_sensor_names(0):
            return None
        return self._usrp.get_mboard_sensor("ref_locked", 0).to_bool()

    def lo_locked(self, direction: Direction, channel: int) -> bool | None:
        if "lo_locked" not in self._call("get", direction, "sensor_names")(channel):
            return None
        return self._call("get", direction, "sensor")("lo_locked", channel).to_bool()

    def set_master_clock(self, rate_hz: float) -> float:
        self._usrp.set_master_clock_rate(rate_hz)
        return self._usrp.get_master_clock_rate()

    def set_rate(self, direction: Direction, channel: int, rate_hz: float) -> None:
        self._call("set", direction, "rate")(rate_hz, channel)

    def rate_hz(self, direction: Direction, channel: int) -> float:
        return self._call("get", direction, "rate")(channel)

    def ports(self, direction: Direction, channel: int) -> list[str]:
        return self._call("get", direction, "antennas")(channel)

    def set_port(self, direction: Direction, channel: int, name: str) -> str:
        self._call("set", direction, "antenna")(name, channel)
        return self._call("get", direction, "antenna")(channel)

    def set_filter(self, direction: Direction, channel: int, bandwidth_hz: float) -> None:
        with suppress(RuntimeError):  # It has no filter to set.
            widths_hz = self._call("get", direction, "bandwidth_range")(channel)
            if widths_hz.start() < widths_hz.stop():
                self._call("set", direction, "bandwidth")(widths_hz.clip(bandwidth_hz), channel)
            self._call("get", direction, "bandwidth")(channel)  # For the trace.

    def hold_still(self, channel: int) -> None:
        # A radio with no such loop warns or raises, according to its family. The flag goes by its name, because
        # UHD 4.10 would take a bare one for a complex correction, and leave the loop running.
        with suppress(RuntimeError):
            self._usrp.set_rx_agc(False, channel)
        with suppress(RuntimeError):
            self._usrp.set_rx_dc_offset(enb=True, chan=channel)
            time.sleep(DC_SETTLING_S)
            self._usrp.set_rx_dc_offset(enb=False, chan=channel)
        with suppress(RuntimeError):
            self._usrp.set_rx_iq_balance(enb=False, chan=channel)

    def gain_range_db(self, direction: Direction, channel: int) -> tuple[float, float]:
        gains = self._call("get", direction, "gain_range")(channel)
        return gains.start(), gains.stop()

    def set_gain(self, direction: Direction, channel: int, gain_db: float) -> float:
        self._call("set", direction, "gain")(gain_db, channel)
        return self._call("get", direction, "gain")(channel)

    def tune(self, direction: Direction, channel: int, carrier_hz: float) -> None:
        request = self._uhd.types.TuneRequest(carrier_hz)
        request.rf_freq_policy = request.dsp_freq_policy = self._uhd.types.TuneRequestPolicy.manual
        request.rf_freq, request.dsp_freq = carrier_hz, 0.0
        self._digital_hz[direction, channel] = self._call("set", direction, "freq")(request, channel).actual_dsp_freq

    def tuning_hz(self, direction: Direction, channel: int) -> tuple[float, float]:
        return self._call("get", direction, "freq")(channel), self._digital_hz[direction, channel]

    def set_command_time(self, time_ns: int | None) -> None:
        if time_ns is None:
            self._usrp.clear_command_time()
        else:
            self._usrp.set_command_time(self._time(time_ns))

    def now_ns(self) -> int:
        return self._usrp.get_time_now().to_ticks(1e9)

    def last_pps_ns(self) -> int:
        return self._usrp.get_time_last_pps().to_ticks(1e9)

    def set_time(self, time_ns: int, at_pps: bool) -> None:
        (self._usrp.set_time_next_pps if at_pps else self._usrp.set_time_now)(self._time(time_ns))

    def open_streams(self, channels: tuple[int, ...]) -> None:
        def arguments(*of: int) -> Any:
            made = self._uhd.usrp.StreamArgs("fc32", "sc16")
            made.channels, made.args = list(of), self._uhd.types.DeviceAddr(self._stream_args)
            return made

        # No streamer is ever held in a local, where a traceback could keep it alive past its device.
        for channel in channels:
            self._transmitters[channel] = trace.opened(
                self._name, f"tx_streamer {channel}", self._usrp.get_tx_stream, arguments(channel)
            )
        self._receiver = trace.opened(self._name, "rx_streamer", self._usrp.get_rx_stream, arguments(*channels))

    def request(self, time_ns: int, count: int) -> None:
        command = self._uhd.types.StreamCMD(self._uhd.types.StreamMode.num_done)
        command.num_samps, command.stream_now, command.time_spec = count, False, self._time(time_ns)
        self._receiver.issue_stream_cmd(command)

    def read(self, most: int, timeout_s: float) -> Chunk:
        # A whole array each time: before UHD 4.9, receiving into a slice reports success and fills nothing.
        shape = (self._receiver.get_num_channels(), min(most, self._receiver.get_max_num_samps()))
        samples, about = np.zeros(shape, dtype=np.complex64), self._uhd.types.RXMetadata()
        count = self._receiver.recv(samples, about, timeout_s)
        fault = _RECEIVE_FAULTS.get(about.error_code.name, "stream error")
        return Chunk(samples[:, :count], about.time_spec.to_ticks(1e9) if about.has_time_spec else None, fault)

    def write(
        self,
        channel: int,
        samples: Samples,
        time_ns: int | None,
        timeout_s: float,
        first: bool = True,
        last: bool = True,
    ) -> int:
        about = self._uhd.types.TXMetadata()
        about.has_time_spec, about.time_spec = time_ns is not None, self._time(time_ns or 0)
        about.start_of_burst, about.end_of_burst = first, last
        return self._transmitters[channel].send(samples, about, timeout_s)

    def report(self, channel: int, timeout_s: float) -> Report | None:
        about = self._uhd.types.TXAsyncMetadata()
        if not self._transmitters[channel].recv_async_msg(about, timeout_s) or about.event_code.name == "user_payload":
            return None
        fault = _TRANSMIT_FAULTS.get(about.event_code.name, "stream error")
        time_ns = about.time_spec.to_ticks(1e9) if about.has_time_spec else None
        return Report(time_ns, fault, about.channel if self._shares_reports else None)

    def close(self) -> None:
        self._transmitters.clear()
        self._receiver = None
        self._usrp = None


def open_radios(requests: Sequence[RadioRequest], options: dict[str, Any]) -> list[TimedRadio]:
    return open_timed(requests, _Usrp)
