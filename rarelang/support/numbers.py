"""Numbers in messages."""


def format_number(value: float) -> str:
    """A number to six significant digits, with a short exponent."""
    return f"{value + 0.0:.6g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
