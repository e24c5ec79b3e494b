"""Imports recordings of POWDER's Shout: each radio in turn loops a waveform while the others capture it.

`measurements.hdf5` holds `saveiq_w_tx/<epoch>/<tx>/<tx gain>/<rx gain>/<rx>/rxsamples` [repeat, sample]
and `rxtime`. Repeat r of every link becomes round r, on one subcarrier at the carrier.
"""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import reduce
from pathlib import Path, PurePosixPath
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import h5py
import numpy as np
from scipy import fft

from testbed.core.arrays import Complex, Mask, Real, names_where
from testbed.core.errors import InputError
from testbed.core.files import read_bytes
from testbed.core.finding import Finding, FindingKind
from testbed.core.finding_kinds import UNLOCKED_REFERENCE
from testbed.core.soundings import Soundings
from testbed.core.words import counted
from testbed.io.imports.carrier_offsets import of_radios
from testbed.io.imports.foreign_hdf5 import (
    MOST_OUTPUT_VALUES,
    MOST_READ_BYTES,
    check_limit,
    dataset,
    member,
    number,
    opened,
    split_at_zip,
    texts,
)
from testbed.io.imports.looped_waveform import LinkGain, LoopedWaveform

MOST_RADIOS, MOST_GROUPS, MOST_CAPTURES, MOST_SAMPLES = 256, 200_000, 1_000_000, 2**22
_MOST_CHUNKS_PER_ROW = 2**14
_LONGEST_STAMP_BYTES = 64
_FILE, _COMMAND, _SILENCE = "measurements.hdf5", "saveiq_w_tx", "wo_tx"
_POOR_MATCH, _MOST_LISTED = 0.3, 16
_SHORTER = "Split the measurement into shorter recordings."

SETTINGS_DIFFER = FindingKind("settings-differ", ("warn",), "Record with one tuning and fixed gains to use every link.")
WAVEFORM_NOT_FOUND = FindingKind("waveform-not-found", ("warn",), "Raise the gains if those links are needed.")
POOR_MATCH = FindingKind(
    "poor-match", ("warn",), "Unless every link is weak, it is not the one that was sent; check --waveform."
)


@dataclass(frozen=True)
class _RecordedLink:
    """Where one directed link's captures are in the file. It keeps names, since an open group takes kilobytes."""

    epoch: h5py.Group
    tx: str
    tx_gain: str
    rx_gain: str
    rx: str
    repeats: int


def import_shout(
    path: Path, waveform_path: Path | None, offsets_hz: dict[str, float] | None = None
) -> tuple[Soundings, list[Finding]]:
    """Estimate the recording's link gains. `path` is the HDF5 file, a zip, or a folder that holds either.

    If any radio's carrier is off, each one's offset is written into `offsets_hz`.
    """
    with opened(path, _FILE, "Shout recording") as file:
        return _convert(
            file,
            path if path.is_dir() else split_at_zip(path)[0].parent,
            waveform_path,
            {} if offsets_hz is None else offsets_hz,
        )


def _check_groups(command: h5py.Group) -> None:
    """Refuse too many paths. Hard links let a few groups form any number, so each group's count is cached."""
    counts: dict[tuple[int, int], int] = {}

    def count(group: h5py.Group, levels: int) -> int:
        if (key := (hash(group.id), levels)) not in counts:
            total = len(group)
            for name in group if levels > 1 else ():
                if total <= MOST_GROUPS and name != _SILENCE:
                    total += count(member(group, name), levels - 1)
            counts[key] = total
        return counts[key]

    check_limit(count(command, 5), MOST_GROUPS, "or more groups", _SHORTER)


def _links(file: h5py.File) -> list[_RecordedLink]:
    command = member(file, _COMMAND)
    _check_groups(command)
    links, captures, size_bytes = [], 0, 0
    for epoch in (member(command, name) for name in command):
        for tx, tx_gain, rx_gain, rx in _paths(epoch):
            samples = dataset(reduce(member, (tx, tx_gain, rx_gain, rx), epoch), "rxsamples", _MOST_CHUNKS_PER_ROW)
            if len(samples) == 0:
                continue
            if samples.ndim != 2 or samples.dtype.kind != "c":
                raise TypeError("rxsamples is not complex [repeat, sample]")
            captures, size_bytes = captures + len(samples), size_bytes + math.prod(samples.shape) * 8
            check_limit(samples.shape[1], MOST_SAMPLES, "samples in a capture", "Record shorter captures.")
            check_limit(captures, MOST_CAPTURES, "or more captures", _SHORTER)
            check_limit(size_bytes, MOST_READ_BYTES, "or more bytes of samples", _SHORTER)
            links.append(_RecordedLink(epoch, tx, tx_gain, rx_gain, rx, len(samples)))
    return links


def _paths(epoch: h5py.Group) -> list[tuple[str, str, str, str]]:
    return [
        (tx, tx_gain, rx_gain, rx)
        for tx in epoch
        if tx != _SILENCE
        for tx_gain in member(epoch, tx)
        for rx_gain in reduce(member, (tx, tx_gain), epoch)
        for rx in reduce(member, (tx, tx_gain, rx_gain), epoch)
        if rx != tx
    ]


def _captures(link: _RecordedLink) -> Iterator[tuple[Complex, float]]:
    """Yield each capture [sample] of the link, and its start as Unix time."""
    group = reduce(member, (link.tx, link.tx_gain, link.rx_gain, link.rx), link.epoch)
    samples, stamps = (dataset(group, name, _MOST_CHUNKS_PER_ROW) for name in ("rxsamples", "rxtime"))
    if stamps.shape != (link.repeats,) or stamps.dtype.itemsize > _LONGEST_STAMP_BYTES:
        raise TypeError("rxtime is not one time for each repeat")
    zone = _zone(link.epoch)
    for repeat in range(link.repeats):
        yield samples[repeat], _start_s(stamps[repeat], zone)


def _tuning_hz(epoch: h5py.Group) -> tuple[float, float]:
    return number(epoch, "rxfreq", 0, 1e13), number(epoch, "rxrate", 1, 1e11)


def _at_one_setting(links: list[_RecordedLink]) -> list[_RecordedLink]:
    """Keep the links at the first tuning and at each radio's most used gains, as both change the coefficients."""
    tx_gains: dict[str, Counter[str]] = defaultdict(Counter)
    rx_gains: dict[str, Counter[str]] = defaultdict(Counter)
    tuning = [_tuning_hz(link.epoch) for link in links]
    links = [link for link, own in zip(links, tuning, strict=True) if own == tuning[0]]
    for link in links:
        tx_gains[link.tx][link.tx_gain] += 1
        rx_gains[link.rx][link.rx_gain] += 1

    def usual(gains: Counter[str]) -> str:
        return max(gains, key=lambda gain: (gains[gain], float(gain)))

    return [
        link for link in links if (link.tx_gain, link.rx_gain) == (usual(tx_gains[link.tx]), usual(rx_gains[link.rx]))
    ]


def _sent_file(epoch: h5py.Group, folder: Path) -> Path:
    """Find the transmitted waveform. Only the name in the recorded path is used, so it cannot lead to other folders."""
    name = PurePosixPath("".join(texts(epoch, "txfile"))).name
    # One waveform often lies beside the folders of several recordings.
    for place in (folder, folder.absolute().parent)[: 1 + name.endswith(".iq")]:
        if os.path.isfile(place / name):  # noqa: PTH113 (it is false, and no error, for a name that is too long)
            return place / name
    raise InputError(f"The waveform that was sent ({name[:80]}) is not beside it. Give it with --waveform.")


def _waveform(epoch: h5py.Group, waveform_path: Path) -> LoopedWaveform:
    """Load one period of the waveform, and resample it to the receivers' rate."""
    if not waveform_path.is_file():
        raise InputError(f"The waveform {waveform_path} is not a file. Check --waveform.")
    remedy = "Give one period of the waveform."
    check_limit(waveform_path.stat().st_size // 8, MOST_SAMPLES, "samples in its waveform", remedy)
    raw = read_bytes(waveform_path)
    waveform = np.frombuffer(raw[: len(raw) // 8 * 8], dtype="<c8")
    if len(raw) % 8 or len(waveform) < 8 or not np.all(np.abs(waveform.view("<f4")) < 1e9):
        raise InputError(f"{waveform_path} is not raw complex64 IQ. Give the file that the sender looped.")
    _, rate_hz = _tuning_hz(epoch)
    period = len(waveform) * rate_hz / number(epoch, "txrate", 1, 1e11, default=rate_hz)
    check_limit(period, MOST_SAMPLES, "received samples in a period of its waveform", "Record with equal rates.")
    if not math.isclose(period, round(period)):
        raise InputError(
            f"At the receivers' rate the waveform repeats every {period:.3f} samples, not a whole number. "
            "Record with equal transmit and receive rates."
        )
    shared = min(len(waveform), round(period))
    bins = np.arange(shared) - shared // 2
    spectrum = np.zeros(round(period), dtype=np.complex128)
    spectrum[bins] = fft.fft(waveform.astype(np.complex128), norm="forward")[bins]
    return LoopedWaveform(fft.ifft(spectrum, norm="forward"))


def _zone(epoch: h5py.Group) -> tzinfo:
    try:
        return ZoneInfo("".join(texts(epoch, "timezone")))  # It refuses a key that leaves the zones' folder.
    except (ValueError, OSError, ZoneInfoNotFoundError):
        return UTC  # Only time differences matter.


def _start_s(stamp: bytes | str, zone: tzinfo) -> float:
    """A capture starts on the whole second before its stamp, which is in the testbed's local time."""
    moment = datetime.fromisoformat(stamp.decode() if isinstance(stamp, bytes) else str(stamp))
    return moment.replace(microsecond=0, tzinfo=moment.tzinfo or zone).timestamp()


def _carrier_findings(offset_hz: Real, names: list[str], offsets_hz: dict[str, float]) -> tuple[list[Finding], Mask]:
    """The finding for the captures' frequency offsets [repeat, rx, tx], and the radios [radio] to leave out."""
    heard, link_hz = np.isfinite(offset_hz).any(axis=0), np.full(offset_hz.shape[1:], np.nan)
    link_hz[heard] = np.nanmedian(offset_hz[:, heard], axis=0)
    if not (clear := np.nan_to_num(link_hz) != 0).any():
        return [], np.zeros(len(names), dtype=bool)
    own_hz, common_hz = of_radios(link_hz)
    # The smallest offset that any link showed tells what the captures can resolve.
    least_hz = np.abs(link_hz[clear]).min() / 2
    apart, is_common = np.abs(np.nan_to_num(own_hz)) > least_hz, abs(common_hz) > least_hz
    if not apart.any() and not is_common:
        return [], apart
    offsets_hz |= {name: round(float(hz), 1) for name, hz in zip(names, own_hz, strict=True) if np.isfinite(hz)}
    findings = []
    if is_common:
        evidence = f"Every radio sends {common_hz:+.1f} Hz from where it receives. That was removed from each capture."
        findings.append(UNLOCKED_REFERENCE(evidence, names, remedy="Tune the transmitters as the receivers."))
    if apart.any():
        listed = ", ".join(f"{name} {offsets_hz[name]:+.1f} Hz" for name in names_where(names, apart)[:_MOST_LISTED])
        too_many = 2 * apart.sum() >= len(offsets_hz)
        outcome = "there is no calibration" if too_many else "they are left out"
        evidence = (
            f"The carriers of these radios are off against the median radio's: {listed}. Their phases cannot be "
            f"followed from one capture to the next, so {outcome}."
        )
        remedy = "Record again, with all the radios on one 10 MHz reference."
        findings.append(UNLOCKED_REFERENCE(evidence, names_where(names, apart), "fail" if too_many else "warn", remedy))
    return findings, apart


def _convert(
    file: h5py.File, folder: Path, waveform_path: Path | None, offsets_hz: dict[str, float]
) -> tuple[Soundings, list[Finding]]:
    everything = _links(file)
    if not everything:
        raise InputError("It holds no captures of a sender. Give a recording that ran to its end.")
    links = _at_one_setting(everything)
    if not links:
        raise InputError("No link was recorded at its radios' usual gains. Record with one gain for each radio.")
    names = sorted({name for link in links for name in (link.tx, link.rx)})
    check_limit(len(names), MOST_RADIOS, "radios", "Record parts of the array that overlap.")
    repeats_of: Counter[tuple[str, str]] = Counter()
    for link in links:
        repeats_of[link.rx, link.tx] += link.repeats
    shape = (max(repeats_of.values()), len(names), len(names))
    # The limit is lower here, because each value also has a noise variance and a time.
    check_limit(math.prod(shape), MOST_OUTPUT_VALUES // 8, "channel values (repeats x radios^2)", _SHORTER)

    waveform = _waveform(links[0].epoch, waveform_path or _sent_file(links[0].epoch, folder))
    measured: dict[tuple[int, int], list[tuple[LinkGain | None, float]]] = defaultdict(list)
    for link in links:
        measured[names.index(link.rx), names.index(link.tx)] += [
            (waveform.measure(capture), start_s) for capture, start_s in _captures(link)
        ]

    h = np.full(shape, np.nan, dtype=np.complex128)
    noise_var, time_s, explained, cycles = np.full((4, *shape), np.nan)
    for (rx, tx), repeats in measured.items():
        for repeat, (found, start_s) in enumerate(repeats):
            at = repeat, rx, tx
            time_s[at] = start_s
            if found is not None:
                h[at], noise_var[at], explained[at] = found.gain, found.noise_var, found.explained
                cycles[at] = found.cycles
    if np.isnan(h).all():
        raise InputError("The waveform is in none of the captures. Give the file that was sent with --waveform.")

    findings, unlocked = _carrier_findings(cycles * _tuning_hz(links[0].epoch)[1], names, offsets_hz)
    if others := len(everything) - len(links):
        findings.append(SETTINGS_DIFFER(f"The import left out {counted(others, 'link')} at other gains or tunings."))
    if missed := int(np.sum(np.isnan(h) & ~np.isnan(time_s))):
        evidence = f"The import left out {counted(missed, 'capture')} in which the waveform is below the noise."
        findings.append(WAVEFORM_NOT_FOUND(evidence))
    if (best := np.nanmax(explained)) < _POOR_MATCH:
        findings.append(POOR_MATCH(f"The waveform explains at most {best:.0%} of the power in any capture."))
    h[:, unlocked] = h[:, :, unlocked] = np.nan
    soundings = Soundings(
        h[..., None],
        [0.0],
        time_s=time_s - np.nanmin(time_s),
        noise_var=noise_var[..., None],
        antenna=names,
        radio=names,
        carrier_hz=_tuning_hz(links[0].epoch)[0],
    )
    return soundings, findings
