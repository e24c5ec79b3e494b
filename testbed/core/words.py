"""Numbers with their nouns and units, for messages."""


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 user" and "2 users"."""
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def duration(seconds: float) -> str:
    """To three significant figures in the unit that suits, and never with an exponent: "143 us", "5.7 ms", "590 s"."""
    rounded = float(f"{seconds:.3g}")
    scale, unit = next(
        (pair for pair in ((1, "s"), (1e3, "ms"), (1e6, "us")) if abs(rounded) * pair[0] >= 1), (1e9, "ns")
    )
    return f"{round(rounded * scale, 3):,.15g} {unit if rounded else 's'}"
