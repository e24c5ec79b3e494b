"""Imports recordings of POWDER's Shout: radios that take turns to loop a waveform while the rest capture.

`measurements.hdf5` holds `saveiq_w_tx/<epoch>/<tx>/<tx gain>/<rx gain>/<rx>/rxsamples` [repeat, sample]
and `rxtime`. Repeat r of every link becomes round r, on one subcarrier at the carrier.
"""

import math
import shutil
import tempfile
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path, PurePosixPath
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import h5py
import numpy as np
from scipy import fft

from testbed.model.errors import InputError
from testbed.model.files import read_bytes
from testbed.model.finding import Finding
from testbed.model.soundings import Soundings
from testbed.phy.looped import LinkGain, LoopedWaveform

_FILE, _COMMAND, _SILENCE = "measurements.hdf5", "saveiq_w_tx", "wo_tx"
_POOR_MATCH = 0.3


@dataclass(frozen=True)
class _Link:
    epoch: h5py.Group
    tx: str
    tx_gain: str
    rx_gain: str
    rx: str
    data: h5py.Group


def import_shout(path: Path, waveform_path: Path | None) -> tuple[Soundings, list[Finding]]:
    """`path` is the HDF5 file, a zip, or a folder that holds either."""
    with _hdf5(path) as file:
        try:
            return _convert(file, path, waveform_path)
        except InputError:
            raise
        except (KeyError, ValueError, TypeError, AttributeError, OSError) as error:
            raise InputError(
                f"{path} is not laid out like a Shout recording ({error}). "
                "Give the output of Shout's save_iq_w_tx command."
            ) from error


def _only(found: list[str], path: Path) -> str:
    found = [name for name in found if "__MACOSX" not in name]
    if len(found) != 1:
        remedy = f"Give one of: {', '.join(sorted(found))}." if found else "Give the folder that Shout wrote."
        raise InputError(f"{path} holds {len(found)} Shout recordings ({_FILE}). {remedy}")
    return found[0]


@contextmanager
def _hdf5(path: Path) -> Iterator[h5py.File]:
    if not path.exists():
        raise InputError(f"Cannot read {path}: there is no such file or folder. Check the path.")
    if path.is_dir():
        path = Path(_only([str(found) for found in list(path.rglob(_FILE)) or path.glob("*.zip")], path))
    with tempfile.TemporaryFile() as unpacked:
        try:
            if is_zip := not h5py.is_hdf5(path):
                with zipfile.ZipFile(path) as archive:
                    names = [name for name in archive.namelist() if PurePosixPath(name).name == _FILE]
                    with archive.open(_only(names, path)) as member:
                        shutil.copyfileobj(member, unpacked)
            file = h5py.File(unpacked if is_zip else path, "r")
        except (OSError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{path} is not a whole HDF5 or zip file ({error}). Copy it again.") from error
        with file:
            yield file


def _links(file: h5py.File) -> list[_Link]:
    return [
        _Link(epoch, tx, tx_gain, rx_gain, rx, data)
        for epoch in file[_COMMAND].values()
        for tx, by_tx_gain in epoch.items()
        if tx != _SILENCE
        for tx_gain, by_rx_gain in by_tx_gain.items()
        for rx_gain, by_rx in by_rx_gain.items()
        for rx, data in by_rx.items()
        if rx != tx and len(data["rxsamples"])
    ]


def _at_one_setting(links: list[_Link]) -> list[_Link]:
    """A change of gain or tuning changes the coefficients, so keep each radio's most used gains."""
    tx_gains: dict[str, Counter[str]] = defaultdict(Counter)
    rx_gains: dict[str, Counter[str]] = defaultdict(Counter)
    tuning = [(link.epoch.attrs["rxfreq"], link.epoch.attrs["rxrate"]) for link in links]
    links = [link for link, own in zip(links, tuning, strict=True) if own == tuning[0]]
    for link in links:
        tx_gains[link.tx][link.tx_gain] += 1
        rx_gains[link.rx][link.rx_gain] += 1

    def usual(gains: Counter[str]) -> str:
        return max(gains, key=lambda gain: (gains[gain], float(gain)))

    return [
        link for link in links if (link.tx_gain, link.rx_gain) == (usual(tx_gains[link.tx]), usual(rx_gains[link.rx]))
    ]


def _waveform(epoch: h5py.Group, path: Path, waveform_path: Path | None) -> LoopedWaveform:
    if waveform_path is None:
        name = PurePosixPath(str(epoch.attrs.get("txfile", ""))).name
        beside = [folder / name for folder in (path, path.parent, path.parent.parent)]
        waveform_path = next((place for place in beside if place.is_file()), None)
        if waveform_path is None:
            raise InputError(f"The waveform that was sent ({name}) is not beside {path}. Give it with --waveform.")
    raw = read_bytes(waveform_path)
    waveform = np.frombuffer(raw[: len(raw) // 8 * 8], dtype="<c8")
    if len(raw) % 8 or len(waveform) < 8 or not np.all(np.abs(waveform.view("<f4")) < 1e9):
        raise InputError(f"{waveform_path} is not raw complex64 IQ. Give the file that the sender looped.")
    period = len(waveform) * epoch.attrs["rxrate"] / epoch.attrs.get("txrate", epoch.attrs["rxrate"])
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


def _start_s(stamp: bytes | str, epoch: h5py.Group) -> float:
    """A capture starts on the whole second before its stamp, which is in the testbed's local time."""
    zone: tzinfo
    try:
        zone = ZoneInfo(str(epoch.attrs["timezone"]))
    except (KeyError, ValueError, ZoneInfoNotFoundError):
        zone = UTC  # Only differences matter.
    moment = datetime.fromisoformat(stamp.decode() if isinstance(stamp, bytes) else str(stamp))
    return moment.replace(microsecond=0, tzinfo=moment.tzinfo or zone).timestamp()


def _convert(file: h5py.File, path: Path, waveform_path: Path | None) -> tuple[Soundings, list[Finding]]:
    everything = _links(file)
    if not everything:
        raise InputError(f"{path} holds no captures of a sender. Give a recording that ran to its end.")
    links = _at_one_setting(everything)
    waveform = _waveform(links[0].epoch, path, waveform_path)
    names = sorted({name for link in links for name in (link.tx, link.rx)})
    measured: dict[tuple[int, int], list[tuple[LinkGain | None, float]]] = defaultdict(list)
    for link in links:
        for capture, stamp in zip(link.data["rxsamples"], link.data["rxtime"], strict=True):
            measured[names.index(link.rx), names.index(link.tx)].append(
                (waveform.measure(capture), _start_s(stamp, link.epoch))
            )

    shape = (max(map(len, measured.values())), len(names), len(names))
    h = np.full(shape, np.nan, dtype=np.complex128)
    noise_var, time_s, explained = np.full((3, *shape), np.nan)
    for (rx, tx), repeats in measured.items():
        for repeat, (found, start_s) in enumerate(repeats):
            at = repeat, rx, tx
            time_s[at] = start_s
            if found is not None:
                h[at], noise_var[at], explained[at] = found.gain, found.noise_var, found.explained
    if np.isnan(h).all():
        raise InputError(
            f"The waveform is in none of the captures of {path}. Give the file that was sent with --waveform, "
            "and check that the radios shared a frequency reference."
        )

    notes = []
    if len(links) < len(everything):
        notes.append(
            (
                "settings-differ",
                f"{len(everything) - len(links)} links at other gains or tunings were left out.",
            )
        )
    if missed := int(np.sum(np.isnan(h) & ~np.isnan(time_s))):
        notes.append(
            (
                "waveform-not-found",
                f"The waveform is below the noise in {missed} captures, which were left out.",
            )
        )
    if np.nanmax(explained) < _POOR_MATCH:
        notes.append(
            (
                "poor-match",
                f"The waveform explains at most {np.nanmax(explained):.0%} of any capture. "
                "Unless every link is weak, it is not the one that was sent; check --waveform.",
            )
        )
    soundings = Soundings(
        h[..., None],
        [0.0],
        time_s=time_s - np.nanmin(time_s),
        noise_var=noise_var[..., None],
        antenna=names,
        radio=names,
        carrier_hz=links[0].epoch.attrs["rxfreq"],
    )
    return soundings, [Finding(code, "warn", (), message) for code, message in notes]
