"""Strict readers of replies. Each raises GarbledError rather than guess."""

import re
from collections.abc import Callable

from labctl_drivers.transports.link import GarbledError

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d{1,3})?"


def matching(pattern: str) -> Callable[[str], str]:
    """A reader of replies of this form, which gives the first group if there is one."""

    def read(reply: str) -> str:
        match = re.fullmatch(pattern, reply, re.IGNORECASE | re.ASCII | re.DOTALL)
        if match is None:
            raise GarbledError(reply)
        return match[1 if match.re.groups else 0]

    return read


def number(reply: str) -> float:
    return float(matching(NUMBER)(reply))


def integer(reply: str) -> int:
    return int(matching(r"[+-]?\d{1,18}")(reply))


def flag(reply: str) -> bool:
    return matching(r"\+?([01]|ON|OFF)")(reply).upper() in {"1", "ON"}


def word(reply: str) -> str:
    return matching(r"[A-Z][A-Z0-9]*")(reply).upper()


def printable(reply: str) -> str:
    return matching(r"[ -~\t]*")(reply)
