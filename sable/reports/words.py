"""Counts, shares and times as people read them."""

import datetime
from collections.abc import Sequence

import numpy as np


def printable(text: str) -> str:
    """With a "?" for each control character. A label from a file must not steer the terminal."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else "?" for character in text)


def counted(count: int, one: str, several: str = "") -> str:
    """Such as "1 bus" or "1,200 buses". The plural is needed only if it does not just add an s."""
    noun = one if count == 1 else several or one + "s"
    return f"{count:,} {noun}"


def percent(fraction: float) -> str:
    return "<0.1 %" if 0 < fraction < 0.0005 else f"{100 * fraction:.1f} %"


def hours(value: float) -> str:
    digits = f"{value:,.2f}".rstrip("0").rstrip(".") if value >= 0.1 else f"{value:.2g}"
    return f"{digits} h"


def time_text(time: np.datetime64 | datetime.datetime) -> str | None:
    """To the minute, unless it has seconds. NaT gives None."""
    moment = np.asarray(time, "datetime64[ms]")
    if np.isnat(moment):
        return None
    return str(moment).replace("T", " ").removesuffix(".000").removesuffix(":00")


def listed(parts: Sequence[str], conjunction: str = "and") -> str:
    """Such as "a, b and c"."""
    return f" {conjunction} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def sentence(text: str) -> str:
    """With a capital and a full stop."""
    return f"{text[:1].upper()}{text[1:]}."
