"""A named parameter and its range."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

# One parameter of many series: a NumPy array on the host, a JAX array inside a kernel.
Values = Any


@dataclass(frozen=True)
class Parameter:
    """A parameter and its range, which leaves out both ends unless `includes_lower` is set."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    includes_lower: bool = False

    def __str__(self) -> str:
        return f"{'[' if self.includes_lower else '('}{self.lower:g}, {self.upper:g})"

    def contains(self, value: Values) -> Values:
        """Whether the value, or each of an array of them, is in the range."""
        above = value >= self.lower if self.includes_lower else value > self.lower
        return above & (value < self.upper)

    @property
    def typical(self) -> float:
        """A value inside the range, near its lower end."""
        if math.isinf(self.lower):
            return min(0.0, self.upper - 1)
        return self.lower + min(self.upper - self.lower, 1) / 4


class Component:
    """A family or a thinning. Programs are keyed by these, so equal settings compare equal."""

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), *sorted(vars(self).items())))

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"
