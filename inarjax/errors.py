"""What inarjax raises and warns with, and the checks on simple arguments."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message names the cause and the place."""


class InputWarning(UserWarning):
    """The data were read, but in a way that the caller should know about."""


class FitWarning(UserWarning):
    """Some series of a batch have a status other than `ok`."""


def one_of(value: Any, name: str, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} = {int(value):,} is above the limit of {most:,}")
    return int(value)


def proportion(value: Any, name: str) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{name} must be between 0 and 1, such as 0.95 or 0.05, not {value!r}")
    return float(value)
