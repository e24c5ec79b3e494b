"""Places a scheme's turns in the TDD frame, and refuses a schedule that cannot work.

Calibration begins at the fifth symbol of the frame's special slot. With two groups this is Cao et al.'s layout: one
group sends in symbols 5 and 6, and the other in 7 and 8. Longer schemes run on into the next slots.
"""

import math
from itertools import groupby

import numpy as np
from msgspec.structs import replace

from testbed.config.lab import SCHEMES_WITH_USERS, Lab, Radio
from testbed.core.arrays import Index
from testbed.core.errors import LabError
from testbed.core.schedule import SYMBOLS_PER_SLOT, Numerology, Schedule, Span, Turn
from testbed.core.superposed_pilots import Pilots
from testbed.estimators.superposed.equations import design, stacked
from testbed.plan import simultaneous
from testbed.plan.numerology import default_advance_s, numerology_of
from testbed.plan.predict import drawn_superposed
from testbed.plan.schemes import SCHEMES, tracking
from testbed.plan.site import Site
from testbed.plan.sounding_steps import FEWEST_PILOTS_PER_PORT, SoundingStep

_FIRST_SYMBOL_IN_SLOT = 4
# The length of a pilot burst, the calibration reference signal (CARS) of `phy.pilots`.
_CARS_SYMBOLS = 2
# A real radio begins each capture early, to let its filters settle, and must have ended the one before by then.
_BETWEEN_CAPTURES_SAMPLES = 256
# The most that the lab file's `period_s` accepts.
_LONGEST_PERIOD_S = 60
_SHORTER_TURNS = "Widen the band, or use more groups, or scheme: clusters or round-robin."


def schedule_of(
    lab: Lab, site: Site, stretch: bool = False, sounding_steps: list[SoundingStep] | None = None
) -> Schedule:
    """Build the schedule of `sounding_steps`, or of the lab's scheme. `stretch` lengthens the period to fit a round."""
    numerology = numerology_of(lab)
    if lab.frame.count("S") != 1 or set(lab.frame) - set("DSU"):
        raise LabError(
            ("frame",), "A frame needs a letter for each slot: D, U, and exactly one S. Write it like DDDSU."
        )
    sounding_steps = sounding_steps or SCHEMES[lab.scheme](lab, site)
    is_superposed = lab.scheme in simultaneous.SCHEMES
    guard = _guard_symbols(
        lab, numerology, sounding_steps, usual=int(is_superposed or not _is_caos_slot(lab, sounding_steps))
    )
    first_symbol = SYMBOLS_PER_SLOT * lab.frame.index("S") + _FIRST_SYMBOL_IN_SLOT
    # Turns that share their symbols use different sequences, so that each sees the others as noise.
    turns = tuple(
        _turn(lab, numerology, sounding_step, step + nth, first_symbol + step * (_CARS_SYMBOLS + guard))
        for (_, step), together in groupby(
            sounding_steps, lambda sounding_step: (sounding_step.round_in_cycle, sounding_step.step)
        )
        for nth, sounding_step in enumerate(together)
    )
    tracking_turns = tuple(
        _turn(
            lab,
            numerology,
            sounding_step,
            sounding_step.step,
            first_symbol + sounding_step.step * (_CARS_SYMBOLS + guard),
        )
        for sounding_step in (tracking(lab, site) if lab.full_every > 1 else ())
    )
    echo = None
    if lab.scheme == "round-trip":
        echo = _turn(lab, numerology, sounding_steps[-1], 0, turns[-1].symbol + _CARS_SYMBOLS + guard)
    margin = _margin_samples(numerology, guard)
    needed_samples = (echo or turns[-1]).burst.stop - turns[0].burst.start + 2 * margin
    needed_samples += turnaround_samples(lab)
    schedule = Schedule(
        scheme=lab.scheme,
        numerology=numerology,
        frame=lab.frame,
        period_samples=_period_samples(lab, numerology, needed_samples, stretch),
        antenna_radio=lab.antenna_radio,
        turns=turns,
        captures=_captures(site.radio, turns + tracking_turns + ((echo,) if echo else ()), margin),
        simultaneous=is_superposed,
        tracking_turns=tracking_turns,
        full_every=lab.full_every,
        users=(len(site.radio) - lab.array_antennas) * (lab.scheme in SCHEMES_WITH_USERS),
        echo=echo,
        # A round this much older has already been collected when the next one is ordered.
        echo_lag=lab.most_rounds_ahead if echo else 0,
    )
    if is_superposed:
        _check_identifiable(Pilots.of(schedule))
    return schedule


def guard_symbols_of(schedule: Schedule) -> int:
    """Return the silent symbols between the turns of a round."""
    first, second, *_ = sorted({turn.symbol for turn in schedule.turns})
    return second - first - _CARS_SYMBOLS


def with_guard_symbols(schedule: Schedule, guard: int) -> Schedule:
    """Return the same turns this many symbols apart, for a trial round. Its period is not checked."""
    numerology, first, step = schedule.numerology, schedule.turns[0].symbol, _CARS_SYMBOLS + guard_symbols_of(schedule)

    def moved(turn: Turn) -> Turn:
        symbol = first + (turn.symbol - first) // step * (_CARS_SYMBOLS + guard)
        start = numerology.symbol_start(symbol)
        burst = Span(start, numerology.symbol_start(symbol + _CARS_SYMBOLS) - start)
        return replace(
            turn, symbol=symbol, burst=burst, window_sample=turn.window_sample + burst.count - turn.burst.count
        )

    turns, radio = tuple(map(moved, schedule.turns)), np.array(schedule.antenna_radio)
    return replace(schedule, turns=turns, captures=_captures(radio, turns, _margin_samples(numerology, guard)))


def _margin_samples(numerology: Numerology, guard: int) -> int:
    """Return how far a capture reaches beyond the turns that its radio listens to."""
    return min(max(guard, 1), _FIRST_SYMBOL_IN_SLOT) * (numerology.fft_size + numerology.prefix_samples)


def turnaround_samples(lab: Lab) -> int:
    """Return the idle samples that the radios need between one round or burst and the next."""
    return 0 if lab.is_simulated else _BETWEEN_CAPTURES_SAMPLES + max(sum(_zeros_samples(one)) for one in lab.radios)


def steps_within(lab: Lab, air_time_s: float) -> int:
    """Return how many consecutive turns, with guards between them, are sure to fit in the air time."""
    numerology, guard = numerology_of(lab), 1 if lab.guard_symbols is None else lab.guard_symbols
    symbols = SYMBOLS_PER_SLOT * numerology.long_prefix_every_symbols
    symbol_s = numerology.symbol_start(symbols) / symbols / numerology.sample_rate_hz
    spare_s = air_time_s - numerology.long_prefix_extra_samples / numerology.sample_rate_hz
    return max(int((spare_s / symbol_s + guard) / (_CARS_SYMBOLS + guard)), 0)


def _advance_samples(lab: Lab, numerology: Numerology) -> int:
    """Return the receive advance: the samples from the end of the FFT window to the end of the burst."""
    advance_s = default_advance_s(lab, numerology) if lab.receive_advance_s is None else lab.receive_advance_s
    return round(advance_s * numerology.sample_rate_hz)


def _zeros_samples(radio: Radio) -> tuple[int, int]:
    """Return how many zeros a radio sends before and after each burst: its lead-in and its padding."""
    return (0, 0) if radio.is_simulated else (radio.burst_lead_in_samples, radio.burst_padding_samples)


def _guard_symbols(lab: Lab, numerology: Numerology, sounding_steps: list[SoundingStep], usual: int) -> int:
    """Return the guard symbols between turns: the lab's value, or else `usual`, raised to fit the bursts' zeros.

    A channel cannot receive while it sends its lead-in and padding. So these must not overlap the FFT windows of the
    turns before and after, nor each other if it sends in two consecutive turns.
    """
    symbol_samples, advance = numerology.fft_size + numerology.prefix_samples, _advance_samples(lab, numerology)
    before_fft = max(_CARS_SYMBOLS * symbol_samples - numerology.fft_size - advance, numerology.prefix_samples)
    sent = {
        (sounding_step.round_in_cycle, sounding_step.step, port.antenna)
        for sounding_step in sounding_steps
        for port in sounding_step.ports
    }
    radio_of = lab.antenna_radio
    twice = {radio_of[antenna] for place, step, antenna in sent if (place, step + 1, antenna) in sent}
    guard = usual if lab.guard_symbols is None else lab.guard_symbols
    for index, radio in enumerate(lab.radios):
        lead_in, padding = _zeros_samples(radio)
        gap_samples = max(padding - before_fft, lead_in - advance, (lead_in + padding) * (index in twice))
        needed = -(-gap_samples // symbol_samples)
        if needed > guard and lab.guard_symbols is not None:
            raise LabError(
                ("guard_symbols",),
                f"With its lead-in and padding, {radio.name} would still be sending when it has to receive or send "
                f"again. Use at least {needed}, or remove this key.",
            )
        guard = max(guard, needed)
    return guard


def _is_caos_slot(lab: Lab, sounding_steps: list[SoundingStep]) -> bool:
    """Return whether there are just two groups of whole radios. A burst's unread start is then guard enough."""
    radios = [{lab.antenna_radio[port.antenna] for port in sounding_step.ports} for sounding_step in sounding_steps[:2]]
    return lab.scheme in ("grouped", "clusters") and len(sounding_steps) == 2 and not radios[0] & radios[1]


def _turn(lab: Lab, numerology: Numerology, sounding_step: SoundingStep, sequence_group: int, symbol: int) -> Turn:
    """Place one sounding step at `symbol`. Raises LabError if its FFT window or its pilots do not fit."""
    start = numerology.symbol_start(symbol)
    burst = Span(start, numerology.symbol_start(symbol + _CARS_SYMBOLS) - start)
    window_sample = burst.count - numerology.fft_size - _advance_samples(lab, numerology)
    if window_sample < numerology.prefix_samples:
        # Rounded down, so that the value in the message is accepted.
        most_us = math.floor((numerology.fft_size + numerology.prefix_samples) / numerology.sample_rate_hz * 1e9) / 1e3
        raise LabError(
            ("receive_advance_s",),
            f"The FFT window would open before the pilot has settled. Use at most {most_us:.12g} us.",
        )
    combs = 1 + max((port.comb for port in sounding_step.ports), default=0)
    shifts = 1 + max((port.shift for port in sounding_step.ports), default=0)
    if numerology.subcarriers < FEWEST_PILOTS_PER_PORT * combs * shifts:
        raise LabError(
            ("scheme",),
            f"The pilots of one turn (combs: {combs}, cyclic shifts: {shifts}) need "
            f"{FEWEST_PILOTS_PER_PORT * combs * shifts} subcarriers to tell the antennas apart, and the band has "
            f"{numerology.subcarriers}. " + ("Widen the band." if lab.scheme in SCHEMES_WITH_USERS else _SHORTER_TURNS),
        )
    return Turn(
        symbol=symbol,
        burst=burst,
        window_sample=window_sample,
        combs=combs,
        shifts=shifts,
        sequence_group=sequence_group,
        ports=sounding_step.ports,
        listeners=sounding_step.listeners,
        round_in_cycle=sounding_step.round_in_cycle,
    )


def _captures(antenna_radio: Index, turns: tuple[Turn, ...], margin: int) -> tuple[Span, ...]:
    """Return each radio's capture: all the turns that it listens to, with a margin for finding the bursts' edges."""
    first, last = np.full((2, antenna_radio.max() + 1), [[np.iinfo(int).max], [0]])
    for turn in turns:
        radios = antenna_radio[list(turn.listeners)]
        first[radios], last[radios] = (
            np.minimum(first[radios], turn.burst.start),
            np.maximum(last[radios], turn.burst.stop),
        )
    only_sends = last == 0
    first[only_sends] = last[only_sends] = turns[0].burst.start
    return tuple(map(Span, (first - margin).tolist(), (last - first + 2 * margin).tolist()))


def _duration(seconds: float) -> str:
    """Format a time to the microsecond, with no exponent, as a lab file would give it."""
    return f"{round(seconds * 1e3, 3):.12g} ms" if seconds < 1 else f"{round(seconds, 6):.12g} s"


def _period_samples(lab: Lab, numerology: Numerology, needed_samples: int, stretch: bool) -> int:
    """Return the time from round to round. Raises LabError if it is too short, or not a whole number of NR frames."""
    rate_hz = numerology.sample_rate_hz
    step = 1 if lab.ofdm.subcarrier_spacing_hz is None else numerology.frame_samples(lab.frame)
    shortest = -(-needed_samples // step) * step
    period = round(lab.period_s * rate_hz)
    if stretch:
        period *= -(-needed_samples // max(period, 1))
    if period < needed_samples:
        shortest_s = math.ceil(shortest / rate_hz * 1e6) / 1e6
        remedy = f"Use a period of at least {_duration(shortest_s)}."
        if shortest_s > _LONGEST_PERIOD_S:
            remedy = f"A period is at most {_LONGEST_PERIOD_S} s, so raise sample_rate_hz or use fewer turns."
        raise LabError(("period_s",), f"A round takes {_duration(needed_samples / rate_hz)} with its guards. {remedy}")
    if period % step:
        raise LabError(
            ("period_s",),
            f"The frame {lab.frame} repeats every {_duration(step / rate_hz)}, and the period must be a "
            f"multiple of that. Use {_duration(max(round(period / step) * step, shortest) / rate_hz)}.",
        )
    return period


def _check_identifiable(pilots: Pilots) -> None:
    """Raise LabError unless the pilots determine the coefficients up to one common factor.

    Counting the equations is not enough, so this tests their rank on a random channel.
    """
    antennas = len(pilots.group)
    channel = np.exp(2j * np.pi * np.random.default_rng(0).random((1, antennas, antennas)))
    heard = drawn_superposed(pilots, channel + channel.swapaxes(1, 2), np.ones(1)).heard
    if (fixed := np.linalg.matrix_rank(stacked(design(pilots, heard))[0])) < antennas - 1:
        raise LabError(
            ("groups",),
            f"These groups and pilots give equations of rank {fixed}, and {antennas} antennas need {antennas - 1}, so "
            "the coefficients cannot be identified. Use more groups, groups of more equal size, or more pilots.",
        )
