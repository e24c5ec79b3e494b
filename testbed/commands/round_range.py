"""The option `--rounds FIRST..LAST` of the commands that read a recording."""

import re

from testbed.core.errors import InputError

_NO_END = 2**62


def round_range(text: str | None, takes_step: bool = True) -> range | None:
    """The rounds of FIRST..LAST or FIRST..LAST:STEP. Both ends count, and either may be left out."""
    if text is None:
        return None
    found = re.fullmatch(r"(\d{1,15})?\.\.(\d{1,15})?(?::0*([1-9]\d{0,14}))?", text.replace(" ", ""))
    if found is None or (found[3] and not takes_step):
        every_tenth = ", or 100..199:10 for every tenth" * takes_step
        raise InputError(
            f"--rounds {text} is not a range of rounds. Give one like 100..199, 100.. or ..199{every_tenth}."
        )
    if not (wanted := range(int(found[1] or 0), int(found[2] or _NO_END) + 1, int(found[3] or 1))):
        raise InputError(f"--rounds {text} ends before it begins. Give the first round, and then the last.")
    return wanted
