"""Times and names as they are shown."""

import re

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def duration(seconds: float) -> str:
    """
    >>> duration(4.26), duration(75), duration(7500), duration(200_000)
    ('4.3 s', '1 min 15 s', '2 h 5 min', '2 days 7 h')
    """
    minutes, rest = divmod(round(seconds), 60)
    if (hours := minutes // 60) >= 48:
        return f"{hours // 24} days {hours % 24} h"
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.1f} s"


def time_left(elapsed: float, done: int, total: int | None) -> str:
    """From the mean pace: blocks finish in bursts, so a recent pace would swing."""
    if not total or not 0 < done < total:
        return ""
    return f"about {duration(elapsed * (total - done) / done)} left"


def printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def title(stage: str) -> str:
    return printable(stage[:1].upper() + stage[1:])
