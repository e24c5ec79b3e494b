"""The controller's view of its agents: brings each one up, in whatever order they appear, and again after a restart.

    away -> opening -> opened -> starting -> comparing -> started -> loading -> playing

The first agent to start sets the array's time. The others are given it, and are then compared with it.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from testbed.bus.messages import (
    Arrays,
    Capture,
    Close,
    Failed,
    Hello,
    Opened,
    Ping,
    Play,
    Pong,
    Ready,
    SetGains,
    SetPadding,
    Start,
    Started,
    Traced,
)
from testbed.bus.transport import Message
from testbed.config.lab import Lab
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Payload, Schedule
from testbed.runtime.array_clock import ClockReading
from testbed.runtime.cautions import carrier_caution, port_caution
from testbed.runtime.orders import open_order, program_of, run_config_of
from testbed.runtime.supervisor import LOCAL_AGENT, ProcessSupervisor, remote_agent
from testbed_drivers.radio import RadioError, RadioFacts, RadioSettings

_PING_S = 0.25
_SILENCE_S = 2.0
# An agent repeats its Hello, so one that comes this soon after our Open does not mean a restart.
_CROSSING_S = 1.0
_READINGS = 3
_RETRY_S = 2.0


@dataclass(eq=False)
class _Agent:
    name: str
    radios: list[int]
    state: str = "away"
    since_s: float = field(default_factory=time.monotonic)
    heard_s: float = 0.0
    retry_s: float = 0.0
    restarts: int = 0
    readings: list[ClockReading] = field(default_factory=list)

    def enter(self, state: str) -> None:
        self.state, self.since_s = state, time.monotonic()


def local_roles(lab: Lab) -> list[str]:
    return [LOCAL_AGENT] * any(radio.agent is None for radio in lab.radios)


class AgentManager:
    """Starts the agents, sends them rounds, and tracks their state.

    `on_capture` is called with each capture that passes through the controller, and with a placeholder for each absent
    radio. If `on_trace` is set before `bring_up`, the agents trace their vendor calls, and it is called with the lines.
    """

    def __init__(self, supervisor: ProcessSupervisor, lab: Lab, schedule: Schedule, say: Callable[[str], None]) -> None:
        self._supervisor, self._lab, self._schedule, self._say = supervisor, lab, schedule, say
        self._agents: dict[str, _Agent] = {}
        for index, radio in enumerate(lab.radios):
            name = LOCAL_AGENT if radio.agent is None else remote_agent(radio.agent)
            self._agents.setdefault(name, _Agent(name, [])).radios.append(index)
        self._strangers: set[str] = set()
        self._inboxes: tuple[str, ...] | None = None
        self._payload: Payload | None = None
        self._pinged_s = 0.0
        self.settings: dict[int, RadioSettings] = {}
        self.facts: dict[int, RadioFacts] = {}
        self.clock: ClockReading | None = None
        self.unsettled: dict[int, Play] = {}
        self.on_capture: Callable[[Capture, Arrays], None] = lambda capture, arrays: None
        self.on_trace: Callable[[Sequence[str], Arrays], None] | None = None
        supervisor.on_agent, supervisor.on_tick = self._hear, self._tick

    def __enter__(self) -> "AgentManager":
        return self

    def __exit__(self, *_: object) -> None:
        for agent in self._agents.values():
            if agent.state != "away":
                self._supervisor.send(agent.name, Close())

    @property
    def restarted_radios(self) -> list[int]:
        return [radio for agent in self._agents.values() if agent.restarts for radio in agent.radios]

    @property
    def anyone_playing(self) -> bool:
        return any(agent.state == "playing" for agent in self._agents.values())

    def run_config(self, schedule: Schedule) -> RunConfig:
        """Return the run's configuration, with the radios' actual settings. Call it after `bring_up`."""
        settings = [self.settings[radio] for radio in sorted(self.settings)]
        return run_config_of(self._lab, schedule, settings, time.time() - (self._time_s() or 0))

    def _time_s(self) -> float | None:
        """The array's time. A simulated clock stands still between rounds."""
        if self.clock is None:
            return None
        return self.clock.clock_s if self._lab.is_simulated else self.clock.now_s()

    def cautions(self) -> dict[str, str]:
        """Return warnings by topic, after `bring_up`. Raises RadioError if the radios' carriers are too far apart."""
        radios = sorted(self.settings)
        carriers = carrier_caution(self._lab, [self.settings[n] for n in radios], [self.facts[n] for n in radios])
        return {topic: text for topic, text in (("carriers", carriers), ("ports", port_caution(self._lab))) if text}

    def bring_up(self) -> None:
        """Returns once every radio is tuned and on the array's time. Raises RadioError if one cannot be."""
        if waited := [name for name in self._agents if name != LOCAL_AGENT]:
            self._say(f"Waiting for {', '.join(waited)}")
        self._wait_until("started")
        for caution in self.cautions().values():
            self._say(caution)

    def load(self, schedule: Schedule, inboxes: tuple[str, ...] = (), payload: Payload | None = None) -> None:
        """Load a schedule, with no round in progress. The local agent sends its captures straight to `inboxes`."""
        self._schedule, self._inboxes, self._payload = schedule, inboxes, payload
        for agent in self._agents.values():
            if agent.state == "playing":
                agent.enter("started")
        self._wait_until("playing")

    def set_gains(self, gains_db: Sequence[tuple[float, float]]) -> None:
        """Set each radio's transmit and receive gain, with no round in progress."""
        self._adjust(lambda radios: SetGains(tuple(gains_db[radio] for radio in radios)))

    def set_padding(self, samples: Sequence[tuple[int, int]]) -> None:
        """Set each radio's lead-in and padding, with no round in progress."""
        self._adjust(lambda radios: SetPadding(tuple(samples[radio] for radio in radios)))

    def _adjust(self, order_for: Callable[[list[int]], SetGains | SetPadding]) -> None:
        for agent in self._agents.values():
            self._supervisor.send(agent.name, order_for(agent.radios))
            agent.enter("adjusting")
        self._wait_until("playing")

    def _wait_until(self, state: str) -> None:
        agents = self._agents.values()
        self._supervisor.wait(lambda: all(agent.state == state for agent in agents) or None, " and ".join(self._agents))

    def play(self, play: Play) -> None:
        self.unsettled[play.round] = play
        for agent in self._agents.values():
            if agent.state == "playing":
                self._supervisor.send(agent.name, play)
            else:
                for radio in agent.radios:
                    self.on_capture(Capture(play.round, play.start_sample, radio, restarts=None), ())

    def settle(self, index: int) -> None:
        self.unsettled = {later: play for later, play in self.unsettled.items() if later > index}

    def _hear(self, name: str, message: Message) -> None:
        if (agent := self._agents.get(name)) is None:
            if name not in self._strangers:
                self._strangers.add(name)
                self._say(f"Ignoring {name}: no radio in the lab file has it as its agent")
            return
        agent.heard_s = now_s = time.monotonic()
        match message.body, agent.state:
            case Hello(), "opening" if now_s < agent.since_s + _CROSSING_S:
                pass
            case Hello(), _:
                self._lose(agent, "has restarted")
                if now_s >= agent.retry_s:
                    self._supervisor.send(
                        name, open_order(self._lab, self._schedule, agent.radios, bool(self.on_trace))
                    )
                    agent.enter("opening")
            case Failed(text, _, check), _:
                self._fail(agent, RadioError(text, check or "devices"))
            case Traced(lines), _ if self.on_trace is not None:
                self.on_trace(lines, message.arrays)
            case Opened(), "opening":
                agent.enter("opened")
            case Started(settings, facts), _ if {len(settings), len(facts)} != {len(agent.radios)}:
                self._supervisor.strays += 1
            case Started() as started, "starting":
                self._note_start(agent, started)
            case Started() as started, "adjusting":
                self._keep(agent, started)
                agent.enter("playing")
            case Pong(sent_s, float(clock_s)), _ if sent_s >= agent.since_s:
                self._note_reading(agent, ClockReading.of(sent_s, clock_s))
            case Ready(), "loading":
                agent.enter("playing")
                if agent.restarts:
                    self._say(f"The {name} is back")
            case Capture() as capture, "playing":
                # A capture with a round number that was never ordered would make the real rounds look out of date.
                ordered = self.unsettled.get(capture.round) == Play(capture.round, capture.start_sample)
                if ordered and capture.radio in agent.radios:
                    self.on_capture(capture, message.arrays)
                else:
                    self._supervisor.strays += 1

    def _keep(self, agent: _Agent, started: Started) -> None:
        self.settings.update(zip(agent.radios, started.settings, strict=True))
        self.facts.update(zip(agent.radios, started.facts, strict=True))

    def _note_start(self, agent: _Agent, started: Started) -> None:
        if self._inboxes is not None and started.settings != tuple(self.settings[radio] for radio in agent.radios):
            self._fail(agent, RadioError("Its radios came back with other settings. Start a new run."))
            return
        self._keep(agent, started)
        agent.readings = []
        agent.enter("comparing")
        self._supervisor.send(agent.name, Ping(time.monotonic()))

    def _note_reading(self, agent: _Agent, reading: ClockReading) -> None:
        if agent.state == "comparing":
            agent.readings.append(reading)
            if len(agent.readings) < _READINGS:
                self._supervisor.send(agent.name, Ping(time.monotonic()))
                return
            reading = min(agent.readings, key=lambda one: one.uncertainty_s)
            if (
                self.clock is not None
                and not self._lab.is_simulated
                and (apart_s := reading.disagreement_s(self.clock))
            ):
                text = (
                    f"The radios of the {agent.name} are {apart_s * 1e3:.0f} ms from the rest of the array. "
                    "Check that every host's radios take their PPS from one source."
                )
                self._fail(agent, RadioError(text, "PPS"))
                return
            agent.enter("started")
        if self.clock is None or reading.uncertainty_s < self.clock.uncertainty_s or self._lab.is_simulated:
            self.clock = reading

    def _fail(self, agent: _Agent, error: RadioError) -> None:
        """Raise the error, unless a remote agent fails during a run: that one is dropped and tried again later."""
        if not self._inboxes or agent.name == LOCAL_AGENT:
            raise error
        self._say(f"The {agent.name} failed: {error}")
        self._lose(agent, "has left")
        agent.retry_s = time.monotonic() + _RETRY_S
        self._supervisor.send(agent.name, Close())

    def _lose(self, agent: _Agent, how: str) -> None:
        if agent.state == "playing":
            agent.restarts += 1
            self._say(f"The {agent.name} {how}; the coefficients of its radios are void")
            for play in self.unsettled.values():
                for radio in agent.radios:
                    self.on_capture(Capture(play.round, play.start_sample, radio, "agent lost"), ())
        agent.enter("away")

    def _tick(self) -> None:
        now_s = time.monotonic()
        pinging = now_s > self._pinged_s + _PING_S
        self._pinged_s = now_s if pinging else self._pinged_s
        for agent in self._agents.values():
            # The local agent is watched as a process instead, as a large simulation keeps it busy for seconds.
            if agent.state == "playing" and agent.name != LOCAL_AGENT and now_s > agent.heard_s + _SILENCE_S:
                self._lose(agent, "went silent")
                self._supervisor.send(agent.name, Close())
            elif agent.state == "opened" and (self.clock is not None or not self._someone_is_setting_the_time()):
                self._supervisor.send(agent.name, Start(self._time_s()))
                agent.enter("starting")
            elif agent.state == "started" and self._inboxes is not None:
                inboxes = self._inboxes if agent.name == LOCAL_AGENT else ()
                self._supervisor.send(
                    agent.name,
                    *program_of(
                        self._schedule, agent.radios, agent.restarts, inboxes, self._lab.rounds_ahead, self._payload
                    ),
                )
                agent.enter("loading")
            if pinging and agent.state != "away":
                self._supervisor.send(agent.name, Ping(now_s))

    def _someone_is_setting_the_time(self) -> bool:
        return any(agent.state in ("starting", "comparing") for agent in self._agents.values())
