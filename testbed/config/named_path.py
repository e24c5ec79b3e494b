"""A path as someone wrote it in a file, perhaps on another system."""

import unicodedata
from contextlib import suppress
from pathlib import Path


def named_path(folder: Path, written: str) -> Path:
    """Resolve a path from `folder`. Unless a file has exactly that name, `\\` separates folders and `~` is home."""
    usual = written.replace("\\", "/")
    with suppress(RuntimeError):  # There is no such user.
        usual = str(Path(usual).expanduser())
    # macOS stores an accent as two characters, and keyboards type one.
    for spelling in (written, usual, *(unicodedata.normalize(form, usual) for form in ("NFC", "NFD"))):
        with suppress(OSError):
            if (folder / spelling).exists():
                return folder / spelling
    return folder / usual
