"""Makes user-supplied text safe to display."""


def printable(text: str) -> str:
    """Return `text` with control characters escaped, so that a name cannot send commands to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
