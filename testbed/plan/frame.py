"""Places a scheme's turns in the TDD frame, and refuses a schedule that cannot work.

Calibration begins at the fifth symbol of the frame's special slot. With two groups that is Cao's slot:
one group sends in symbols 5 and 6 and the other in 7 and 8. Longer schemes run on into the next slots.
"""

import math
from itertools import groupby

import numpy as np

from testbed.config.lab import SCHEMES_WITH_USERS, Lab, Radio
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
_CARS_SYMBOLS = 2
# A real radio begins each capture early, to let its filters settle, and must have ended the one before by then.
_BETWEEN_CAPTURES_SAMPLES = 256
_SHORTER_TURNS = "Widen the band, or use more groups, or scheme: clusters or round-robin."


def schedule_of(
    lab: Lab, site: Site, stretch: bool = False, sounding_steps: list[SoundingStep] | None = None
) -> Schedule:
    """The schedule of `sounding_steps`, or of the lab's scheme. With `stretch`, the period grows to fit a round."""
    numerology = numerology_of(lab)
    if lab.frame.count("S") != 1 or set(lab.frame) - set("DSU"):
        raise LabError(("frame",), "A frame is a letter for each slot, D, U and one S. Write it like DDDSU.")
    sounding_steps = sounding_steps or SCHEMES[lab.scheme](lab, site)
    is_mixed = lab.scheme in simultaneous.SCHEMES
    guard = _guard_symbols(
        lab, numerology, sounding_steps, usual=int(is_mixed or not _is_caos_slot(lab, sounding_steps))
    )
    first_symbol = SYMBOLS_PER_SLOT * lab.frame.index("S") + _FIRST_SYMBOL_IN_SLOT
    # Casts that are on the air together take different sequences, so that each hears the others as noise.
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
    margin = min(max(guard, 1), _FIRST_SYMBOL_IN_SLOT) * (numerology.fft_size + numerology.prefix_samples)
    needed_samples = (echo or turns[-1]).burst.stop - turns[0].burst.start + 2 * margin
    if not lab.is_simulated:
        needed_samples += _BETWEEN_CAPTURES_SAMPLES + max(sum(_zeros_samples(radio)) for radio in lab.radios)
    schedule = Schedule(
        scheme=lab.scheme,
        numerology=numerology,
        frame=lab.frame,
        period_samples=_period_samples(lab, numerology, needed_samples, stretch),
        antenna_radio=lab.antenna_radio,
        turns=turns,
        captures=_captures(site, turns + tracking_turns + ((echo,) if echo else ()), margin),
        simultaneous=is_mixed,
        tracking_turns=tracking_turns,
        full_every=lab.full_every,
        users=(len(site.radio) - lab.array_antennas) * (lab.scheme in SCHEMES_WITH_USERS),
        echo=echo,
        # The round that is this much older has been collected by the time that a round is ordered.
        echo_lag=lab.rounds_ahead if echo else 0,
    )
    if is_mixed:
        _check_identifiable(Pilots.of(schedule))
    return schedule


def steps_within(lab: Lab, air_time_s: float) -> int:
    """How many turns, one after another and with guards between them, are sure to fit."""
    numerology, guard = numerology_of(lab), 1 if lab.guard_symbols is None else lab.guard_symbols
    symbols = SYMBOLS_PER_SLOT * numerology.long_prefix_every_symbols
    symbol_s = numerology.symbol_start(symbols) / symbols / numerology.sample_rate_hz
    spare_s = air_time_s - numerology.long_prefix_extra_samples / numerology.sample_rate_hz
    return max(int((spare_s / symbol_s + guard) / (_CARS_SYMBOLS + guard)), 0)


def _advance_samples(lab: Lab, numerology: Numerology) -> int:
    """From the end of the receive window's FFT to the end of the burst."""
    advance_s = default_advance_s(lab, numerology) if lab.receive_advance_s is None else lab.receive_advance_s
    return round(advance_s * numerology.sample_rate_hz)


def _zeros_samples(radio: Radio) -> tuple[int, int]:
    """Before and after each of its bursts."""
    return (0, 0) if radio.driver == "sim" else (radio.burst_lead_in_samples, radio.burst_padding_samples)


def _guard_symbols(lab: Lab, numerology: Numerology, sounding_steps: list[SoundingStep], usual: int) -> int:
    """The lab's; or else the `usual`, or as many more as the zeros around the bursts need.

    A channel is deaf during its zeros. So they must stay out of the FFTs of the turns before and after its own, and if
    it sends in two turns in a row, out of each other.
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
    """Two groups of whole radios. The start of each burst, which no FFT reads, is then all the guard they need."""
    radios = [{lab.antenna_radio[port.antenna] for port in sounding_step.ports} for sounding_step in sounding_steps[:2]]
    return lab.scheme in ("grouped", "clusters") and len(sounding_steps) == 2 and not radios[0] & radios[1]


def _turn(lab: Lab, numerology: Numerology, sounding_step: SoundingStep, sequence_group: int, symbol: int) -> Turn:
    start = numerology.symbol_start(symbol)
    burst = Span(start, numerology.symbol_start(symbol + _CARS_SYMBOLS) - start)
    window_sample = burst.count - numerology.fft_size - _advance_samples(lab, numerology)
    if window_sample < numerology.prefix_samples:
        most_us = (numerology.fft_size + numerology.prefix_samples) / numerology.sample_rate_hz * 1e6
        raise LabError(
            ("receive_advance_s",),
            f"A window this early opens before the pilot has settled. Use at most {most_us:.3g} us.",
        )
    combs = 1 + max((port.comb for port in sounding_step.ports), default=0)
    shifts = 1 + max((port.shift for port in sounding_step.ports), default=0)
    if numerology.subcarriers < FEWEST_PILOTS_PER_PORT * combs * shifts:
        raise LabError(
            ("scheme",),
            f"{combs} combs of {shifts} cyclic shifts need {FEWEST_PILOTS_PER_PORT * combs * shifts} "
            f"subcarriers to tell the antennas apart, and there are {numerology.subcarriers}. "
            + ("Widen the band." if lab.scheme in SCHEMES_WITH_USERS else _SHORTER_TURNS),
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


def _captures(site: Site, turns: tuple[Turn, ...], margin: int) -> tuple[Span, ...]:
    """For each radio, all the turns that it listens to, with a margin in which to find the pilots' edges."""
    first, last = np.full((2, site.radio.max() + 1), [[np.iinfo(int).max], [0]])
    for turn in turns:
        radios = site.radio[list(turn.listeners)]
        first[radios], last[radios] = (
            np.minimum(first[radios], turn.burst.start),
            np.maximum(last[radios], turn.burst.stop),
        )
    return tuple(map(Span, (first - margin).tolist(), (last - first + 2 * margin).tolist()))


def _period_samples(lab: Lab, numerology: Numerology, needed_samples: int, stretch: bool) -> int:
    rate_hz = numerology.sample_rate_hz
    step = 1
    if lab.ofdm.subcarrier_spacing_hz is not None:
        # Whole frames, and whole half milliseconds, so that every round has its long prefixes in one place.
        symbols = math.lcm(SYMBOLS_PER_SLOT * len(lab.frame), numerology.long_prefix_every_symbols)
        step = numerology.symbol_start(symbols)
    shortest = -(-needed_samples // step) * step
    period = round(lab.period_s * rate_hz)
    if stretch:
        period *= -(-needed_samples // max(period, 1))
    if period < needed_samples:
        raise LabError(
            ("period_s",),
            f"A round takes {needed_samples / rate_hz * 1e3:.4g} ms with its guards. "
            f"Use a period of at least {math.ceil(shortest / rate_hz * 1e6) / 1e3:g} ms.",
        )
    if period % step:
        raise LabError(
            ("period_s",),
            f"The frame {lab.frame} repeats every {step / rate_hz * 1e3:g} ms, and the period must be a "
            f"multiple of that. Use {max(round(period / step) * step, shortest) / rate_hz * 1e3:g} ms.",
        )
    return period


def _check_identifiable(pilots: Pilots) -> None:
    """The equations of a random channel must fix every coefficient but one. Counting them is not enough."""
    antennas = len(pilots.group)
    channel = np.exp(2j * np.pi * np.random.default_rng(0).random((1, antennas, antennas)))
    heard = drawn_superposed(pilots, channel + channel.swapaxes(1, 2), np.ones(1)).heard
    if (fixed := np.linalg.matrix_rank(stacked(design(pilots, heard))[0])) < antennas - 1:
        raise LabError(
            ("groups",),
            f"These groups and pilots fix {fixed} ratios, and {antennas} antennas need {antennas - 1}, so the "
            "coefficients cannot be identified. Use more groups, more even ones, or more pilots.",
        )
