"""The journal that lets an experiment resume: one line of JSON, with a checksum, for each finished task."""

import json
import zlib
from collections.abc import Callable
from pathlib import Path

from testbed.core.files import replacing
from testbed.core.words import counted
from testbed.experiments.task import Result


def line_of(key: str, result: Result) -> bytes:
    entry = {"task": key, "result": result}
    return json.dumps(entry | {"crc32": zlib.crc32(json.dumps(entry).encode())}).encode() + b"\n"


def read(journal: Path, tell: Callable[[str], None]) -> dict[str, Result]:
    """Return the journal's results by task key, and remove damaged or truncated lines from the file."""
    known, whole, damaged = {}, [], 0
    for line in journal.read_bytes().splitlines(keepends=True) if journal.exists() else ():
        try:
            entry = json.loads(line)
            intact = line == line_of(entry["task"], entry["result"])
        except (ValueError, LookupError, TypeError):
            intact = False
        if intact:
            known[entry["task"]] = entry["result"]
            whole.append(line)
        damaged += not intact
    if damaged:
        tell(f"{journal} had {counted(damaged, 'damaged line')}. The affected trials will run again.")
        with replacing(journal) as file:
            file.writelines(whole)
    return known
