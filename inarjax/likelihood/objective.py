"""What a search asks of the function that it maximises."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood import fast_paths
from inarjax.likelihood.derivatives import Derivatives
from inarjax.models.model import Model
from inarjax.numerics.lanes import Array
from inarjax.numerics.linalg import Vectors
from inarjax.runtime.programs import Program


class Objective(Protocol):
    def __call__(
        self,
        data: Any,
        series: Int[Array, " n"],
        params: Vectors,
        wanted: Bool[Array, " n"],
        to_beat: Float[Array, " n"] | float,
        /,
    ) -> Derivatives:
        """The value, gradient and Hessian in each of n lanes.

        Args:
            data: All the series, in the objective's own layout. A search only passes it on.
            series: Which of them each lane is about. Several may be about the same.
            params: Each lane's parameters, which lie within the model's constraints.
            wanted: The other lanes may come back with any numbers.
            to_beat: A value that is certainly below this may come back as -inf.
        """


@dataclass(frozen=True)
class LogLikelihood(ABC):
    """A model's `Objective`. It runs in NumPy or under a trace, as its arguments do.

    Attributes:
        score_products: Give the sum of the scores' outer products in place of the Hessian.
        most: A bound on the counts, if one is known, which leaves out code for larger ones.
        lanes: In a program, those that are evaluated side by side.
        scale: In a program, how many times a processor's work it takes to fill the device.
    """

    model: Model
    score_products: bool = False
    most: float = np.inf
    lanes: int = 0
    scale: int = 1

    @abstractmethod
    def __call__(
        self,
        data: Any,
        series: Int[Array, " n"],
        params: Vectors,
        wanted: Bool[Array, " n"],
        to_beat: Float[Array, " n"] | float = -np.inf,
    ) -> Derivatives: ...

    def program(self, function: Callable[..., Any], *static: Hashable, donated: int = 0) -> Program:
        """For a function whose only code of a user's is that of this model."""
        fuses = fast_paths.fuses(self.model, self.scale)
        return Program(function, static, donated, fuses, storable=self.model.built_in)
