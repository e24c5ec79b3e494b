"""A virtual radio's settings and clock. Each public method is a verb of the plug-in, and takes its words."""

import math
from collections import Counter

import numpy as np

from virtual_soapy.families import Family
from virtual_soapy.room import CHANNELS, Room

_SECOND_NS = 10**9
_LO_STEP_HZ = 7.0
_CARRIERS_HZ = (70e6, 6e9, 0.0)


class Refusal(Exception):
    """Reaches the driver as the vendor's exception."""


class Device:
    """`faults` counts those waiting to strike, and `conditions` names those that last."""

    def __init__(self, room: Room, index: int, family: Family) -> None:
        self.room, self.index, self.family = room, index, family
        self.rng = room.world.rng("virtual", index)
        self.faults: Counter[str] = Counter()
        self.conditions: set[str] = set()
        self.is_open = self.has_streamed = False
        self.bursts_sent = self.last_burst_ns = self.timed_tunes = 0
        self.gains_sent_db: set[float] = set()
        # As last set with the transmitter not muted, so that a finished run can still be scored.
        self.working_gains = (1 + 0j, 1 + 0j)
        self.power_up()

    def power_up(self) -> None:
        self._sources = {"clock": "internal", "time": "internal"}
        self._master_clock_hz = self.family.master_clock_hz
        self._own_pps_ns = int(self.rng.integers(_SECOND_NS // 4, 3 * _SECOND_NS // 4))
        self._command_ns = self._locked_ns = 0
        self._turn = {"tx": 1 + 0j, "rx": 1 + 0j}
        self.has_streamed = False
        self.lose_time()
        tracks = float(self.family.tracks_by_default)
        usual: dict[str, float | str] = {"gain": 0.0, "RF": 1e9, "BB": 1e3, "rate": 1e6, "agc": 0.0}
        usual |= {"dc_tracking": tracks, "iq_tracking": tracks}
        self.chains = {
            (way, channel): usual | {"port": "TX/RX" if way == "tx" else "RX2"}
            for way in ("tx", "rx")
            for channel in range(CHANNELS)
        }

    def violate(self, rule: str) -> None:
        self.room.violations[f"{self.index}: {rule}"] += 1

    def strikes(self, fault: str) -> bool:
        struck = self.faults[fault] > 0
        self.faults[fault] -= struck
        return struck

    def lose_time(self) -> None:
        self._ahead_ns = int(self.rng.integers(_SECOND_NS)) - self.room.now_ns()
        self._latch: tuple[int, int] | None = None

    @property
    def ahead_ns(self) -> int:
        """The device's clock less true time."""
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
        """Note what would spoil a calibration on this chain."""
        self.has_streamed = True
        chain = self.chains[way, channel]
        for broken, rule in (
            (not math.isclose(float(chain["rate"]), self.room.rate_hz), "streams at another rate"),
            (chain["port"] != "TX/RX", "does not receive on the port that it sends on"),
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
        return ("internal", "external") if "PPS" in self.family.clocks else ()

    def source(self, kind: str) -> str:
        return self._sources[kind]

    def set_source(self, kind: str, name: str) -> None:
        if name not in self.sources(kind):
            raise Refusal(f"unknown {kind} source {name}")
        self._sources[kind] = name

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
        return int(clock in self.family.clocks)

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
        return ("TX/RX",) if way == "tx" else ("TX/RX", "RX2")

    def span(self, name: str, way: str) -> tuple[float, float, float]:
        gains = self.family.tx_gain_db if way == "tx" else self.family.rx_gain_db
        half_hz = self._master_clock_hz / 2
        return {"gain": gains, "RF": _CARRIERS_HZ, "BB": (-half_hz, half_hz, 0), "rate": (1e5, 2 * half_hz, 0)}[name]

    def get(self, name: str, way: str, channel: str) -> float | str:
        return self.chains[way, int(channel)][name]

    def put(self, name: str, way: str, channel: str, word: str) -> None:
        """Values are coerced without a word, as on hardware."""
        chain = self.chains[way, int(channel)]
        if name == "port":
            if word not in self.ports(way):
                raise Refusal(f"unknown antenna {word}")
            chain[name] = word
            return
        value = float(word)
        if name == "rate":
            value = self._master_clock_hz / max(1, round(self._master_clock_hz / value))
        elif name in ("gain", "RF"):
            least, most, step = self.span(name, way)
            step = step or _LO_STEP_HZ
            value = round(min(max(value, least), most) / step) * step
        chain[name] = value
        if name == "RF":
            self._retune(way)
        if name in ("gain", "RF"):
            self._apply_gains()

    def _retune(self, way: str) -> None:
        if self.has_streamed:
            self.violate("retuned after streaming began")
        at_ns = self._command_ns - self.ahead_ns
        timed = "CMD" in self.family.clocks and at_ns > self.room.now_ns()
        self.timed_tunes += timed
        self._turn[way] = 1 + 0j if timed else np.exp(2j * np.pi * self.rng.random())
        self._locked_ns = (at_ns if timed else self.room.now_ns()) + 20_000_000

    def _apply_gains(self) -> None:
        transmit, receive = (
            self._turn[way] * 10 ** ((float(self.chains[way, 0]["gain"]) - nominal_db) / 20)
            for way, nominal_db in zip(("tx", "rx"), self.family.nominal_gain_db, strict=True)
        )
        self.room.air.set_gains(self.index, transmit, receive)
        if float(self.chains["tx", 0]["gain"]) > self.family.tx_gain_db[0]:
            self.working_gains = (transmit, receive)
