"""Places a scheme's turns in the TDD frame, and refuses a schedule that cannot work.

Calibration begins at the fifth symbol of the frame's special slot. With two groups that is Cao's slot:
one group sends in symbols 5 and 6 and the other in 7 and 8. Longer schemes run on into the next slots.
"""

import math

import numpy as np

from testbed.model.errors import LabError
from testbed.model.lab import Lab
from testbed.model.links import Graph
from testbed.model.schedule import SYMBOLS_PER_SLOT, Numerology, Schedule, Span, Turn
from testbed.plan.numerology import default_advance_s, numerology_of
from testbed.plan.schemes import SCHEMES, Cast

_FIRST_SYMBOL_IN_SLOT = 4
_CARS_SYMBOLS = 2
_FEWEST_PILOTS_PER_PORT = 8


def plan(lab: Lab) -> Schedule:
    """The schedule of a lab, at the sample rate that it asks for. Raises LabError if there is none."""
    lab.check()
    numerology = numerology_of(lab)
    if lab.frame.count("S") != 1 or set(lab.frame) - set("DSU"):
        raise LabError(("frame",), "A frame is a letter for each slot, D, U and one S. Write it like DDDSU.")
    casts = SCHEMES[lab.scheme](lab)
    # In Cao's slot the start of each burst, which no FFT reads, is all the guard there is.
    guard = int(lab.scheme == "round-robin") if lab.guard_symbols is None else lab.guard_symbols
    first_symbol = SYMBOLS_PER_SLOT * lab.frame.index("S") + _FIRST_SYMBOL_IN_SLOT
    turns = tuple(
        _turn(lab, numerology, cast, index, first_symbol + index * (_CARS_SYMBOLS + guard))
        for index, cast in enumerate(casts)
    )
    margin = min(max(guard, 1), _FIRST_SYMBOL_IN_SLOT) * (numerology.fft_size + numerology.prefix_samples)
    schedule = Schedule(
        scheme=lab.scheme,
        numerology=numerology,
        frame=lab.frame,
        period_samples=_period_samples(lab, numerology, turns[-1].burst.stop - turns[0].burst.start + 2 * margin),
        antenna_radio=lab.antenna_radio,
        turns=turns,
        captures=tuple(_capture(lab, turns, radio, margin) for radio in range(len(lab.radios))),
    )
    _check_identifiable(lab, schedule)
    for index, radio in enumerate(lab.radios):
        if radio.driver != "sim" and radio.burst_padding_samples > turns[0].window_sample:
            raise LabError(
                ("radios", index, "burst_padding_samples"),
                f"It would still be sending when its receive window opens. Use at most {turns[0].window_sample}.",
            )
    return schedule


def plan_all_links(lab: Lab) -> Schedule:
    """Round robin on the same radios, at whatever period it needs."""
    numerology, guard = numerology_of(lab), max(lab.guard_symbols or 0, 1)
    symbols = len(lab.antenna_radio) * (_CARS_SYMBOLS + guard) + 2 * _FIRST_SYMBOL_IN_SLOT
    periods = math.ceil(numerology.symbol_start(symbols) / (lab.period_s * numerology.sample_rate_hz))
    changes = {"scheme": "round-robin", "groups": None, "guard_symbols": guard, "period_s": periods * lab.period_s}
    return plan(lab.model_copy(update=changes))


def bandwidth_hz(numerology: Numerology) -> float:
    return numerology.subcarriers * numerology.sample_rate_hz / numerology.fft_size


def _turn(lab: Lab, numerology: Numerology, cast: Cast, index: int, symbol: int) -> Turn:
    start = numerology.symbol_start(symbol)
    burst = Span(start, numerology.symbol_start(symbol + _CARS_SYMBOLS) - start)
    advance_s = default_advance_s(lab, numerology) if lab.receive_advance_s is None else lab.receive_advance_s
    window_sample = burst.count - numerology.fft_size - round(advance_s * numerology.sample_rate_hz)
    if window_sample < numerology.prefix_samples:
        most_us = (numerology.fft_size + numerology.prefix_samples) / numerology.sample_rate_hz * 1e6
        raise LabError(
            ("receive_advance_s",),
            f"A window this early opens before the pilot has settled. Use at most {most_us:.3g} us.",
        )
    combs = 1 + max((port.comb for port in cast.ports), default=0)
    shifts = 1 + max((port.shift for port in cast.ports), default=0)
    if numerology.subcarriers < _FEWEST_PILOTS_PER_PORT * combs * shifts:
        raise LabError(
            ("scheme",),
            f"{combs} combs of {shifts} cyclic shifts need {_FEWEST_PILOTS_PER_PORT * combs * shifts} "
            f"subcarriers to tell the antennas apart, and there are {numerology.subcarriers}. "
            "Widen the band, or use scheme: round-robin.",
        )
    return Turn(
        symbol=symbol,
        burst=burst,
        window_sample=window_sample,
        combs=combs,
        shifts=shifts,
        sequence_group=index,
        ports=cast.ports,
        listeners=cast.listeners,
    )


def _capture(lab: Lab, turns: tuple[Turn, ...], radio: int, margin: int) -> Span:
    """All the turns that a radio listens to, with a margin in which to find the pilots' edges."""
    radio_of = lab.antenna_radio
    heard = [turn.burst for turn in turns if any(radio_of[antenna] == radio for antenna in turn.listeners)]
    return Span(heard[0].start - margin, heard[-1].stop - heard[0].start + 2 * margin) if heard else Span(0, 0)


def _period_samples(lab: Lab, numerology: Numerology, needed_samples: int) -> int:
    rate_hz = numerology.sample_rate_hz
    step = 1
    if lab.ofdm.subcarrier_spacing_hz is not None:
        # Whole frames, and whole half milliseconds, so that every round has its long prefixes in one place.
        symbols = math.lcm(SYMBOLS_PER_SLOT * len(lab.frame), numerology.long_prefix_every_symbols)
        step = numerology.symbol_start(symbols)
    shortest = -(-needed_samples // step) * step
    period = round(lab.period_s * rate_hz)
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


def _check_identifiable(lab: Lab, schedule: Schedule) -> None:
    """Each two-way link fixes one ratio of coefficients, so the links must connect all the antennas."""
    part = Graph.joining(schedule.two_way()).components()
    if part.any():
        apart = np.flatnonzero(part != np.bincount(part).argmax())
        radios = sorted({lab.radios[lab.antenna_radio[antenna]].name for antenna in apart})
        raise LabError(
            ("groups",),
            f"No link is sounded both ways between {', '.join(radios)} and the rest of the array, so their "
            "coefficients cannot be identified. Put every radio in a group, and a radio in each group.",
        )
