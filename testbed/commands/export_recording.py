"""`testbed export` of a recording: its soundings, its history, or its SigMF metadata again."""

from pathlib import Path
from typing import Any

from testbed.commands.files import Written, check_output
from testbed.commands.round_range import round_range
from testbed.core.errors import InputError
from testbed.core.extras import require_extra
from testbed.core.words import counted
from testbed.io import output
from testbed.io.recording import layout
from testbed.io.recording.history import read_history
from testbed.io.recording.history_files import WRITERS
from testbed.io.recording.measured_links import read_soundings
from testbed.io.recording.reader import RecordingReader
from testbed.io.recording.round_index import RoundIndex
from testbed.io.recording.sigmf_files import COLLECTION, SigmfFiles


def export_recording(
    folder: Path, soundings: Path | None, history: Path | None, sigmf: bool, rounds: str | None, force: bool
) -> Written:
    index = RoundIndex(reader := RecordingReader(folder))
    _check_outputs(soundings, history, force)
    if not len(positions := index.select(round_range(rounds))) and (soundings or history):
        raise InputError(f"There is no round to export. {index.extent()}")
    facts: dict[str, Any] = {"rounds": len(positions)}
    written: list[tuple[Path, str]] = []
    if sigmf:
        # The lock keeps this away from a run that is still going, which writes the metadata itself at its end.
        with output.claimed(folder.parent if folder.name.startswith("settings-") else folder, "", force=True):
            SigmfFiles(folder, reader.run_config).describe(reader.entries)
        facts["sigmf"] = str(collection := folder / layout.IQ / COLLECTION)
        written.append((collection, "the SigMF metadata of every round"))
    if soundings is not None:
        (measured := read_soundings(index, positions)).save(soundings)
        facts["soundings"] = str(soundings)
        written.append((soundings, f"the links of {counted(len(measured.h), 'round')}"))
    if history is not None:
        WRITERS[history.suffix.lower()](read_history(index, positions), history)
        facts["history"] = str(history)
        written.append((history, f"the history of {counted(len(positions), 'round')}"))
    (first, what), *others = written
    advice = " ".join([f"It has {what}.", *(f"{path} has {content}." for path, content in others)])
    return Written(first, facts, reader.findings(), advice)


def _check_outputs(soundings: Path | None, history: Path | None, force: bool) -> None:
    """Before any work, so that a refusal leaves no half of an export behind."""
    if soundings is not None and soundings.suffix.lower() != ".npz":
        raise InputError(f"Soundings are written as .npz, and {soundings} has another ending. Give a name like S.npz.")
    if history is not None and history.suffix.lower() not in WRITERS:
        raise InputError(f"The ending of {history} does not name a format. Give one of: {', '.join(WRITERS)}.")
    if history is not None and history.suffix.lower() == ".nc":
        require_extra("xarray", "A netCDF file")
    for path in filter(None, (soundings, history)):
        check_output(path, force)
