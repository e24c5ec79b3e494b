"""`testbed.load_recording`: a recording as a data set."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from testbed.core.calibration import Calibration
from testbed.core.errors import InputError
from testbed.core.files import PathLike
from testbed.core.schedule import Span
from testbed.core.soundings import Soundings
from testbed.io.recording.history import read_history
from testbed.io.recording.measured_links import read_soundings
from testbed.io.recording.reader import RecordingReader
from testbed.io.recording.round_index import RoundIndex, Selection
from testbed_drivers.radio import Samples

if TYPE_CHECKING:
    import xarray


class Recording:
    """A run on disk, which may still be growing. Each call reads only what it returns, as the folder is at that moment.

    A `round` is a round's number, or -1 for the newest that has a calibration. `rounds` is a list of those, or a range
    or a slice of numbers, which passes over rounds that have no calibration. By default it is all of them.

    Attributes:
        antenna: The antennas' names, followed by those of any users that took part.
        sample_rate_hz: The rate of `iq`.
    """

    def __init__(self, folder: PathLike) -> None:
        self._reader = RecordingReader(Path(folder))
        self._index = RoundIndex(self._reader)
        self.antenna = self._reader.run_config.antenna
        self.sample_rate_hz = self._reader.run_config.schedule.numerology.sample_rate_hz

    @property
    def rounds(self) -> list[int]:
        """The numbers of the rounds that have a calibration."""
        return self._index.numbers(self._index.select(None)).tolist()

    def calibration(self, round: int = -1) -> Calibration:
        """The calibration that was published for this round."""
        if (stored := self._index.result(self._index.position(round))) is None:
            raise InputError(
                f"The result of round {round} in {self._reader.folder} is damaged. Give another round, or make it "
                "again with `testbed replay`."
            )
        return stored

    def iq(self, round: int = -1) -> Samples:
        """The round's captures [antenna, sample] on one time axis, with zeros where a radio was not capturing."""
        (entry,) = self._index.entries([self._index.position(round, calibrated=False)])
        if (stored := self._reader.round_of(entry)).faults:
            causes = ", ".join(map(str, stored.faults))
            raise InputError(f"The IQ of round {entry.round} cannot be read ({causes}). Give another round.")
        spans = self._reader.run_config.schedule.captures
        whole = Span.around(spans)
        pads = [((0, 0), (span.start - whole.start, whole.stop - span.stop)) for span in spans]
        return np.concatenate([np.pad(np.asarray(one), pad) for one, pad in zip(stored.captures, pads, strict=True)])

    def soundings(self, rounds: Selection = None) -> Soundings:
        """The links that each round measured, on every subcarrier. `estimate` follows the radios' drift in them.

        Tracking rounds are left out. An antenna's links are NaN in a round in which its captures were spoiled, as by
        clipping. With `scheme: pairs`, a round holds each link's newest measurement.
        """
        return read_soundings(self._index, self._index.select(rounds))

    def history(self, rounds: Selection = None) -> "xarray.Dataset":
        """Each antenna's gain, phase, delay and expected error in each round, and each radio's phase and stability.

        `phase_deg`, `gain_db` and `delay_ns` are as published, and so averaged. `own_phase_deg`, `own_gain_db` and
        `own_delay_ns` are from each round alone. It needs the extra `xarray`.
        """
        return read_history(self._index, self._index.select(rounds)).as_dataset()

    def __repr__(self) -> str:
        return f"<Recording: {self._reader.folder}>"


def load_recording(folder: PathLike) -> Recording:
    """Open a folder that `testbed run`, `testbed demo` or an `Array` wrote, or is still writing."""
    return Recording(folder)
