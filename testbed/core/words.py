"""Numbers with their nouns and units, for messages."""


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 user" and "2 users"."""
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def duration(seconds: float) -> str:
    """To three significant figures in the unit that suits, and never with an exponent: "143 us", "5.7 ms", "590 s"."""
    near = float(f"{seconds:.3g}")
    scale, unit = next((pair for pair in ((1, "s"), (1e3, "ms"), (1e6, "us")) if abs(near) * pair[0] >= 1), (1e9, "ns"))
    return f"{round(near * scale, 3):,.15g} {unit if near else 's'}"


def long_duration(seconds: float) -> str:
    """To two significant figures, from seconds to days: "45 s", "7.1 h", "12 days"."""
    scale, unit = next((one for one in ((86400, "days"), (3600, "h"), (60, "min")) if seconds >= 2 * one[0]), (1, "s"))
    return f"{rounded(seconds / scale)} {unit}"


def rounded(value: float) -> str:
    """To two significant figures: "0.012", "1,400,000"."""
    return f"{float(f'{value:.2g}'):,.15g}"
