"""`testbed export` of a recording: its soundings, its history, or its SigMF metadata again."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from testbed.commands.files import Written, check_output
from testbed.commands.round_range import round_range
from testbed.core.errors import InputError
from testbed.core.extras import require_extra
from testbed.core.files import replacing
from testbed.core.words import counted
from testbed.io import output
from testbed.io.recording import layout
from testbed.io.recording.history import read_history
from testbed.io.recording.history_files import WRITERS
from testbed.io.recording.measured_links import read_soundings
from testbed.io.recording.reader import RecordingReader
from testbed.io.recording.round_index import RoundIndex
from testbed.io.recording.sigmf_files import COLLECTION, SigmfFiles
from testbed.io.recording.writer import new_entry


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
            entries = _unpacked(reader, round_range(rounds, False)) if reader.is_compact else None
            SigmfFiles(folder, reader.run_config).describe(reader.entries if entries is None else entries.__iter__)
        facts["sigmf"] = str(collection := folder / layout.IQ / COLLECTION)
        written.append((collection, "the IQ as SigMF" if reader.is_compact else "the SigMF metadata of every round"))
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


def _unpacked(reader: RecordingReader, wanted: range | None) -> list[layout.Entry]:
    """Write a compact recording's IQ into `iq/`, as a plain one has it. Returns the entries that describe it there."""
    reader.require_iq()
    entries: list[layout.Entry] = []
    with ExitStack() as stack:
        radios = range(len(reader.run_config.settings))
        files = [stack.enter_context(replacing(layout.iq_path(reader.folder, radio))) for radio in radios]
        for round_ in reader.rounds(within=wanted):
            for file, capture in zip(files, round_.captures, strict=False):
                file.write(capture[:].T.astype(layout.SAMPLE).tobytes())
            if round_.captures:
                entries.append(new_entry(layout.Entry, round_, None, record=len(entries)))
    return entries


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
