"""A recording's history: each antenna's gain, phase and delay in each round, and each radio's phase and stability."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from testbed.calibrate.pipeline import Pipeline
from testbed.core.arrays import Index, Mask
from testbed.core.extras import require_extra
from testbed.core.run_config import DEFAULT_ESTIMATOR
from testbed.io.recording import layout
from testbed.io.recording.figures_table import Rows, new_row, row_type, stored_rows
from testbed.io.recording.round_index import VERDICTS, RoundIndex
from testbed.tracking.allan import allan_deviation
from testbed.tracking.tracker import own_figures_of

if TYPE_CHECKING:
    import xarray

MOST_BYTES = 2**31
_PER_ANTENNA, _PER_RADIO = ("round", "antenna"), ("round", "radio")
_FIGURES = (("gain_db", "dB"), ("phase_deg", "degree"), ("delay_ns", "ns"))
# A receiver confirms a frequency offset within this many rounds, so they are replayed before those that are wanted.
LEAD_IN_ROUNDS = 4


class Variable(NamedTuple):
    axes: tuple[str, ...]
    values: NDArray[Any]
    unit: str = ""


@dataclass(frozen=True)
class History:
    """`variables` are described in `docs/recordings.md`. `facts` are the numbers and words that hold for all rounds."""

    variables: dict[str, Variable]
    facts: dict[str, Any]

    def as_dataset(self) -> "xarray.Dataset":
        require_extra("xarray", "The history as an xarray.Dataset or a netCDF file")
        import xarray

        labelled = {
            name: (axes, values, {"units": unit} if unit else {})
            for name, (axes, values, unit) in self.variables.items()
        }
        return xarray.Dataset(labelled, attrs=self.facts).set_coords(["time_s", "antenna_radio"])


def read_history(index: RoundIndex, positions: Index, with_own: bool = True) -> History:
    """The history of the rounds at `positions`. Without `with_own`, own estimates that are not stored stay NaN."""
    run_config = index.reader.run_config
    schedule, carrier_hz = run_config.schedule, run_config.settings[0].carrier_hz
    rows = _rows(index, positions, with_own)
    names = np.array(run_config.antenna[: schedule.antennas])
    radios = np.array([one.name for one in run_config.settings[: rows["radio_phase_rad"].shape[1]]])
    phase_rad, since_s = rows["radio_phase_rad"], rows["radio_since_s"]
    tau_s, deviation = allan_deviation(schedule, carrier_hz, index.start_samples(positions), phase_rad, since_s)
    variables = {
        "round": Variable(("round",), rows["round"]),
        "antenna": Variable(("antenna",), names),
        "radio": Variable(("radio",), radios),
        "tau_s": Variable(("tau_s",), tau_s, "s"),
        "antenna_radio": Variable(("antenna",), radios[list(schedule.antenna_radio[: len(names)])]),
        "time_s": Variable(("round",), rows["time_s"], "s"),
        "verdict": Variable(("round",), np.array(["", *VERDICTS[1:]])[index.verdicts(positions)]),
        "reference": Variable(("round",), np.append(names, "")[rows["reference"]]),
    }
    for prefix, field in (("", "published"), ("own_", "own")):
        for row, (name, unit) in enumerate(_FIGURES):
            variables[prefix + name] = Variable(_PER_ANTENNA, rows[field][:, row], unit)
    variables["phase_error_deg"] = Variable(_PER_ANTENNA, rows["phase_error_deg"], "degree")
    variables["radio_phase_deg"] = Variable(_PER_RADIO, np.degrees(phase_rad), "degree")
    variables["allan_deviation"] = Variable(("tau_s", "radio"), deviation)
    facts = {
        "convention": "t/r",
        "carrier_hz": carrier_hz,
        "epoch_unix_s": run_config.epoch_unix_s,
        "average_rounds": run_config.method.average_rounds,
    }
    return History(variables, facts)


def _rows(index: RoundIndex, positions: Index, with_own: bool) -> Rows:
    """The rows of `figures.bin`. Those that it lacks are computed from the results and the IQ."""
    reader, numbers = index.reader, index.numbers(positions)
    kind = row_type(reader.run_config.schedule)
    index.refuse_too_large(positions, kind.itemsize, MOST_BYTES, "history")
    rows, missing = np.zeros(len(numbers), kind), np.ones(len(numbers), dtype=bool)
    parts = [layout.part_path(reader.folder, key) for key in reader.part_keys() if len(numbers)]
    for block in (block for part in parts for block in stored_rows(part, kind)):
        place = np.minimum(np.searchsorted(numbers, block["round"]), len(numbers) - 1)
        wanted = numbers[place] == block["round"]
        rows[place[wanted]], missing[place[wanted]] = block[wanted], False
    for at in np.flatnonzero(missing):
        rows[at] = new_row(kind, numbers[at], index.result(positions[at]), None)[0]
    if with_own and missing.any() and reader.has_iq and not reader.run_config.schedule.users:
        _estimate_again(index, positions, missing, rows)
    return rows


def _estimate_again(index: RoundIndex, positions: Index, missing: Mask, rows: Rows) -> None:
    """Fill in the own estimates of the `missing` rows, by a replay. They do not depend on the run's estimator."""
    run_config, schedule = index.reader.run_config, index.reader.run_config.schedule
    method = msgspec.structs.replace(run_config.method, estimator=DEFAULT_ESTIMATOR, smooth="none")
    pipeline = Pipeline(msgspec.structs.replace(run_config, method=method))
    row_of = dict(zip(positions[missing].tolist(), np.flatnonzero(missing).tolist(), strict=True))
    replayed = with_lead_in(positions[missing], max(LEAD_IN_ROUNDS * schedule.full_every, schedule.cycle_rounds))
    for position, entry in zip(replayed, index.entries(replayed), strict=True):
        if not entry.faults and not (round_ := index.reader.round_of(entry)).faults:
            estimate = pipeline.begin(round_)
            if (at := row_of.get(position)) is not None and estimate is not None:
                own = own_figures_of(estimate, schedule.antennas)
                if (reference := rows["reference"][at]) not in (-1, estimate.calibration.reference):
                    own -= own[:, [reference]]
                    own[1] = (own[1] + 180) % 360 - 180
                rows["own"][at] = own


def with_lead_in(positions: Index, rounds: int) -> list[int]:
    """The `positions`, and this many before each."""
    starts = np.maximum(positions - rounds, np.append(0, positions[:-1] + 1))
    return [
        one for start, last in zip(starts.tolist(), positions.tolist(), strict=True) for one in range(start, last + 1)
    ]
