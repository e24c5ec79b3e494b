"""Reads the links that `testbed check --out` measured, for the lab file that names them."""

import unicodedata

import msgspec

from testbed.config.lab_file import LabFile
from testbed.core.errors import InputError, LabError
from testbed.core.measured_links import MeasuredLinks
from testbed.core.text_file import decode, read_at_most

_REMEDY = "Write it with `testbed check LAB --out FILE`."
# Room for both matrices at full precision, indented and saved as UTF-16.
_BYTES_PER_LINK, _SPARE_BYTES = 160, 2**20


def measured_links(lab_file: LabFile) -> MeasuredLinks | None:
    """Read the file of `measured_links`, or return None if the lab has none. Raises LabError if it is unusable."""
    lab, key = lab_file.lab.taking_part(), ("measured_links",)
    if lab.measured_links is None:
        return None
    path = lab_file.path_of(lab.measured_links)
    antennas = len(lab.antenna_names)
    try:
        raw = read_at_most(path, _SPARE_BYTES + _BYTES_PER_LINK * antennas**2, f"the links of {antennas} antennas")
        measured = msgspec.json.decode(decode(raw, path), type=MeasuredLinks)
    except InputError as error:
        raise LabError(key, f"{error} Or write it with `testbed check LAB --out FILE`.") from error
    except (msgspec.DecodeError, RecursionError) as error:
        raise LabError(key, f"{path} holds no measured links ({error}). {_REMEDY}") from error
    sizes = {len(measured.snr_db), len(measured.fit_gain_db), *map(len, measured.snr_db + measured.fit_gain_db)}
    names = tuple(unicodedata.normalize("NFC", name) for name in measured.antenna)
    if names != lab.antenna_names or sizes != {len(measured.antenna)}:
        raise LabError(key, f"{path} was measured on other antennas than this file lists. {_REMEDY}")
    return measured
