"""The controller's view of its agents: brings each one up, in whatever order they appear, and again after a restart.

    away -> opening -> opened -> starting -> comparing -> started -> loading -> playing

The first agent to start sets the array's time. The others are given it, and are then compared with it.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import msgspec

from testbed.bus.messages import (
    Arrays,
    Capture,
    Close,
    Failed,
    Hello,
    Opened,
    Phases,
    Ping,
    Play,
    Played,
    Pong,
    Ready,
    SetGains,
    SetPadding,
    Slot,
    Start,
    Started,
    Traced,
    Tune,
)
from testbed.bus.transport import Message
from testbed.config.lab import Lab
from testbed.core.errors import InputError
from testbed.core.round_fault import LOST_ON_THE_BUS
from testbed.core.run_config import RunConfig
from testbed.core.schedule import Schedule
from testbed.runtime.array_clock import ClockReading
from testbed.runtime.cautions import carrier_caution, port_caution
from testbed.runtime.orders import open_order, part_of, program_of, queued_captures, run_config_of
from testbed.runtime.slots import AGENT_AWAY, AGENT_LOST, QueuedSlot
from testbed.runtime.supervisor import LOCAL_AGENT, ProcessSupervisor, remote_agent
from testbed.runtime.switch_interval import short_switch_interval
from testbed_drivers.radio import RadioError, RadioFacts, RadioSettings

_PING_S = 0.25
_SILENCE_S = 2.0
# An agent repeats its Hello, so one that comes this soon after our Open does not mean a restart.
_CROSSING_S = 1.0
_READINGS = 3
_RETRY_S = 2.0


class Refusal(InputError):
    """A client's request cannot be met, and the controller carries on."""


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
    # The number and all the waveforms of the last slot that brought it any, which it keeps.
    kept: tuple[int, Arrays] | None = None
    # Since it last played: its first error with the time of that, and the last that was reported.
    failure: tuple[RadioError, float] | None = None
    last_error: str = ""

    def enter(self, state: str) -> None:
        self.state, self.since_s, self.kept = state, time.monotonic(), None


def local_roles(lab: Lab) -> list[str]:
    return [LOCAL_AGENT] * any(radio.agent is None for radio in lab.radios)


class AgentManager:
    """Starts the agents, sends them rounds and slots, and tracks their state.

    `on_capture` is called with each capture that passes through the controller, and with a placeholder for each absent
    radio. If `on_trace` is set before `bring_up`, the agents trace their vendor calls, and it is called with the lines.
    A local agent that has been failing for `patience_s` ends the run.
    """

    def __init__(
        self, supervisor: ProcessSupervisor, lab: Lab, schedule: Schedule, say: Callable[[str], None], paced: bool
    ) -> None:
        self._supervisor, self.lab, self._schedule, self._say = supervisor, lab, schedule, say
        self._agents: dict[str, _Agent] = {}
        for index, radio in enumerate(lab.radios):
            name = LOCAL_AGENT if radio.agent is None else remote_agent(radio.agent)
            self._agents.setdefault(name, _Agent(name, [])).radios.append(index)
        self._strangers: set[str] = set()
        self._inboxes: tuple[str, ...] | None = None
        self.paced, self._epoch_unix_s = paced, 0.0
        self._refused: RadioError | None = None
        self.patience_s = 0.0
        self.unanswered: dict[int, QueuedSlot] = {}
        self._pinged_s, self._while_open = 0.0, ExitStack()
        self.settings: dict[int, RadioSettings] = {}
        self.facts: dict[int, RadioFacts] = {}
        self.clock: ClockReading | None = None
        self.unsettled: dict[int, Play] = {}
        self.on_capture: Callable[[Capture, Arrays], None] = lambda capture, arrays: None
        self.on_trace: Callable[[Sequence[str], Arrays], None] | None = None
        supervisor.on_agent, supervisor.on_tick = self._hear, self._tick

    def __enter__(self) -> "AgentManager":
        if not self.lab.is_simulated:
            self._while_open.enter_context(short_switch_interval())
        return self

    def __exit__(self, *_: object) -> None:
        self._while_open.close()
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
        return run_config_of(self.lab, schedule, settings, self._epoch_unix_s)

    def reading(self) -> ClockReading:
        """The best recent reading of the radios' clock. Call it after `bring_up`."""
        return self.clock or ClockReading(0.0, time.monotonic(), 0.0)

    def _time_s(self) -> float | None:
        """The array's time. A simulated clock stands still between rounds."""
        if self.clock is None:
            return None
        return self.clock.clock_s if self.lab.is_simulated else self.clock.now_s()

    def cautions(self) -> dict[str, str]:
        """Return warnings by topic, after `bring_up`. Raises RadioError if the radios' carriers are too far apart."""
        radios = sorted(self.settings)
        carriers = carrier_caution(self.lab, [self.settings[n] for n in radios], [self.facts[n] for n in radios])
        return {topic: text for topic, text in (("carriers", carriers), ("ports", port_caution(self.lab))) if text}

    def bring_up(self) -> None:
        """Returns once every radio is tuned and on the array's time. Raises RadioError if one cannot be."""
        if waited := [name for name in self._agents if name != LOCAL_AGENT]:
            self._say(f"Waiting for {', '.join(waited)}")
        self._wait_until("started")
        self._epoch_unix_s = time.time() - (self._time_s() or 0)
        for caution in self.cautions().values():
            self._say(caution)

    def load(self, schedule: Schedule, inboxes: tuple[str, ...] = ()) -> None:
        """Give the agents the rounds' program. The local agent sends its captures straight to `inboxes`."""
        self._schedule, self._inboxes = schedule, inboxes
        self._wait_until("playing")

    def set_gains(self, gains_db: Sequence[tuple[float, float]]) -> None:
        """Set each radio's transmit and receive gain, with no round in progress."""
        radios = tuple(
            radio.model_copy(update={"tx_gain_db": tx_db, "rx_gain_db": rx_db})
            for radio, (tx_db, rx_db) in zip(self.lab.radios, gains_db, strict=True)
        )
        self._change_lab(
            self.lab.model_copy(update={"radios": radios}),
            lambda lab, own: SetGains(
                tuple((one.tx_gain_db, one.rx_gain_db) for one in map(lab.requests(0).__getitem__, own))
            ),
        )

    def tune(self, carrier_hz: float) -> None:
        """Move every radio to this carrier, with no round in progress."""
        self._change_lab(self.lab.model_copy(update={"carrier_hz": carrier_hz}), lambda lab, _: Tune(lab.carrier_hz))

    def _change_lab(self, lab: Lab, order_for: Callable[[Lab, list[int]], SetGains | Tune]) -> None:
        """Raises Refusal, with the former settings restored, if a radio cannot take the new ones."""
        if away := [agent.name for agent in self._agents.values() if agent.state != "playing"]:
            raise Refusal(f"The {away[0]} is not connected, so its radios cannot be set. Start it, and try again.")
        before = dict(self.settings)
        try:
            self._adjust(lambda radios: order_for(lab, radios))
            if (caution := self.cautions().get("carriers")) and lab.carrier_hz != self.lab.carrier_hz:
                self._say(caution)
        except RadioError as error:
            try:
                self._adjust(lambda radios: order_for(self.lab, radios))
            except RadioError as again:
                # A driver that cannot retune refuses both orders alike, and has changed nothing.
                if str(again) != str(error) or self.settings != before:
                    raise
            raise Refusal(f"{error} The radios keep their former settings.") from None
        self.lab = lab  # An agent that restarts opens its radios with these.

    def set_padding(self, samples: Sequence[tuple[int, int]]) -> None:
        """Set each radio's lead-in and padding, with no round in progress."""
        self._adjust(lambda radios: SetPadding(tuple(samples[radio] for radio in radios)))

    def _adjust(self, order_for: Callable[[list[int]], SetGains | SetPadding | Tune]) -> None:
        for agent in self._agents.values():
            self._supervisor.send(agent.name, order_for(agent.radios))
            agent.enter("adjusting")
        self._wait_until("playing")
        refused, self._refused = self._refused, None
        if refused is not None:
            raise refused

    def _wait_until(self, state: str) -> None:
        agents = self._agents.values()
        self._supervisor.wait(lambda: all(agent.state == state for agent in agents) or None, " and ".join(self._agents))

    def play(self, play: Play) -> None:
        self.unsettled[play.round] = play
        for agent in self._agents.values():
            if agent.state == "playing":
                self._supervisor.send(agent.name, play)
            else:
                for radio in self._calibrating(agent):
                    self.on_capture(Capture(play.round, play.start_sample, radio, restarts=None), ())

    def _calibrating(self, agent: _Agent) -> list[int]:
        return [radio for radio in agent.radios if radio < len(self._schedule.captures)]

    def play_slot(self, slot: QueuedSlot, phases: Phases | None) -> None:
        request, self.unanswered[slot.number], slot.awaited_agents = slot.request, slot, set(self._agents)
        for agent in self._agents.values():
            if agent.state != "playing":
                self._note_answer(agent, slot, dict.fromkeys(agent.radios, AGENT_AWAY))
                continue
            program, waveforms = part_of(request.program, request.waveforms, agent.radios)
            handover_s = max(request.handover_s[radio] for radio in agent.radios) if request.handover_s else None
            order = Slot(slot.number, slot.start_sample, request.round, program, handover_s, request.correction, phases)
            if agent.kept is not None and agent.kept[1] is request.waveforms:
                order, waveforms = msgspec.structs.replace(order, waveforms_of=agent.kept[0]), ()
            elif waveforms:
                agent.kept = slot.number, request.waveforms
            self._supervisor.send(agent.name, order, waveforms)

    def update(self, phases: Callable[[], Phases]) -> None:
        """Send the newest phases to remote agents that may hold a calibrated burst. The worker tells the local one."""
        names = {name for slot in self.unanswered.values() if slot.request.correction for name in slot.awaited_agents}
        names.discard(LOCAL_AGENT)
        for name, newest in zip(names, [phases()] * len(names) if names else (), strict=True):
            self._supervisor.send(name, newest)

    def _note_played(self, agent: _Agent, played: Played, arrays: Arrays) -> None:
        slot = self.unanswered.get(played.number)
        if slot is None or agent.name not in slot.awaited_agents or len(played.faults) != len(agent.radios):
            self._supervisor.strays += 1
            return
        if LOST_ON_THE_BUS in played.faults:
            agent.kept = None
        channels = {radio: len(self.settings[radio].channels) for radio in agent.radios}
        self._note_answer(agent, slot, slot.take(played, arrays, channels))

    def _note_answer(self, agent: _Agent, slot: QueuedSlot, faults: dict[int, str]) -> None:
        slot.result.faults |= faults
        slot.awaited_agents.remove(agent.name)
        if not slot.awaited_agents:
            self.unanswered.pop(slot.number).outcome.set_result(slot.result)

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
                        name, open_order(self.lab, self._schedule, agent.radios, bool(self.on_trace), self.paced)
                    )
                    agent.enter("opening")
            case Failed(text, True, check), "adjusting":
                self._refused = RadioError(text, check or "devices")
                agent.enter("playing")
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
                agent.failure, agent.last_error = None, ""
                if agent.restarts:
                    self._say(f"The {name} is back")
            case Played() as played, "playing":
                self._note_played(agent, played, message.arrays)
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
            if self.clock is not None and not self.lab.is_simulated and (apart_s := reading.disagreement_s(self.clock)):
                text = (
                    f"The radios of the {agent.name} are {apart_s * 1e3:.0f} ms from the rest of the array. "
                    "Check that every host's radios take their PPS from one source."
                )
                self._fail(agent, RadioError(text, "PPS"))
                return
            agent.enter("started")
        if self.clock is None or reading.uncertainty_s < self.clock.uncertainty_s or self.lab.is_simulated:
            self.clock = reading

    def _fail(self, agent: _Agent, error: RadioError) -> None:
        """During a run the agent is dropped, and tried again later. Otherwise this raises the error."""
        first, since_s = agent.failure or (error, self._supervisor.running_s)
        is_hopeless = self.lab.is_simulated or self._supervisor.running_s >= since_s + self.patience_s
        if not self._inboxes or (agent.name == LOCAL_AGENT and is_hopeless):
            raise first
        if str(error) != agent.last_error:
            self._say(f"The {agent.name} failed: {error}")
        agent.failure, agent.last_error = (first, since_s), str(error)
        self._lose(agent, "has left")
        agent.retry_s = time.monotonic() + _RETRY_S
        self._supervisor.send(agent.name, Close())

    def _lose(self, agent: _Agent, how: str) -> None:
        if agent.state == "playing":
            agent.restarts += 1
            self._say(f"The {agent.name} {how}; the coefficients of its radios are void")
            for play in self.unsettled.values():
                for radio in self._calibrating(agent):
                    self.on_capture(Capture(play.round, play.start_sample, radio, AGENT_LOST), ())
            for slot in [one for one in self.unanswered.values() if agent.name in one.awaited_agents]:
                self._note_answer(agent, slot, dict.fromkeys(agent.radios, AGENT_LOST))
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
                program, waveforms = part_of(*program_of(self._schedule), agent.radios)
                queued = queued_captures(self._schedule, self.lab.most_rounds_ahead)
                program = msgspec.structs.replace(
                    program, restarts=agent.restarts, inboxes=inboxes, queued_captures=queued
                )
                self._supervisor.send(agent.name, program, waveforms)
                agent.enter("loading")
            if pinging and agent.state != "away":
                self._supervisor.send(agent.name, Ping(now_s))

    def _someone_is_setting_the_time(self) -> bool:
        return any(agent.state in ("starting", "comparing") for agent in self._agents.values())
