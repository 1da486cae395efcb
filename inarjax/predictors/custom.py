"""`Predictor`: a recursion of one's own, which gives each period's parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from jax import Array
from jaxtyping import Float

from inarjax.errors import InputError
from inarjax.families.parameter import Component, Parameter, Values

Coefficients = Float[Array, " coefficients"]
State = Any  # a tree of arrays, whose shapes do not change


class Period(dict[str, Array]):
    """One period's parameters by name, such as "alpha" and "mu", as its covariates give them.

    Attributes:
        exog: The covariates, in the order of the betas.
        exposure: 1 if there is none.
        first: The name of the family's first parameter.
    """

    def __init__(
        self, values: Mapping[str, Array], exog: Array, exposure: Array, first: str
    ) -> None:
        super().__init__(values)
        self.exog = exog
        self.exposure = exposure
        self.first = first


class Predictor(Component):
    """Gives each period's parameters from the covariates and the past. Subclass it for your own.

    Write `predict`; and to look at earlier counts, `initial` and `update` too. They are functions
    in `jax.numpy` of one period of one series, and everything else follows from them by autodiff.
    A period without a count leaves the state as it is.

    Attributes:
        name: The name in results.
        parameters: The names and ranges of its coefficients, which are estimated with the rest.
        gives: The parameters of the thinning or the family that `predict` gives outright. They are
            not estimated, and are not in the `period` that it gets.
    """

    name: str
    parameters: tuple[Parameter, ...] = ()
    gives: tuple[str, ...] = ()

    _in_logs = False  # the family's first parameter is an intercept even with no covariate
    _follows_counts = False  # it takes the family's first parameter for a mean
    _order = 0  # the degrees of freedom that it takes from a test of the residuals' correlation

    def initial(self, coefficients: Coefficients, period: Period, count: Array) -> State:
        """The state before a series' first period, which has this count."""
        return ()

    def predict(
        self, coefficients: Coefficients, state: State, period: Period
    ) -> Mapping[str, Array]:
        """The parameters that it changes in this period, by name. Each must be in its range."""
        raise NotImplementedError

    def update(
        self, coefficients: Coefficients, state: State, period: Period, count: Array
    ) -> State:
        """The state after this count. Here `period` has the values that `predict` gave."""
        return state

    def start(self, mean: Values, variance: Values) -> Sequence[Values]:
        """Coefficients to start a search from, given arrays of the series' means and variances."""
        return [each.typical for each in self.parameters]

    @property
    def _remembers(self) -> bool:
        return type(self).update is not Predictor.update

    def _persistence(self, coefficients: Values) -> Values:
        """The share of a disturbance that lasts a period longer, where that is known."""
        return 0.0

    def _starts(self, first: Values, mean: Values, variance: Values) -> list[Sequence[Values]]:
        """Each begins with the family's first parameter, for which the moments give `first`."""
        return [[first, *self.start(mean, variance)]]


def as_predictor(predictor: Any) -> Predictor | None:
    """The one that a class or an instance stands for."""
    if isinstance(predictor, type) and issubclass(predictor, Predictor):
        predictor = predictor()
    if predictor is None:
        return None
    if not isinstance(predictor, Predictor):
        raise InputError(
            f"predictor must be an inarjax.Predictor such as Ingarch(), not {predictor!r}"
        )
    kind, parameters = type(predictor).__name__, predictor.parameters
    if not isinstance(getattr(predictor, "name", None), str):
        raise InputError(f"{kind} must set `name` to a string")
    if not (isinstance(parameters, tuple) and all(isinstance(p, Parameter) for p in parameters)):
        raise InputError(f"{kind} must set `parameters` to a tuple of inarjax.Parameter")
    if not isinstance(predictor.gives, tuple):
        raise InputError(f"{kind} must set `gives` to a tuple of names")
    if type(predictor).predict is Predictor.predict:
        raise InputError(f"{kind} must define predict(coefficients, state, period)")
    try:
        hash(predictor)
    except TypeError:
        raise InputError(f"{kind}'s attributes must be numbers, text or tuples of them") from None
    return deepcopy(predictor)  # a later change to its attributes must not reach a fit
