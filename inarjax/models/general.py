"""A model in which any parameter may change from period to period.

Each period's parameters come from three steps:

    1. A linear predictor for each that has one: link(parameter[t]) = intercept + beta . z[t].
       That of the family's first parameter also has the log of the exposure.
    2. A moving level, if there is one, adds to that first parameter.
    3. A `Predictor`, if there is one, changes what it likes.

The level and the predictor keep a state, which each count updates. `local` and `updated` are all
that the likelihood, simulations and forecasts need to know. They are for one series, in JAX.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from inarjax.errors import InputError
from inarjax.families import Family
from inarjax.families.linked import INTERCEPT
from inarjax.families.parameter import Parameter, Values
from inarjax.models.links import inverse_link
from inarjax.models.model import Model
from inarjax.predictors import Constant, Ingarch, Level, Predictor
from inarjax.predictors.custom import Period
from inarjax.predictors.level_sums import LOG_FACTOR_RANGE, factors_of

Params = Float[Array, " k"]
Local = Float[Array, " local"]  # a period's parameters, as `period_model` takes them
Covariates = Float[Array, " covariates"]
Vary = tuple[tuple[str, tuple[str, ...]], ...]

MA = Parameter("ma", 0, 1, includes_lower=True)


class State(NamedTuple):
    """What is remembered of the earlier counts.

    Attributes:
        started: Whether there was any.
        levels: N and D of each moving level.
        own: The predictor's.
    """

    started: Bool[Array, ""]
    levels: Float[Array, "2 levels"]
    own: Any


class Linear(NamedTuple):
    """A parameter's linear predictor, by the names of its coefficients."""

    intercept: str
    betas: dict[str, int]  # with the place of each one's covariate


@dataclass(frozen=True)
class GeneralModel(Model):
    """Its parameters are a period's, then the levels', the predictor's, and all the betas.

    Among a period's, an intercept stands for each that has a linear predictor, and those that the
    predictor gives are left out. So with neither `vary` nor `recursion` they are a `Model`'s.

    Attributes:
        vary: Parameters, each with the covariates that act on it. By default all of them act on
            the family's first, and none on another.
        recursion: The user's predictor. `predictor` says which covariates and levels there are.
        waits: The model is INARMA(1, 1), with the parameter `MA` after alpha.
    """

    vary: Vary = ()
    recursion: Predictor | None = None
    waits: bool = False

    general = True

    @classmethod
    def of(cls, model: Model) -> GeneralModel:
        """The same model, with the same parameters."""
        if isinstance(model, GeneralModel):
            return model
        return cls(**{each.name: getattr(model, each.name) for each in fields(Model)})

    @cached_property
    def law(self) -> Family:
        return self.family

    @cached_property
    def period_model(self) -> Model:
        """One period under its own parameters. Without lags, it has lag 1 with alpha = 0."""
        parts = self.family, self.lags or (1,), Constant(), self.thinning
        return Model(*parts, self.pauses, self.skips, self.stationary)

    @cached_property
    def natural(self) -> tuple[Parameter, ...]:
        """A period's parameters."""
        return self.period_model.parameters[not self.lags :]

    @property
    def first(self) -> str:
        return self.family.parameters[0].name

    @cached_property
    def linear(self) -> dict[str, Linear]:
        terms = dict(self.vary)
        if self.predictor.varies:
            terms = {self.first: self.covariates} | terms
        result = {}
        for name in filter({each.name for each in self.estimated}.__contains__, terms):
            prefix = "" if name == self.first else f"{name}_"
            betas = {f"{prefix}beta_{term}": self.covariates.index(term) for term in terms[name]}
            result[name] = Linear(prefix + INTERCEPT, betas)
        return result

    @cached_property
    def estimated(self) -> tuple[Parameter, ...]:
        """Those of a period's parameters that the predictor does not give outright, and `MA`."""
        gives = self.recursion.gives if self.recursion else ()
        own = [each for each in self.natural if each.name not in gives]
        return (*own[:1], *[MA] * self.ma, *own[1:])

    @cached_property
    def _of_levels(self) -> tuple[Parameter, ...]:
        return self.predictor.parameters[: 2 * self.predictor.levels]

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        own = (
            Parameter(self.linear[each.name].intercept) if each.name in self.linear else each
            for each in self.estimated
        )
        betas = (Parameter(name) for each in self.linear.values() for name in each.betas)
        coefficients = self.recursion.parameters if self.recursion else ()
        return (*own, *self._of_levels, *coefficients, *betas)

    @property
    def remembers(self) -> bool:
        """Whether earlier counts move a period's parameters."""
        return bool(self.predictor.levels or (self.recursion and self.recursion._remembers))

    @property
    def required(self) -> tuple[int, ...]:
        after_a_count = [1] if self.recursion and self.recursion._remembers else []
        return tuple(sorted({*self.lags, *after_a_count}))

    @property
    def ma(self) -> bool:
        return self.waits

    @property
    def filterable(self) -> bool:
        return self.lags in ((), (1,)) and not self.remembers

    @property
    def thinning_varies(self) -> bool:
        own = (each.name for each in self.natural[: -len(self.family.parameters)])
        return self.recursion is not None or any(name in self.linear for name in own)

    @property
    def plain(self) -> bool:
        return False

    @property
    def built_in(self) -> bool:
        return super().built_in and type(self.recursion) in (type(None), Ingarch)

    @property
    def intercept(self) -> int:
        return sum(each not in self.family.parameters for each in self.estimated)

    def split(self, params: Values) -> tuple[Values, Values, Values]:
        first, last = self.intercept, len(self.estimated)
        return params[:first], params[first:last], params[last:]

    def alphas(self, params: Values) -> Values:
        """Those that are parameters of the model, and not only of a period."""
        names = (each.name for each in self.natural[: len(self.lags)])
        places = [self.names.index(name) for name in names if name in self.names]
        if isinstance(params, Sequence):
            return tuple(params[place] for place in places)
        return params[np.array(places, int)]

    def _coefficients(self, params: Values) -> tuple[Values, Values]:
        """The levels', and the predictor's."""
        rest, levels = self.split(params)[2], len(self._of_levels)
        own = len(self.recursion.parameters) if self.recursion else 0
        return rest[:levels], rest[levels : levels + own]

    def persistence(self, params: Float[np.ndarray, "k n"]) -> tuple[str, Float[np.ndarray, " n"]]:
        name, total = super().persistence(params)
        if self.recursion is None or not self.recursion._order:
            return name, total
        return "the persistence", total + self.recursion._persistence(self._coefficients(params)[1])

    def _effects(self, params: Params, name: str, z: Covariates) -> Array:
        """beta . z, in this parameter's linear predictor."""
        betas = self.linear[name].betas
        places = np.array([self.names.index(beta) for beta in betas], int)
        return (params[places] * z[np.array(list(betas.values()), int)]).sum()

    def _period(self, params: Params, levels: Array, z: Covariates, offset: Array) -> Period:
        """After the first two steps."""
        values = {}
        for place, parameter in enumerate(self.estimated):
            value = params[place]
            if parameter.name in self.linear:
                eta = value + self._effects(params, parameter.name, z)
                eta += offset if parameter.name == self.first else 0
                if parameter.name == self.first and isinstance(self.predictor, Level):
                    eta += self.predictor.shift_after(value, self._coefficients(params)[0], levels)
                value = inverse_link(parameter, eta)
            values[parameter.name] = value
        return Period(values, z, factors_of(offset), self.first)

    def _predicted(self, params: Params, state: State, z: Covariates, offset: Array) -> Period:
        period = self._period(params, state.levels, z, offset)
        if self.recursion is None:
            return period
        changes = self.recursion.predict(self._coefficients(params)[1], state.own, period)
        self._check_changes(changes)
        period.update({name: jnp.asarray(value, float) for name, value in changes.items()})
        return period

    def _check_changes(self, changes: Any) -> None:
        assert self.recursion is not None
        kind, names = type(self.recursion).__name__, [each.name for each in self.natural]
        if not isinstance(changes, dict) or not set(self.recursion.gives) <= set(changes) <= set(
            names
        ):
            gives = f", with {', '.join(self.recursion.gives)}" if self.recursion.gives else ""
            raise InputError(
                f"{kind}.predict must return a dict of some of {', '.join(names)}{gives}"
            )
        for name, value in changes.items():
            if jnp.ndim(value):
                raise InputError(f"{kind}.predict must give one number for {name}, not an array")

    def _initial(self, params: Params, z: Covariates, offset: Array, count: Array) -> State:
        levels, own = jnp.zeros((2, self.predictor.levels)), ()
        if self.recursion is not None:
            period = self._period(params, levels, z, offset)
            own = self.recursion.initial(self._coefficients(params)[1], period, count)
        return State(jnp.asarray(False), levels, _as_floats(own))

    def blank_state(self, params: Params) -> State:
        """Before any count. Only the shapes of the predictor's part matter."""
        zero = jnp.zeros(())
        return self._initial(params, jnp.zeros(len(self.covariates)), zero, zero)

    def local(self, params: Params, state: State, z: Covariates, offset: Array) -> Local:
        period = self._predicted(params, state, z, offset)
        values = [period[each.name] for each in self.natural]
        if self.predictor.levels:  # they give the law's mean
            at = -len(self.family.parameters)
            values[at:] = self.family._at_mean(*values[at:])
        return jnp.stack([*[jnp.zeros(())] * (not self.lags), *values])

    def updated(
        self, params: Params, state: State, z: Covariates, offset: Array, count: Array
    ) -> State:
        """After a period. If its count is NaN, or it has no exposure, nothing changes."""
        if not self.remembers:
            return state
        seen = (count == count) & (offset > -LOG_FACTOR_RANGE)
        count, offset = jnp.where(seen, count, 0), jnp.where(seen, offset, 0)
        _, levels, own = earlier = _either(
            state.started, state, self._initial(params, z, offset, count)
        )
        of_levels, coefficients = self._coefficients(params)
        if self.recursion is not None:
            period = self._predicted(params, earlier, z, offset)
            own = _as_floats(self.recursion.update(coefficients, own, period, count))
        if isinstance(self.predictor, Level):
            factor = factors_of(self._effects(params, self.first, z) + offset)
            levels = self.predictor.after(of_levels, levels, count, factor)
        return _either(seen, State(seen, levels, own), state)

    def filtered(
        self,
        params: Params,
        counts: Float[Array, " time"],
        covariates: Float[Array, "time covariates"],
        offset: Float[Array, " time"],
    ) -> tuple[State, Float[Array, "time local"]]:
        """The state after these periods, and the parameters of each.

        One that lacks a covariate or the offset counts as having no count, and has them as 0.
        """
        known = ~jnp.isnan(offset + covariates.sum(1))
        inputs = jnp.where(known[:, None], covariates, 0), jnp.where(known, offset, 0)
        state = self.blank_state(params)
        if not self.remembers:
            return state, jax.vmap(lambda *period: self.local(params, state, *period))(*inputs)

        def step(state: State, period: tuple[Array, Array, Array]) -> tuple[State, Local]:
            return self.updated(params, state, *period), self.local(params, state, *period[:2])

        return lax.scan(step, state, (*inputs, jnp.where(known, counts, np.nan)))

    def allows(self, local: Float[Values, "local *batch"]) -> Bool[Values, "*batch"]:
        """Whether these are a period's parameters. A link may round to the end of a range."""
        pairs = zip(self.period_model.parameters, local, strict=True)
        inside = [(each.lower <= value) & (value <= each.upper) for each, value in pairs]
        return (sum(inside) == len(inside)) & (abs(sum(local)) < np.inf)


def _as_floats(state: Any) -> Any:
    return jax.tree.map(lambda each: jnp.asarray(each, float), state)


def _either(condition: Array, one: State, other: State) -> State:
    if jax.tree.map(jnp.shape, one) != jax.tree.map(jnp.shape, other):
        raise InputError("a predictor's update must return a state of the shape that initial gives")
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
