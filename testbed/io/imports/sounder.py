"""Imports traces of RENEWLab's Sounder, in which an array's antennas hear each other or a reference node.

Each frame becomes a round. A soundings file carries no findings, so whatever would give a wrong coefficient
is left out of it, and not only named.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed.core.arrays import Complex, Index, Mask, Real
from testbed.core.errors import InputError
from testbed.core.finding import Finding
from testbed.core.soundings import Soundings
from testbed.io.imports import carrier_offsets
from testbed.io.imports.foreign_hdf5 import MOST_OUTPUT_VALUES, MOST_READ_BYTES, check_limit, opened, stored_rows
from testbed.io.imports.repeated_symbol import FftWindows
from testbed.io.imports.sounder_layout import Layout, Row, read_layout

MOST_FRAMES = 10_000
_PIECE_SLOTS, _PIECE_SAMPLES = 256, 2**20
_TIMING_FRAMES = 8
_CLIPPED = 0.98 * 32768  # A converter of fewer bits stops short of full scale.
_POOR_MATCH = 0.15
# How far a carrier offset may turn a link within a frame, and a coefficient over the trace.
_UNLOCKED_IN_FRAME_DEG, _UNLOCKED_DEG, _DRIFT_DEG = 1.0, 45.0, 5.0


def import_sounder(path: Path) -> tuple[Soundings, list[Finding]]:
    """`path` is the HDF5 file, a zip, or a folder that holds either."""
    with opened(path, "*.hdf5", "Sounder trace") as file:
        return _convert(read_layout(file))


@dataclass(frozen=True)
class _Measured:
    """`h` is [round, rx, tx, subcarrier]; the next three are [round, rx, tx]; `beats` is [4, rx, tx]."""

    h: Complex
    noise: Real
    recorded: Mask
    clipped: Mask
    beats: Complex


def _warning(code: str, layout: Layout, antennas: Mask | None, message: str) -> Finding:
    named = () if antennas is None else tuple(layout.antenna[index] for index in np.flatnonzero(antennas))
    return Finding(code, "warn", named, message)


def _pieces(layout: Layout, row: Row, frames: Index) -> Iterator[tuple[slice, slice, Complex]]:
    """Parts of `frames` and of the row's columns, and their slots [frame, column, sample], of bounded size."""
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

    # Frames are allocated ahead, and a copy of the file may store those as zeros.
    last = next((at for at in reversed(range(len(stored))) if is_written(at)), None)
    if last is None:
        raise InputError("Its pilots are all zeros: nothing was recorded. Check that the radios were triggered.")
    return stored[: min(last + 1, most)], last == most


def _arrivals(layout: Layout, frames: Index) -> tuple[Real, Real]:
    """[rx, tx]: the sample at which each burst starts, and the share of the power that it explains.

    The first is NaN where no burst stands out, and the second where nothing was recorded.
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
    """[rx, tx]. A radio does not listen while it sends."""
    links = np.zeros((len(layout.antenna),) * 2, dtype=bool)
    for row in layout.rows:
        links[row.rx, row.tx] |= direction in (None, row.direction)
    return links & (layout.radio[:, None] != layout.radio)


def _timing(layout: Layout, frames: Index) -> tuple[list[FftWindows], Mask, list[Finding]]:
    """Each direction's windows, placed for its median link, and the links [rx, tx] that arrive outside them."""
    arrival, explained = _arrivals(layout, frames)
    offsets, stray = [], np.zeros(arrival.shape, dtype=bool)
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
        stray |= links & (np.abs(arrival - offsets[-1]) > layout.symbol.slack_samples)
    windows = [layout.symbol.windows(offset, offsets[0], layout.slot_samples) for offset in offsets]
    if not stray.any():
        return windows, stray, []
    heard = _links(layout) & np.isfinite(arrival)
    blamed = 2 * (stray | stray.T).sum(axis=0) > (heard | heard.T).sum(axis=0)
    message = (
        f"{stray.sum()} directed links arrive over {layout.symbol.slack_samples:.0f} samples from the others, too "
        "far for the cyclic prefix, and were left out. Align the radios with calibrate_digital, or raise cp_size."
    )
    return windows, stray, [_warning("timing", layout, blamed, message)]


def _measure(layout: Layout, frames: Index, windows: list[FftWindows], usable: Mask) -> _Measured:
    symbol, shape = layout.symbol, (len(frames), *usable.shape)
    h = np.full((*shape, len(symbol.bins)), np.nan, dtype=np.complex64)
    noise, beats = np.full(shape, np.nan), np.zeros((4, *usable.shape), dtype=np.complex128)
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
                beats[:, rx, tx] += carrier_offsets.likeness(centred[..., early], centred[..., late])
    links = _links(layout)
    return _Measured(h, noise, recorded & links, clipped & links, beats)


def _offsets_hz(layout: Layout, frames: Index, windows: list[FftWindows], measured: _Measured, limit_hz: float) -> Real:
    """[antenna]: the carrier offsets that are clearly over the limit, and 0 for the rest."""
    copies = [len(one.starts) for one in windows]
    lag_s = (layout.symbol.period if min(copies) > 1 else layout.symbol.size) / layout.rate_hz
    # The slot's edge may leave one direction a single copy, whose beat is then over a slightly shorter lag.
    offset_hz, common_hz = carrier_offsets.within_bursts(
        measured.beats, layout.radio, lag_s, lag_s * max(min(copies) - 1, 1)
    )
    locked = offset_hz == 0
    if locked.all() and abs(common_hz) * layout.frame_s > 0.25:
        raise InputError(
            f"Every link turns at {common_hz:.0f} Hz, too fast to follow from frame to frame, and that would pass "
            "for coefficients. Tune the transmitters and the receivers to the same frequency."
        )
    usable = _links(layout) & locked & locked[:, None]
    return offset_hz + carrier_offsets.between_frames(
        measured.h, frames, layout.radio, layout.frame_s, usable, limit_hz
    )


def _leave_out_unlocked(
    layout: Layout, frames: Index, windows: list[FftWindows], measured: _Measured
) -> Iterator[Finding]:
    # A coefficient turns twice as fast as its carrier is off, as the transmitter and the receiver turn opposite ways.
    deg_per_hz = 2 * 360 * layout.frame_s * max(int(frames[-1] - frames[0]), 1)
    unlocked_hz = min(_UNLOCKED_IN_FRAME_DEG / (360 * layout.frame_s), _UNLOCKED_DEG / deg_per_hz)
    offset_hz = np.abs(_offsets_hz(layout, frames, windows, measured, min(unlocked_hz, _DRIFT_DEG / deg_per_hz)))
    off = offset_hz > unlocked_hz
    if (slow := (offset_hz > 0) & ~off).any():
        message = (
            f"These coefficients turn by up to {offset_hz[slow].max() * deg_per_hz:.0f} degrees over the trace, so "
            "a calibration holds only for its middle. Check the frequency reference, and let the radios warm up."
        )
        yield _warning("drift", layout, slow, message)
    if not off.any():
        return
    evidence = f"off the others' carrier by {offset_hz.max():.3g} Hz or more, so the phase does not last"
    remedy = "Give all radios, and any reference node, one frequency reference."
    if 2 * off.sum() >= len(off) or (layout.is_star and off[-1]):
        who = "The reference node is" if layout.is_star and off[-1] else "Half of the radios or more are"
        raise InputError(f"{who} {evidence}. {remedy}")
    measured.h[:, off] = measured.h[:, :, off] = np.nan
    yield _warning("unlocked-reference", layout, off, f"These were left out. The worst is {evidence}. {remedy}")


def _losses(layout: Layout, frames: Index, measured: _Measured) -> Iterator[Finding]:
    ever, links = measured.recorded.any(axis=0), _links(layout)
    if clipped := int(measured.clipped.sum()):
        message = f"{clipped} of {measured.recorded.sum()} slots reach full scale in these receivers"
        at_fault = measured.clipped.sum(axis=(0, 2)) > 0
        yield _warning("clipping", layout, at_fault, f"{message}, and were left out. Lower the gains.")
    # A run starts and stops in the middle of a frame, so the first and the last do not count.
    written = np.flatnonzero(measured.recorded.any(axis=(1, 2)))
    inner = max(int(frames[written[-1]] - frames[written[0]]) - 1, 0)
    expected = inner * int(ever.sum()) + max(inner, 1) * int((links & ~ever).sum())
    if missing := expected - int(measured.recorded[written[0] + 1 : written[-1]].sum()):
        message = f"{missing} slots are all zeros, and were left out. Check the network to the radios."
        yield _warning("slots-missing", layout, (ever & ever.T).sum(axis=0) == 0, message)


def _warnings(layout: Layout, rounds: int, is_shortened: bool) -> Iterator[Finding]:
    if is_shortened:
        message = f"The trace is over the limit for its size, so only its first {rounds} rounds were taken."
        yield _warning("trace-shortened", layout, None, f"{message} The calibration holds for their time.")
    if layout.absent:
        message = f"{layout.absent} antennas are in other files of this run. Record with recorder_thread 1 to have all."
        yield _warning("trace-split", layout, None, message)
    if rounds == 1:
        message = "One frame cannot show that the radios share a frequency, so the result may not last. Record more."
        yield _warning("drift-unknown", layout, None, message)
    if layout.is_star:
        message = (
            "In a star each antenna has one link, so an error that stays the same in every frame, such as swapped "
            "cables or a compressed amplifier, fits perfectly and `testbed estimate` cannot see it. "
            "Record with reference_node_enable false to cross-check."
        )
        yield _warning("unverified", layout, None, message)


def _convert(layout: Layout) -> tuple[Soundings, list[Finding]]:
    frames, is_shortened = _frames(layout)
    windows, stray, findings = _timing(layout, frames)
    measured = _measure(layout, frames, windows, _links(layout) & ~stray)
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
    # A single symbol shows no noise; `estimate` then takes it from the residual.
    is_repeated = all(len(one.starts) > 1 for one in windows)
    soundings = Soundings(
        h[: len(rounds)],
        layout.symbol.bins * layout.rate_hz / layout.symbol.size,
        time_s=np.broadcast_to(time_s, (len(rounds), *stray.shape)),
        noise_var=noise[rounds, ..., None] * layout.symbol.noise_gain if is_repeated else None,
        antenna=layout.antenna,
        radio=[layout.radio_names[index] for index in layout.radio],
        carrier_hz=layout.carrier_hz,
    )
    return soundings, [*findings, *_warnings(layout, len(rounds), is_shortened)]
