"""Imports traces of RENEWLab's Sounder, in which an array's antennas sound each other or a reference node.

Each frame becomes a round. A soundings file carries no findings, so a measurement that would give a wrong coefficient
is removed as well as reported. CFO is carrier frequency offset.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed.core.arrays import Complex, Index, Mask, Real, names_where
from testbed.core.errors import InputError
from testbed.core.finding import Finding, FindingKind
from testbed.core.finding_kinds import CLIPPING, DRIFT_UNKNOWN, TIMING, UNLOCKED_REFERENCE, UNVERIFIED
from testbed.core.soundings import Soundings
from testbed.core.words import counted
from testbed.io.imports import carrier_offsets
from testbed.io.imports.foreign_hdf5 import MOST_OUTPUT_VALUES, MOST_READ_BYTES, check_limit, opened, stored_rows
from testbed.io.imports.repeated_symbol import BurstWindows
from testbed.io.imports.sounder_layout import Layout, Row, read_layout

MOST_FRAMES = 10_000
_PIECE_SLOTS, _PIECE_SAMPLES = 256, 2**20
_TIMING_FRAMES = 8
_CLIPPED = 0.98 * 32768  # An ADC of fewer than 16 bits saturates just below int16's full scale.
_POOR_MATCH = 0.15
# Limits on the phase rotation that a CFO causes: of a link within one frame, and of a coefficient over the trace.
_UNLOCKED_IN_FRAME_DEG, _UNLOCKED_DEG, _DRIFT_DEG = 1.0, 45.0, 5.0

DRIFT = FindingKind("drift", ("warn",), "Check the frequency reference, and let the radios warm up.")
SLOTS_MISSING = FindingKind("slots-missing", ("warn",), "Check the network to the radios.")
TRACE_SHORTENED = FindingKind("trace-shortened", ("warn",), "Record a shorter trace to calibrate at a later time.")
TRACE_SPLIT = FindingKind("trace-split", ("warn",), "Record with recorder_thread 1 to get all antennas in one file.")


def import_sounder(path: Path) -> tuple[Soundings, list[Finding]]:
    """Estimate the trace's channels. `path` is the HDF5 file, a zip, or a folder that holds either."""
    with opened(path, "*.hdf5", "Sounder trace") as file:
        return _convert(read_layout(file))


@dataclass(frozen=True)
class _TraceChannels:
    """The channel estimates of a trace, and the state of the slots that they came from.

    Attributes:
        h: [round, rx, tx, subcarrier], NaN where a slot was left out.
        noise: [round, rx, tx], the noise variance of `h` divided by the symbol's `noise_gain`.
        recorded, clipped: [round, rx, tx], whether the slot holds samples, and whether they reach full scale.
        correlation: [4, rx, tx], the `correlation_sums` between the repeated parts of each burst.
    """

    h: Complex
    noise: Real
    recorded: Mask
    clipped: Mask
    correlation: Complex


def _pieces(layout: Layout, row: Row, frames: Index) -> Iterator[tuple[slice, slice, Complex]]:
    """Read a row in pieces of bounded size: a slice of `frames`, a slice of columns, and IQ [frame, column, sample]."""
    slots = min(_PIECE_SLOTS, _PIECE_SAMPLES // layout.slot_samples)
    width = min(len(row.rx), slots // _TIMING_FRAMES)
    for first_column in range(0, len(row.rx), width):
        columns = slice(first_column, min(first_column + width, len(row.rx)))
        for first in range(0, len(frames), slots // width):
            part = slice(first, first + slots // width)
            runs = np.split(frames[part], np.flatnonzero(np.diff(frames[part]) > 1) + 1)
            raw = [layout.samples[run[0] : run[-1] + 1, 0, row.pilot, columns] for run in runs]
            yield part, columns, np.concatenate(raw, dtype=np.float32).view(np.complex64)


def _frames(layout: Layout) -> tuple[Index, bool]:
    """The first frames that hold samples, as many as the limits allow, and whether more follow."""
    values = len(layout.antenna) ** 2 * len(layout.symbol.bins)
    frame_bytes = 4 * layout.slot_samples * sum(len(row.rx) for row in layout.rows)
    remedy = "Record fewer antennas, fewer subcarriers or shorter slots."
    check_limit(values, MOST_OUTPUT_VALUES // 2, "channel values in a frame (antennas^2 x subcarriers)", remedy)
    check_limit(frame_bytes, MOST_READ_BYTES // 2, "bytes of pilots in a frame", remedy)
    most = min(MOST_FRAMES, MOST_OUTPUT_VALUES // values, MOST_READ_BYTES // frame_bytes)
    stored = np.array(stored_rows(layout.samples, most + 1), dtype=np.int64)

    def is_written(at: int) -> bool:
        return any(slots.any() for row in layout.rows for *_, slots in _pieces(layout, row, stored[at : at + 1]))

    # Sounder allocates frames in advance, and a copy of the file may store the unused ones as zeros.
    last = next((at for at in reversed(range(len(stored))) if is_written(at)), None)
    if last is None:
        raise InputError("Its pilots are all zeros: nothing was recorded. Check that the radios were triggered.")
    return stored[: min(last + 1, most)], last == most


def _arrivals(layout: Layout, frames: Index) -> tuple[Real, Real]:
    """[rx, tx]: the sample at which each burst starts, and the fraction of the slot's power in its strongest path.

    The first is NaN where no burst is detected, and the second where nothing was recorded.
    """
    arrival, explained = np.full((2, len(layout.antenna), len(layout.antenna)), np.nan)
    some = frames[np.unique(np.linspace(0, len(frames) - 1, _TIMING_FRAMES).astype(int))]
    for row in layout.rows:
        for _, columns, slots in _pieces(layout, row, some):
            found, link = layout.symbol.find(slots), (row.rx[columns], row.tx[columns])
            arrival[link] = np.where(found.heard, found.sample, np.nan)
            explained[link] = np.where(slots.any(axis=(0, 2)), found.explained, np.nan)
    return arrival, explained


def _links(layout: Layout, direction: int | None = None) -> Mask:
    """[rx, tx]: the links that the trace holds. There are none within a radio, which cannot receive as it sends."""
    links = np.zeros((len(layout.antenna),) * 2, dtype=bool)
    for row in layout.rows:
        links[row.rx, row.tx] |= direction in (None, row.direction)
    return links & (layout.radio[:, None] != layout.radio)


def _timing(layout: Layout, frames: Index) -> tuple[list[BurstWindows], Mask, list[Finding]]:
    """Place each direction's FFT windows at its median arrival, and mark the links [rx, tx] that miss them."""
    arrival, explained = _arrivals(layout, frames)
    offsets, mistimed = [], np.zeros(arrival.shape, dtype=bool)
    for direction in range(1 + layout.is_star):
        links = _links(layout, direction)
        if layout.is_star and np.isnan(explained[links]).all():
            way = ("the antennas to the reference", "the reference to the antennas")[direction]
            raise InputError(
                f"Pilot {direction}, from {way}, is empty, so no link was recorded both ways. Sounder appears to "
                "lose pilot 1 when there is no client, or with two channels a radio. Record with a client and one "
                "channel, or with reference_node_enable false."
            )
        found = np.sort(arrival[links & (explained > _POOR_MATCH) & np.isfinite(arrival)])
        if len(found) == 0:
            raise InputError(
                "OFDM_PILOT is in none of the slots" + f" of pilot {direction}" * layout.is_star + ". "
                "Check the gains, and that the radios share a trigger and a frequency reference."
            )
        offsets.append(int(found[(len(found) - 1) // 2]))
        mistimed |= links & (np.abs(arrival - offsets[-1]) > layout.symbol.slack_samples)
    windows = [layout.symbol.windows(offset, offsets[0], layout.slot_samples) for offset in offsets]
    if not mistimed.any():
        return windows, mistimed, []
    heard = _links(layout) & np.isfinite(arrival)
    blamed = 2 * (mistimed | mistimed.T).sum(axis=0) > (heard | heard.T).sum(axis=0)
    evidence = (
        f"The import left out {counted(int(mistimed.sum()), 'directed link')} whose pilots arrive more than "
        f"{layout.symbol.slack_samples:.0f} samples from the median, which is too far for the cyclic prefix."
    )
    remedy = "Align the radios with calibrate_digital, or raise cp_size."
    return windows, mistimed, [TIMING(evidence, names_where(layout.antenna, blamed), remedy=remedy)]


def _measure(layout: Layout, frames: Index, windows: list[BurstWindows], usable: Mask) -> _TraceChannels:
    symbol, shape = layout.symbol, (len(frames), *usable.shape)
    h = np.full((*shape, len(symbol.bins)), np.nan, dtype=np.complex64)
    noise, correlation = np.full(shape, np.nan), np.zeros((4, *usable.shape), dtype=np.complex128)
    recorded, clipped = np.zeros((2, *shape), dtype=bool)
    for row in layout.rows:
        early, late = symbol.repeats(windows[row.direction])
        for part, columns, slots in _pieces(layout, row, frames):
            rx, tx = row.rx[columns], row.tx[columns]
            peak = np.abs(slots.view(np.float32)).max(axis=-1)
            recorded[part, rx, tx], clipped[part, rx, tx] = peak > 0, peak >= _CLIPPED
            good = ((peak > 0) & (peak < _CLIPPED) & usable[rx, tx])[..., None]
            channel, noise[part, rx, tx] = symbol.channel(slots, windows[row.direction])
            h[part, rx, tx] = np.where(good, channel, np.nan)
            if late.stop <= layout.slot_samples:
                centred = (slots - slots.mean(axis=-1, keepdims=True)) * good
                correlation[:, rx, tx] += carrier_offsets.correlation_sums(centred[..., early], centred[..., late])
    links = _links(layout)
    return _TraceChannels(h, noise, recorded & links, clipped & links, correlation)


def _offsets_hz(
    layout: Layout, frames: Index, windows: list[BurstWindows], measured: _TraceChannels, limit_hz: float
) -> Real:
    """[antenna]: each CFO that is significantly over `limit_hz`, and 0 for the rest."""
    copies = [len(one.starts) for one in windows]
    lag_s = (layout.symbol.period if min(copies) > 1 else layout.symbol.size) / layout.rate_hz
    # If the slot's edge leaves one direction a single symbol, its CFO is measured over a slightly shorter lag.
    offset_hz, common_hz = carrier_offsets.within_bursts(
        measured.correlation, layout.radio, lag_s, lag_s * max(min(copies) - 1, 1)
    )
    locked = offset_hz == 0
    if locked.all() and abs(common_hz) * layout.frame_s > 0.25:
        raise InputError(
            f"Every link's phase rotates at {common_hz:.0f} Hz. That is too fast to track from frame to frame, and "
            "would bias the coefficients. Tune the transmitters and the receivers to the same frequency."
        )
    usable = _links(layout) & locked & locked[:, None]
    return offset_hz + carrier_offsets.between_frames(
        measured.h, frames, layout.radio, layout.frame_s, usable, limit_hz
    )


def _leave_out_unlocked(
    layout: Layout, frames: Index, windows: list[BurstWindows], measured: _TraceChannels
) -> Iterator[Finding]:
    """Report the radios with a CFO. Where it is too large, also set their links in `measured.h` to NaN."""
    # A CFO rotates t and r in opposite directions, so the coefficient t / r rotates at twice the CFO.
    deg_per_hz = 2 * 360 * layout.frame_s * max(int(frames[-1] - frames[0]), 1)
    unlocked_hz = min(_UNLOCKED_IN_FRAME_DEG / (360 * layout.frame_s), _UNLOCKED_DEG / deg_per_hz)
    offset_hz = np.abs(_offsets_hz(layout, frames, windows, measured, min(unlocked_hz, _DRIFT_DEG / deg_per_hz)))
    off = offset_hz > unlocked_hz
    if (slow := (offset_hz > 0) & ~off).any():
        yield DRIFT(
            f"The phases of these coefficients drift by up to {offset_hz[slow].max() * deg_per_hz:.0f} degrees over "
            "the trace, so a calibration holds only for the middle of the trace.",
            names_where(layout.antenna, slow),
        )
    if not off.any():
        return
    evidence = f"off the others' carrier by {offset_hz.max():.3g} Hz or more, so no calibration would stay valid"
    remedy = "Give all radios, and any reference node, one frequency reference."
    if 2 * off.sum() >= len(off) or (layout.is_star and off[-1]):
        who = "The reference node is" if layout.is_star and off[-1] else "Half of the radios or more are"
        raise InputError(f"{who} {evidence}. {remedy}")
    measured.h[:, off] = measured.h[:, :, off] = np.nan
    yield UNLOCKED_REFERENCE(
        f"These antennas were left out. The worst is {evidence}.", names_where(layout.antenna, off), remedy=remedy
    )


def _losses(layout: Layout, frames: Index, measured: _TraceChannels) -> Iterator[Finding]:
    ever, links = measured.recorded.any(axis=0), _links(layout)
    if clipped := int(measured.clipped.sum()):
        yield CLIPPING(
            f"These receivers reach full scale in {clipped} of {counted(int(measured.recorded.sum()), 'slot')}. "
            "The clipped slots were left out.",
            names_where(layout.antenna, measured.clipped.sum(axis=(0, 2)) > 0),
            remedy="Lower the gains.",
        )
    # A run starts and stops in the middle of a frame, so empty slots in the first and last frames are normal.
    written = np.flatnonzero(measured.recorded.any(axis=(1, 2)))
    inner = max(int(frames[written[-1]] - frames[written[0]]) - 1, 0)
    expected = inner * int(ever.sum()) + max(inner, 1) * int((links & ~ever).sum())
    if missing := expected - int(measured.recorded[written[0] + 1 : written[-1]].sum()):
        unlinked = names_where(layout.antenna, (ever & ever.T).sum(axis=0) == 0)
        yield SLOTS_MISSING(f"The import left out {counted(missing, 'slot')} that held only zeros.", unlinked)


def _warnings(layout: Layout, rounds: int, is_shortened: bool) -> Iterator[Finding]:
    if is_shortened:
        yield TRACE_SHORTENED(
            f"The trace is over the size limit, so the import stopped after {counted(rounds, 'round')}. "
            "The calibration holds for that part of the trace."
        )
    if layout.absent:
        yield TRACE_SPLIT(f"Sounder wrote {counted(layout.absent, 'antenna')} of this run to other files.")
    if rounds == 1:
        yield DRIFT_UNKNOWN(
            "One frame cannot show that the radios share a frequency, so the calibration may not stay valid.",
            remedy="Record more frames.",
        )
    if layout.is_star:
        yield UNVERIFIED(
            "In a star each antenna has one link, so an error that stays the same in every frame, such as swapped "
            "cables or a compressed amplifier, fits perfectly and `testbed estimate` cannot see it.",
            remedy="Record with reference_node_enable false to cross-check.",
        )


def _convert(layout: Layout) -> tuple[Soundings, list[Finding]]:
    frames, is_shortened = _frames(layout)
    windows, mistimed, findings = _timing(layout, frames)
    measured = _measure(layout, frames, windows, _links(layout) & ~mistimed)
    findings += _losses(layout, frames, measured)
    h, noise = measured.h, measured.noise
    findings += _leave_out_unlocked(layout, frames, windows, measured)
    known = np.isfinite(h[..., 0])
    rounds = np.flatnonzero((known & known.swapaxes(1, 2)).any(axis=(1, 2)))
    if len(rounds) == 0:
        causes = " ".join(finding.message for finding in findings) or "Check the network to the radios."
        raise InputError(f"No link is left that was recorded both ways in one frame. {causes}")
    for kept, index in enumerate(rounds):  # In place, as a copy would double the memory.
        h[kept] = h[index]
    time_s = (frames[rounds, None, None] - frames[rounds[0]]) * layout.frame_s + layout.send_s
    # One symbol gives no estimate of the noise, so `estimate` then takes it from the residual.
    is_repeated = all(len(one.starts) > 1 for one in windows)
    soundings = Soundings(
        h[: len(rounds)],
        layout.symbol.bins * layout.rate_hz / layout.symbol.size,
        time_s=np.broadcast_to(time_s, (len(rounds), *mistimed.shape)),
        noise_var=noise[rounds, ..., None] * layout.symbol.noise_gain if is_repeated else None,
        antenna=layout.antenna,
        radio=[layout.radio_names[index] for index in layout.radio],
        carrier_hz=layout.carrier_hz,
    )
    return soundings, [*findings, *_warnings(layout, len(rounds), is_shortened)]
