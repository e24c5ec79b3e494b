"""Reads the attributes of a trace of RENEWLab's Sounder: its pilot, and the link and time of each slot.

`/Data/Pilot_Samples` is int16 [frame, cell, pilot, column, 2 x sample], with I and Q alternating.
"""

from dataclasses import dataclass

import h5py
import numpy as np

from testbed.core.arrays import Index, Real
from testbed.core.errors import InputError
from testbed.core.words import counted
from testbed.io.imports.foreign_hdf5 import attribute, check_limit, dataset, member, number, texts
from testbed.io.imports.repeated_symbol import RepeatedSymbol

MOST_ANTENNAS, MOST_FFT_SIZE, MOST_SLOT_SAMPLES = 512, 4096, 16384
_MOST_CHUNKS_PER_SLOT = 128
_SLOT_NAMES = ("SLOT_SAMP_LEN", "SLOT_LEN", "SYMBOL_LEN")  # newest first
_AS_RECORDED = "Give the file as Sounder wrote it."


@dataclass(frozen=True)
class Row:
    """The links at one index of the pilot axis; `rx` and `tx` are [column].

    `direction` is 1 from a star's reference to the antennas, and otherwise 0. Each direction has one timing offset.
    """

    pilot: int
    direction: int
    rx: Index
    tx: Index


@dataclass(frozen=True)
class Layout:
    """A trace's samples and what they mean. In a star, the last antenna is the reference node.

    Attributes:
        radio: [antenna], an index into `radio_names`.
        send_s: [antenna], when it sends its pilot, from the start of the frame.
        absent: How many antennas Sounder wrote to other files.
    """

    samples: h5py.Dataset
    symbol: RepeatedSymbol
    carrier_hz: float
    rate_hz: float
    frame_s: float
    is_star: bool
    rows: list[Row]
    antenna: list[str]
    radio: Index
    radio_names: list[str]
    send_s: Real
    absent: int

    @property
    def slot_samples(self) -> int:
        return self.samples.shape[-1] // 2


def _count(data: h5py.Group, name: str, least: int, most: int, default: int | None = None) -> int:
    return int(number(data, name, least, most, default))


def _is_star(data: h5py.Group) -> bool:
    if "DL_CAL_SLOTS" in data.attrs:
        raise InputError(
            "Agora recorded it (it has DL_CAL_SLOTS), and its files hold no calibration pilots. "
            "Record with Sounder and internal_measurement."
        )
    star, full = (_count(data, name, 0, 1, default=0) for name in ("RECIPROCAL_CALIB", "FULL_MATRIX_MEAS"))
    if star == full:
        raise InputError(
            f"RECIPROCAL_CALIB and FULL_MATRIX_MEAS are both {star}, so it is not a trace of the array's antennas "
            "sounding each other. Record with internal_measurement."
        )
    return bool(star)


def _symbol(data: h5py.Group, slot_samples: int) -> RepeatedSymbol:
    parts = attribute(data, "OFDM_PILOT").astype(np.float64)
    size = _count(data, "FFT_SIZE", 8, MOST_FFT_SIZE, default=min(len(parts) // 2, MOST_FFT_SIZE))
    if len(parts) != 2 * size or not 0 < np.abs(parts).max(initial=0) < 1e9:
        raise InputError(
            f"OFDM_PILOT has {len(parts) // 2} samples, and is not one finite symbol of FFT_SIZE {size}. "
            "Record with an ofdm_data_num of over half of fft_size."
        )
    prefix = _count(data, "CP_LEN", 0, size)
    burst = slot_samples - sum(_count(data, name, 0, slot_samples) for name in ("PREFIX_LEN", "POSTFIX_LEN"))
    if burst <= 0 or burst % (size + prefix):
        raise InputError(
            f"Between PREFIX_LEN and POSTFIX_LEN a slot has {burst} samples, which is no whole number of symbols "
            f"of {size + prefix}. {_AS_RECORDED}"
        )
    return RepeatedSymbol(parts.view(np.complex128) / np.abs(parts).max(), prefix, burst // (size + prefix))


def _radio_names(data: h5py.Group, radios: int) -> list[str]:
    """The radios' serial numbers if their order is known, and otherwise radio-0, radio-1 and so on.

    Older traces, which lack FULL_MATRIX_MEAS, do not say which serial number is the reference node's.
    """
    serials = texts(data, "BS_SDR_ID")
    sure = "FULL_MATRIX_MEAS" in data.attrs and len(set(serials)) == len(serials) == radios
    return serials if sure and max(map(len, serials)) <= 64 else [f"radio-{index}" for index in range(radios)]


def read_layout(file: h5py.File) -> Layout:
    data = member(file, "Data")
    is_star = _is_star(data)
    slot_name = next((name for name in _SLOT_NAMES if name in data.attrs), _SLOT_NAMES[0])
    slot_samples = _count(data, slot_name, 8, MOST_SLOT_SAMPLES)
    samples = dataset(data, "Pilot_Samples", _MOST_CHUNKS_PER_SLOT)
    if samples.ndim != 5 or samples.shape[4] != 2 * slot_samples or samples.dtype.str[1:] != "i2":
        raise InputError(
            f"Pilot_Samples is {samples.dtype.name} {samples.shape}, not int16 "
            f"[frame, cell, pilot, antenna, 2 x {slot_samples}]. {_AS_RECORDED}"
        )
    _, cells, pilots, columns, _ = samples.shape
    if cells != 1:
        raise InputError(f"It has {cells} cells, and Sounder's internal measurement is for one. Record each by itself.")
    first = _count(data, "ANT_OFFSET", 0, MOST_ANTENNAS, default=0)
    total = _count(data, "ANT_TOTAL", 0, 2**32, default=first + columns)
    check_limit(total, MOST_ANTENNAS, "antennas", "Record parts of the array that overlap.")
    # Columns past the array's antennas belong to clients.
    numbers = np.arange(first, min(first + columns, total))
    if len(numbers) + is_star < 2 or pilots < (2 if is_star else total):
        raise InputError(
            f"It has {counted(pilots, 'pilot')} and {len(numbers)} of {counted(total, 'antenna')}, so no link was "
            "measured both ways. "
            "Record with recorder_thread 1, and give the file as Sounder wrote it."
        )

    channels = _count(data, "BS_CH_PER_RADIO", 1, 2, default=1)
    frame_slots = _count(data, "BS_FRAME_LEN", total, 2**20)
    index, radio, names = np.arange(len(numbers)), numbers // channels, [str(one) for one in numbers]
    if is_star:
        reference = np.full_like(index, len(numbers))
        rows = [Row(0, 0, reference, index), Row(1, 1, index, reference)]
        radio, names, slot = np.append(radio, -(-total // channels)), [*names, "ref"], np.append(numbers, total)
    else:
        rows = [Row(int(sender), 0, index, np.full_like(index, sender - first)) for sender in numbers]
        # Each radio's turn includes guard slots, which take time but are not on the pilot axis.
        slot = frame_slots // total * channels * radio + numbers % channels
    rate_hz = number(data, "RATE", 1e3, 1e11)
    return Layout(
        samples=samples,
        symbol=_symbol(data, slot_samples),
        carrier_hz=number(data, "FREQ", 0, 1e13),
        rate_hz=rate_hz,
        frame_s=frame_slots * slot_samples / rate_hz,
        is_star=is_star,
        rows=rows,
        antenna=names,
        radio=radio,
        radio_names=_radio_names(data, -(-total // channels) + is_star),
        send_s=slot * slot_samples / rate_hz,
        absent=total - len(numbers),
    )
