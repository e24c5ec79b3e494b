"""A virtual radio's settings and clock.

A request from `plugin.cpp` calls the public method of the same name, with its arguments as strings. `way` is the
direction, "tx" or "rx".
"""

import math
from collections import Counter

import numpy as np

from virtual_soapy.families import VirtualFamily
from virtual_soapy.room import CHANNELS, VirtualRoom

_SECOND_NS = 10**9
# A burst begins before its signal, by its lead-in and the spread of any filter.
_MOST_EARLY_SAMPLES = 400
_UBX_FASTEST_CLOCK_HZ = 50e6
_CARRIERS_HZ = (70e6, 6e9, 0.0)


class Refusal(Exception):
    """A call that the radio rejects. The driver sees it as an exception from the vendor's library."""


class VirtualDevice:
    """One virtual radio's settings, clock and injected faults.

    Attributes:
        faults: How many more times each one-off fault, such as "overflow", is to occur.
        faults_at_ns: If set, a transmit fault waits for the burst whose signal begins at this true time.
        conditions: The lasting states that a test has set, such as "no-pps" or "unplugged".
    """

    def __init__(self, room: VirtualRoom, index: int, family: VirtualFamily) -> None:
        self.room, self.index, self.family = room, index, family
        self.rng = room.world.rng("virtual", index)
        self.faults: Counter[str] = Counter()
        self.faults_at_ns: int | None = None
        self.conditions: set[str] = set()
        self.is_open = self.has_streamed = False
        self.bursts_sent = self.last_burst_ns = self.timed_tunes = 0
        self.gains_sent_db: set[float] = set()
        # The last (tx, rx) gains before the transmitter was muted, so that a finished run can still be scored.
        self.working_gains = (1 + 0j, 1 + 0j)
        self.power_up({})

    def power_up(self, args: dict[str, str]) -> None:
        """Reset the radio to its state on opening with the device arguments `args`."""
        family, self.args = self.family, args
        # UHD reaches it through its bridge to SoapySDR. Otherwise a USRP answers as it does through SoapyUHD.
        self.is_under_uhd = args.get("type") == "soapy"
        given = args if family.sources_at_opening else {}
        self._sources = {kind: given.get(f"{kind}_source", "internal") for kind in ("clock", "time")}
        self._master_clock_hz = float(args.get("master_clock_rate", family.master_clock_hz))
        self._stale_dc: set[int] = set()
        self._dacs_out_of_step = False
        self._own_pps_ns = int(self.rng.integers(_SECOND_NS // 4, 3 * _SECOND_NS // 4))
        self._command_ns = self._locked_ns = 0
        self._lo_phasor = {"tx": 1 + 0j, "rx": 1 + 0j}
        self.has_streamed = False
        self.lose_time()
        tracks = float(family.tracks_by_default)
        if family.ignores_tracking_calls and args.get("tracking_cals", "").upper() == "OFF":
            tracks = 0.0
        usual: dict[str, float | str] = {"gain": 0.0, "RF": 1e9, "BB": 1e3, "rate": 1e6, "agc": 0.0}
        dc_tracks = tracks if family.ignores_tracking_calls else float(family.is_usrp)
        usual |= {"dc_tracking": dc_tracks, "iq_tracking": tracks, "filter": family.filter_hz[1]}
        self.chains = {
            (way, channel): usual | {"port": self.ports(way)[-1]} for way in ("tx", "rx") for channel in range(CHANNELS)
        }

    def violate(self, rule: str) -> None:
        """Log a misuse by the driver."""
        self.room.violations[f"{self.index}: {rule}"] += 1

    def strikes(self, fault: str, channel: int | None = None) -> bool:
        """Return whether an injected `fault` occurs now, and count it off if so."""
        for name in (fault, f"{fault} {channel}"):
            if self.faults[name] > 0:
                self.faults[name] -= 1
                return True
        return False

    def strikes_burst(self, fault: str, channel: int, start: int) -> bool:
        """As `strikes`, for the burst that begins at this sample of true time."""
        is_due = self.faults_at_ns is None or 0 <= self.room.to_sample(self.faults_at_ns) - start < _MOST_EARLY_SAMPLES
        return is_due and self.strikes(fault, channel)

    def stamp_late_samples(self) -> float:
        """Return the delay in samples from a receive command's time to the first sample and its time stamp."""
        late = self.family.stamp_late_samples
        decimation = round(self._master_clock_hz / self.room.rate_hz)
        # The FPGA's logic was simulated for four decimations. The rest are assumed to be like the last.
        return late.get(decimation, 7 + 1 / decimation) if late else 0

    def lose_time(self) -> None:
        self._ahead_ns = int(self.rng.integers(_SECOND_NS)) - self.room.now_ns()
        self._latch: tuple[int, int] | None = None

    @property
    def ahead_ns(self) -> int:
        """The device's clock minus true time."""
        if self._latch is not None and self.room.now_ns() >= self._latch[0]:
            self._ahead_ns, self._latch = self._latch[1] - self._latch[0], None
        return self._ahead_ns

    def _last_edge_ns(self) -> int | None:
        external = self._sources["time"] == "external"
        if external and "no-pps" in self.conditions:
            return None
        phase_ns = 0 if external and "other-pps" not in self.conditions else self._own_pps_ns
        return (self.room.now_ns() - phase_ns) // _SECOND_NS * _SECOND_NS + phase_ns

    def check_ready(self, way: str, channel: int) -> None:
        """Log each setting of this chain that would spoil a calibration. Called whenever the chain streams."""
        self.has_streamed = True
        chain = self.chains[way, channel]
        for broken, rule in (
            (not math.isclose(float(chain["rate"]), self.room.rate_hz), "streams at another rate"),
            (
                chain["port"] != self.ports(way)[0] and "circulator" not in self.conditions,
                "uses a port with no antenna",
            ),
            (way == "rx" and channel in self._stale_dc, "holds a DC correction from another carrier or gain"),
            (self._dacs_out_of_step, "had its clock source set after opening, which resets its converters"),
            (chain["BB"] != 0, "streams with a digital offset, whose phase restarts"),
            (way == "rx" and any(chain[loop] for loop in ("agc", "dc_tracking", "iq_tracking")), "tracking is on"),
            (self._sources["clock"] != "external" and "PPS" in self.family.clocks, "runs on its own reference"),
            (self._command_ns != 0, "left a command time set"),
            (self.room.now_ns() < self._locked_ns, "streams before its oscillator has locked"),
        ):
            if broken:
                self.violate(rule)

    def model(self) -> str:
        return self.family.model

    def channels(self, way: str) -> int:
        return CHANNELS * (way == "rx" or self.family.transmits)

    def sources(self, kind: str) -> tuple[str, ...]:
        return ("internal", "external", "gpsdo") if "PPS" in self.family.clocks else ()

    def source(self, kind: str) -> str:
        return self._sources[kind]

    def set_source(self, kind: str, name: str) -> None:
        if name not in self.sources(kind):
            raise Refusal(f"unknown {kind} source {name}")
        self._sources[kind] = name
        self._dacs_out_of_step |= kind == "clock" and self.family.has_daughterboard_clock and name != "internal"
        if self.family.time_source_sets_clock and kind == "time" and name != "internal":
            self._sources["clock"] = name

    def master_clock(self) -> float:
        return self._master_clock_hz

    def set_master_clock(self, rate_hz: str) -> None:
        if self.family.fastest_master_clock_hz is None:
            return
        if float(rate_hz) > self.family.fastest_master_clock_hz:
            raise Refusal("the master clock rate exceeds the most for two channels")
        self._master_clock_hz = float(rate_hz)
        self.lose_time()

    def has_time(self, clock: str) -> int:
        """Return whether the radio reports this clock. SoapyUHD accepts a command time ("CMD"), but denies it."""
        return int(clock in self.family.clocks and (clock != "CMD" or self.is_under_uhd))

    def has_iq_tracking(self) -> int:
        """Return whether the radio reports IQ tracking.

        SoapyUHD looks for it only on the motherboard, so it misses a B2x0's, which is on the front end.
        """
        return int(self.is_under_uhd or not self.family.is_usrp)

    def time(self, clock: str) -> int:
        ahead_ns = self.ahead_ns
        if clock == "PPS":
            edge_ns = self._last_edge_ns()
            return 0 if edge_ns is None else edge_ns + ahead_ns
        return self.room.now_ns() + ahead_ns if self.family.clocks else 0

    def set_time(self, clock: str, time_ns: str) -> None:
        if clock == "CMD":
            self._command_ns = int(time_ns)
        elif clock == "NOW":
            self._ahead_ns, self._latch = int(time_ns) - self.room.now_ns(), None
        elif (edge_ns := self._last_edge_ns()) is not None:
            self._latch = (edge_ns + _SECOND_NS, int(time_ns))

    def sensors(self, name: str) -> tuple[str, ...]:
        return (name,) * self.family.has_sensors

    def sensor(self, name: str) -> str:
        if name == "ref_locked":
            locked = self._sources["clock"] == "external" and "unlocked" not in self.conditions
        else:
            locked = self.room.now_ns() >= self._locked_ns and "lo-unlocked" not in self.conditions
        return str(locked).lower()

    def ports(self, way: str) -> tuple[str, ...]:
        return self.family.tx_ports if way == "tx" else self.family.rx_ports

    def span(self, name: str, way: str) -> tuple[float, float, float]:
        gains = self.family.tx_gain_db if way == "tx" else self.family.rx_gain_db
        half_hz = self._master_clock_hz / 2
        spans = {"gain": gains, "RF": _CARRIERS_HZ, "BB": (-half_hz, half_hz, 0), "rate": (1e5, 2 * half_hz, 0)}
        return (spans | {"filter": (*self.family.filter_hz, 0)})[name]

    def get(self, name: str, way: str, channel: str) -> float | str:
        return self.chains[way, int(channel)][name]

    def put(self, name: str, way: str, channel: str, word: str) -> None:
        """Set one setting of a chain. Values are silently clipped and rounded, as on hardware."""
        chain = self.chains[way, int(channel)]
        if name == "port":
            if word not in self.ports(way):
                raise Refusal(f"unknown antenna {word}")
            chain[name] = word
            return
        value = float(word)
        if name == "rate":
            value = self._master_clock_hz / max(1, round(self._master_clock_hz / value))
        elif name in ("gain", "RF", "filter"):
            least, most, step = self.span(name, way)
            value = min(max(value, least), most)
            value = round(value / step) * step if step else value
        elif name.endswith("tracking") and self.family.ignores_tracking_calls:
            return
        if name == "RF":
            value = self.family.synthesiser(value, way, self._synthesiser_clock_hz())
        self._note_dc(name, way, int(channel), value)
        chain[name] = value
        if name == "filter" and self.family.filter_resets_tuning:
            self.violate("set its filter, which starts its transceiver afresh")
        if name == "RF":
            self._retune(way)
            self.room.set_carrier(self.index, value)
        if name in ("gain", "RF"):
            self._apply_gains()

    def _synthesiser_clock_hz(self) -> float:
        """Return the reference clock. An X3x0 divides its master clock by the least integer that suits a UBX."""
        if not self.family.has_daughterboard_clock:
            return self._master_clock_hz
        most_hz = float(self.args.get("dboard_clock_rate", _UBX_FASTEST_CLOCK_HZ))
        return self._master_clock_hz / math.ceil(self._master_clock_hz / most_hz - 1e-9)

    def _note_dc(self, name: str, way: str, channel: int, value: float) -> None:
        """Note a stale DC correction: the offset changes with carrier and gain, and only DC tracking follows it."""
        chain = self.chains[way, channel]
        if way == "tx" or not self.family.is_usrp or self.family.ignores_tracking_calls:
            return
        if name == "dc_tracking" and value:
            self._stale_dc.discard(channel)
        elif name in ("gain", "RF") and value != chain[name] and not chain["dc_tracking"]:
            self._stale_dc.add(channel)

    def _retune(self, way: str) -> None:
        is_muted = all(self.chains["tx", n]["gain"] == self.family.tx_gain_db[0] for n in range(CHANNELS))
        if self.has_streamed and not is_muted:
            self.violate("retuned after streaming began, with its transmitter not muted")
        if self.room.now_ns() < self.last_burst_ns and self.has_streamed:
            self.violate("retuned with a burst queued")
        at_ns = self._command_ns - self.ahead_ns
        timed = "CMD" in self.family.clocks and at_ns > self.room.now_ns()
        self.timed_tunes += timed
        self._lo_phasor[way] = 1 + 0j if timed else np.exp(2j * np.pi * self.rng.random())
        self._locked_ns = (at_ns if timed else self.room.now_ns()) + 20_000_000

    def _apply_gains(self) -> None:
        transmit, receive = (
            self._lo_phasor[way] * 10 ** ((float(self.chains[way, 0]["gain"]) - nominal_db) / 20)
            for way, nominal_db in zip(("tx", "rx"), self.family.nominal_gain_db, strict=True)
        )
        self.room.air.set_gains(self.index, transmit, receive)
        if float(self.chains["tx", 0]["gain"]) > self.family.tx_gain_db[0]:
            self.working_gains = (transmit, receive)
