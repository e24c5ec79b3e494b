"""Users' text, made safe to show."""


def printable(text: str) -> str:
    """With control characters written out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
