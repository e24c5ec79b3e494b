"""The channels that a recording's rounds measured, as `Soundings`."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from testbed.calibrate.added_errors import added_errors
from testbed.calibrate.screening import FrozenCaptures
from testbed.core.arrays import Index, mean_error_deg
from testbed.core.errors import InputError
from testbed.core.links import Links
from testbed.core.received import Received
from testbed.core.round_fault import with_counts
from testbed.core.soundings import Soundings
from testbed.diagnostics.capture_checks import CaptureChecks
from testbed.diagnostics.pilot_checks import PilotChecks
from testbed.io.recording.history import LEAD_IN_ROUNDS, MOST_BYTES, with_lead_in
from testbed.io.recording.round_index import RoundIndex
from testbed.phy.receiver import Receiver

# Of `h` in single precision and of `noise_var` in double.
_BYTES_PER_VALUE = 16


def read_soundings(index: RoundIndex, positions: Index) -> Soundings:
    """One round of soundings for each full round at `positions`. One whose IQ is damaged is NaN."""
    reader, run_config = index.reader, index.reader.run_config
    schedule, frequency_hz = run_config.schedule, run_config.schedule.numerology.frequency_hz
    reader.require_iq()
    if schedule.simultaneous:
        raise InputError(
            f"In {reader.folder}, scheme: {schedule.scheme} heard only sums of links, so it has no soundings. "
            "Use `testbed replay`, or record with a scheme such as grouped or round-robin."
        )
    if not len(positions := positions[index.numbers(positions) % schedule.full_every == 0]):
        only = f" Only one round in {schedule.full_every} sounds all the links." * (schedule.full_every > 1)
        raise InputError(f"None of those rounds has soundings.{only} {index.extent()}")
    shape = (len(positions), len(run_config.antenna), len(run_config.antenna), len(frequency_hz))
    index.refuse_too_large(positions, _BYTES_PER_VALUE * int(np.prod(shape[1:])), MOST_BYTES, "soundings")
    h, noise_var, time_s = np.full(shape, np.nan, np.complex64), np.full(shape, np.nan), np.full(shape[:3], np.nan)
    noise_span, floor_deg = np.ones(shape[1:3]), None
    for row, received, links in _received(index, positions):
        links.write_round(h[row], noise_var[row], time_s[row])
        ends = links.graph.first, links.graph.second
        noise_span[ends] = noise_span[ends[::-1]] = np.maximum(noise_span[ends], links.noise_span)
        added = added_errors(received, run_config.method, run_config.method.reference, rounds=1)
        floor_deg = None if added is None else mean_error_deg(added.variance)
    if not np.isfinite(time_s).any():
        faults = Counter(fault for entry in index.entries(positions) for fault in reader.round_of(entry).faults)
        raise InputError(
            f"No link of those rounds can be read: {with_counts(faults) or 'all are faulty'}. Give others."
        )
    return Soundings(
        h,
        frequency_hz,
        time_s=time_s,
        noise_var=noise_var,
        antenna=run_config.antenna,
        radio=[run_config.settings[radio].name for radio in schedule.antenna_radio],
        carrier_hz=run_config.settings[0].carrier_hz,
        noise_span=noise_span,
        error_floor_deg=floor_deg,
        tracking_period_s=schedule.period_s * schedule.full_every,
    )


def _received(index: RoundIndex, positions: Index) -> Iterator[tuple[int, Received, Links]]:
    """Yield each round's index in `positions`, and its links without those that a fault in the captures spoils."""
    run_config, schedule = index.reader.run_config, index.reader.run_config.schedule
    row_of = {position: row for row, position in enumerate(positions.tolist())}
    lead_in = max(LEAD_IN_ROUNDS * schedule.full_every, schedule.cycle_rounds)
    read, restarts = with_lead_in(positions, lead_in), None
    capture_checks, frozen_captures = CaptureChecks(run_config), FrozenCaptures(schedule)
    for position, entry in zip(read, index.entries(read), strict=True):
        # A round with IQ and no verdict was skipped or held out, unless it is one of the first of a cycle.
        if schedule.is_tracking(entry.round) or entry.faults or not (entry.verdict or schedule.cycle_rounds > 1):
            continue
        if (round_ := index.reader.round_of(entry)).faults:
            continue
        if entry.restarts != restarts:
            restarts, pilot_checks = entry.restarts, PilotChecks(run_config)
            receiver = Receiver(schedule, run_config.settings, every_subcarrier=True)
            offline = np.array([restarts[radio : radio + 1] == (None,) for radio in schedule.antenna_radio])
        frozen = frozen_captures.add(round_)
        received = receiver.receive(round_.captures, round_.peaks, round_.start_sample, round_.index)
        if received.powers is not pilot_checks.powers:
            pilot_checks.examine(round_, received, receiver)
        if received.offsets_hz is not None or received.hardware_errors is not None:
            receiver.request_cfo_update()
        if position in row_of:
            spoiled = offline.copy()
            for fault in capture_checks.examine(received, offline, frozen, pilot_checks.found).faults:
                spoiled |= fault.antennas & fault.spoils
            yield row_of[position], received, received.links.without(spoiled)
