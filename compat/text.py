"""Names and bounds as text that cannot mislead."""

from math import floor, log10


def escaped(text: str) -> str:
    """One line, with control characters written as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def upwards(bound: float, digits: int = 4) -> str:
    """A bound in a few digits, rounded so that it is still one."""
    text = f"{bound:.{digits}g}"
    if bound > 0 and float(text) < bound:
        return f"{float(text) + 10.0 ** (floor(log10(bound)) + 1 - digits):.{digits}g}"
    return text
