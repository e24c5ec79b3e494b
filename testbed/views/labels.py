"""Names as a plot's labels: short, drawable, and each different from the others."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache

_LONGEST = 18


def ticks(names: Sequence[str], most: int = 16) -> range:
    """Return the rows that get an axis label: evenly spaced, and at most `most`."""
    return range(0, len(names), -(-len(names) // most))


def _shortened(name: str, differs_at: int | None = None) -> str:
    """Keep the name's start and end, and if `differs_at` is given, the characters around that place."""
    if len(name) <= _LONGEST:
        return name
    if differs_at is None:
        return f"{name[:8]}..{name[-8:]}"
    return f"..{name[max(differs_at - 4, 0) : differs_at + 6]}..{name[-4:]}"


def _first_difference(names: Sequence[str]) -> int:
    return next(
        (n for n, letters in enumerate(zip(*names, strict=False)) if len(set(letters)) > 1), min(map(len, names))
    )


def labels(names: Sequence[str]) -> list[str]:
    """For a browser's plots. Names that are still alike when shortened begin with their number, from #1."""
    plain = ["".join(c if c.isprintable() else "?" for c in name) for name in names]
    alike = defaultdict[str, list[str]](list)
    for name in plain:
        alike[_shortened(name)].append(name)
    at = {short: _first_difference(own) if len(own) > 1 else None for short, own in alike.items()}
    found = [_shortened(name, at[_shortened(name)]) for name in plain]
    counts = Counter(found)
    return [f"#{n} {one}" if counts[one] > 1 or one.startswith("#") else one for n, one in enumerate(found, 1)]


@cache
def _drawable() -> frozenset[int]:
    from matplotlib import font_manager

    return frozenset(font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap())


def picture_labels(names: Sequence[str]) -> list[str]:
    """For matplotlib, whose font lacks many scripts. A name that it cannot draw becomes its number."""
    found = []
    for n, label in enumerate(labels(names)):
        found.append(label if all(ord(c) in _drawable() for c in label) else f"#{n + 1}")
    return found
