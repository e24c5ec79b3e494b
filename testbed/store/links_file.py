"""Reads the links that `testbed check --out` measured, for the lab file that names them."""

import msgspec

from testbed.model.errors import InputError, LabError
from testbed.model.files import read_bytes
from testbed.model.measured_links import MeasuredLinks
from testbed.store.lab_file import LabFile

_REMEDY = "Write it with `testbed check LAB --out FILE`."


def measured_links(lab_file: LabFile) -> MeasuredLinks | None:
    """None if the lab file names none. Raises LabError if they cannot be used."""
    lab, key = lab_file.lab.taking_part(), ("measured_links",)
    if lab.measured_links is None:
        return None
    path = lab_file.document.path.parent / lab.measured_links
    try:
        measured = msgspec.json.decode(read_bytes(path), type=MeasuredLinks)
    except InputError as error:
        raise LabError(key, f"{error} Or write it with `testbed check LAB --out FILE`.") from error
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise LabError(key, f"{path} holds no measured links ({error}). {_REMEDY}") from error
    sizes = {len(measured.snr_db), len(measured.fit_gain_db), *map(len, measured.snr_db + measured.fit_gain_db)}
    if measured.antenna != lab.antenna_names or sizes != {len(measured.antenna)}:
        raise LabError(key, f"{path} was measured on other antennas than this file lists. {_REMEDY}")
    return measured
