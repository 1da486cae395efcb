"""`Process`: the distributions and moments of a stationary model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from inarjax.errors import InputError, whole_number
from inarjax.families import Family, FamilyLike, as_family
from inarjax.likelihood import pmfs
from inarjax.models import innovations
from inarjax.models.assembly import model_of
from inarjax.models.model import LONGEST_LAG, Model, as_lags
from inarjax.models.pure_calls import as_floats, as_params, refuse_tracers, sized_by
from inarjax.numerics.interpreter import tabulate
from inarjax.runtime.schedule import Rows
from inarjax.theory import chain
from inarjax.theory.sizes import check_cells
from inarjax.theory.truncation import (
    DEFAULT_TOL,
    MAX_MATRIX,
    MAX_STATES,
    StateSum,
    check_tol,
    grown,
)
from inarjax.thinnings import ThinningLike, as_thinning

Params = Float[np.ndarray, "k n"]

_EQUATIONS = 200_000  # solved at once


def _moments(family: Family, *own: Array) -> tuple[Array, Array]:
    return family._moments(*own)


def _innovation_moments(model: Model, params: Params) -> Float[np.ndarray, "2 n"]:
    return tabulate(_moments, (model.family,), *model.split(params)[1])


def _stationary(model: Model, size: int, doublings: int, params: Array) -> Array:
    thinning, own, _ = model.split(params)
    pmf = pmfs.innovations(model.law, size, own)[..., 0, :]
    return chain.stationary_with_loss(model.thinning, thinning, pmf, doublings)


def _innovation_pmf(model: Model, params: Params, counts: np.ndarray) -> Float[np.ndarray, "n m"]:
    own, grid = model.split(params)[1], np.tile(counts.ravel(), (params.shape[1], 1))
    log_mass = innovations.law_of(model.family, own).log_mass
    return np.exp(innovations.log_weights(model.family, grid, own) - log_mass[:, None])


def _solve_yule_walker(
    lags: tuple[int, ...], alphas: Float[np.ndarray, "lags n"]
) -> Float[np.ndarray, "n depth+1"]:
    """All the systems as one sparse one: an equation has a term a lag, however long the lags."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spsolve

    count, width = alphas.shape[1], max(lags) + 1
    rows = np.arange(count * width)
    process, at = np.divmod(rows, width)
    columns = [rows, *(process * width + abs(at - lag) for lag in lags)]
    entries = [np.ones(len(rows)), *(-alpha[process] * (at > 0) for alpha in alphas)]
    places = np.tile(rows, len(columns)), np.concatenate(columns)
    system = csc_array((np.concatenate(entries), places), shape=(len(rows), len(rows)))
    return spsolve(system, (at == 0).astype(float)).reshape(count, width)


def _inarma_autocovariances(model: Model, params: Params, last: int) -> Float[np.ndarray, "lags n"]:
    """An innovation's unit is counted j periods on with probability r[j] = r[1] rho^(j - 1).

    With m and v the innovations' mean and variance, and r[0] = 1, the covariance at lag h is
    r[h] m / (1 - alpha) + (v - m) sum over j of r[j] r[j + h].
    """
    (alpha, ma), (arrivals, spread) = model.split(params)[0], _innovation_moments(model, params)
    first, rho = alpha * (1 - ma), ma + (1 - ma) * alpha
    chances = np.vstack([1 + 0 * rho, first * rho ** np.arange(last)[:, None]])
    overlaps = chances * (1 + first * rho / (1 - rho**2))
    overlaps[0] = 1 + first**2 / (1 - rho**2)
    return chances * arrivals / (1 - alpha) + (spread - arrivals) * overlaps


def _autocorrelations(model: Model, params: Params, last: int) -> Float[np.ndarray, "lags n"]:
    """At lags 0 to `last`, from the Yule-Walker equations."""
    if model.ma:
        covariances = _inarma_autocovariances(model, params, last)
        return covariances / covariances[0]
    alphas = model.alphas(params)
    depth = whole_number(max(model.lags), "for a process's moments, the longest lag", 1, _EQUATIONS)
    step = _EQUATIONS // depth
    parts = np.split(alphas, range(step, alphas.shape[1], step), axis=1)
    values = list(np.concatenate([_solve_yule_walker(model.lags, part) for part in parts]).T)
    while len(values) <= last:
        values.append(
            sum(alpha * values[-lag] for lag, alpha in zip(model.lags, alphas, strict=True))
        )
    return np.array(values[: last + 1])


def _survivor_variance(model: Model, params: Params, units: Iterable[Any]) -> Any:
    """Of all the lags' survivors together, given the units at each."""
    each = zip(units, model.by_lag(params), strict=True)
    return sum(model.thinning.variance(count, *own) for count, own in each)


def _mean_and_variance(model: Model, params: Params) -> Float[np.ndarray, "2 n"]:
    """Var(X) = Var(E[X | the past]) + E[v(the past)] + Var(innovation), for survivors' variance v.

    The first term is Var(X) times the sum of alpha acf(lag). As v is at most quadratic, the second
    is v(mean) + Var(X) v'' / 2.
    """
    alphas, (arrivals, spread) = model.alphas(params), _innovation_moments(model, params)
    if model.ma:
        return np.stack([arrivals / (1 - alphas[0]), *_inarma_autocovariances(model, params, 0)])
    mean, correlations = (
        arrivals / (1 - alphas.sum(0)),
        _autocorrelations(model, params, max(model.lags)),
    )
    at_mean, at_1, at_2 = (
        _survivor_variance(model, params, [units] * len(alphas)) for units in (mean, 1.0, 2.0)
    )
    rest = 1 - (alphas * correlations[list(model.lags)]).sum(0) - (at_2 / 2 - at_1)
    return np.stack([mean, np.where(rest > 0, (spread + at_mean) / rest, np.inf)])


def _counts(k: Any, name: str) -> np.ndarray:
    counts = as_floats(k, name)
    if not (np.isfinite(counts) & (counts >= 0)).all() or (counts % 1).any():
        raise InputError(f"{name} must hold whole numbers, 0 or more")
    return counts.astype(np.int64)


class Process:
    """A stationary INAR process, at one parameter vector or many.

    Results have the leading axes of `params`, then those of the argument. Moments are the pmf's,
    except with an approximate normaliser, which reports the closed forms that go with it.

    Args:
        family: A name such as "gp", or a `Family`.
        params: In the order of a fit's `param_names`, on the last axis.
        lags: As in `fit`.
        thinning: As in `fit`.
        ma: As in `loglik`. Such a process has its moments and its innovations' law, and no more.

    >>> Process("gp", [0.5, 1.0, 0.5]).dispersion_index()
    np.float64(3.0)
    """

    def __init__(
        self,
        family: FamilyLike,
        params: Float[ArrayLike, "*batch k"],
        *,
        lags: int | Sequence[int] = 1,
        thinning: ThinningLike = "binomial",
        ma: bool = False,
    ) -> None:
        refuse_tracers("Process", "expected_information, loglik or sample_path", params)
        model = model_of(as_family(family), as_lags(lags), as_thinning(thinning), ma=ma)
        model = sized_by(model, params)
        values = as_params(model, params)
        flat = values.reshape(-1, model.size).T.copy()
        self._shape, self._groups = values.shape[:-1], [(model, np.arange(flat.shape[1]), flat)]

    @classmethod
    def _of_groups(
        cls, shape: tuple[int, ...], groups: Iterable[tuple[Model, Rows, Params]]
    ) -> Process:
        """For a fit, whose series may differ in family or have none."""
        process = cls.__new__(cls)
        process._shape, process._groups = shape, list(groups)
        return process

    def __repr__(self) -> str:
        families = ", ".join(model.family.name for model, _, _ in self._groups)
        return f"<Process: {families}, shape {self._shape}>"

    def _each(
        self, compute: Callable[[Model, Params], np.ndarray], shape: tuple[int, ...] = ()
    ) -> Any:
        check_cells("the result", *self._shape, *shape)
        parts = [(rows, compute(model, params)) for model, rows, params in self._groups]
        kind = np.result_type(float, *(values for _, values in parts))
        result = np.full((int(np.prod(self._shape)), *shape), np.nan, kind)
        for rows, values in parts:
            result[rows] = values.reshape(len(rows), *shape)
        return result.reshape((*self._shape, *shape))[()]

    def _refuse_ma(self, what: str) -> None:
        if any(model.ma for model, _, _ in self._groups):
            raise InputError(f"{what} is not supported with ma, whose counts are no Markov chain")

    def _require_one_lag(self, what: str) -> None:
        self._refuse_ma(what)
        if any(model.lags != (1,) for model, _, _ in self._groups):
            raise InputError(f"{what} is not supported with lags other than [1]")

    def innovation_pmf(self, k: ArrayLike) -> Any:
        """P(innovation = k)."""
        counts = _counts(k, "k")
        return self._each(partial(_innovation_pmf, counts=counts), counts.shape)

    def innovation_pgf(self, s: ArrayLike) -> Any:
        """E[s^innovation], for real or complex s of modulus at most 1."""
        points = np.asarray(s)
        if points.dtype.kind not in "iufc" or not (np.abs(points) <= 1 + 1e-12).all():
            raise InputError("s must hold numbers with |s| <= 1")

        def compute(model: Model, params: Params) -> np.ndarray:
            grid = np.tile(points.ravel().astype(complex), (params.shape[1], 1))
            values = innovations.Pgf(model.family, model.split(params)[1])(
                np.arange(len(grid)), grid
            )
            return values if points.dtype.kind == "c" else values.real

        return self._each(compute, points.shape)

    def innovation_stats(self) -> tuple[Any, Any, Any, Any]:
        """The innovations' mean, variance, skewness and excess kurtosis."""

        def compute(model: Model, params: Params) -> np.ndarray:
            _, second, third, fourth = innovations.law_of(
                model.family, model.split(params)[1]
            ).cumulants
            with np.errstate(divide="ignore", invalid="ignore"):
                shape = third / second**1.5, fourth / second**2
            return np.stack([*_innovation_moments(model, params), *shape], 1)

        mean, variance, skewness, kurtosis = np.moveaxis(self._each(compute, (4,)), -1, 0)
        return mean, variance, skewness, kurtosis

    def transition_matrix(self, max_count: int) -> Any:
        """P(X[t] = k | X[t-1] = l) in row l and column k, for counts up to `max_count`."""
        self._require_one_lag("the transition matrix")
        matrices = any(chain.needs_matrices(model.thinning) for model, _, _ in self._groups)
        size = (
            whole_number(max_count, "max_count", 0, 2 * MAX_MATRIX if matrices else MAX_STATES) + 1
        )
        check_cells("the transition matrices", *self._shape, size, size)

        def compute(model: Model, params: Params) -> np.ndarray:
            pmf = _innovation_pmf(model, params, np.arange(size))
            return chain.transition_matrix(model.thinning, model.split(params)[0], pmf)

        return self._each(compute, (size, size))

    def stationary_pmf(self, k: ArrayLike, *, tol: float = DEFAULT_TOL) -> Any:
        """P(X = k) in the long run, to within `tol`.

        It is NaN for a process that passes 32,768, or 2,048 with another thinning than binomial.
        """
        self._require_one_lag("the stationary pmf")
        counts = _counts(k, "k")

        def compute(model: Model, params: Params) -> np.ndarray:
            result = np.full((params.shape[1], counts.size), np.nan)
            for rows, size, law in grown(StateSum.of(_stationary, model), params.T, check_tol(tol)):
                inside = law[:, np.minimum(counts.ravel(), size - 1)]
                result[rows] = np.where(counts.ravel() < size, np.maximum(inside, 0), 0)
            return result

        return self._each(compute, counts.shape)

    def mean(self) -> Any:
        """E[X]."""
        return self._each(lambda model, params: _mean_and_variance(model, params)[0])

    def var(self) -> Any:
        """Var(X)."""
        return self._each(lambda model, params: _mean_and_variance(model, params)[1])

    def dispersion_index(self) -> Any:
        """Var(X) / E[X]."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.var() / self.mean()

    def acf(self, nlags: int = 10) -> Any:
        """The autocorrelations at lags 0 to `nlags`."""
        last = whole_number(nlags, "nlags", 0, LONGEST_LAG)
        return self._each(
            lambda model, params: _autocorrelations(model, params, last).T, (last + 1,)
        )

    def _conditional(self, x: ArrayLike, moment: int) -> Any:
        self._refuse_ma("a moment given the last count")
        lags = len(self._groups[0][0].lags) if self._groups else 1
        before = _counts(x, "x") if lags > 1 else _counts(x, "x")[..., None]
        if before.shape[-1:] != (lags,):
            raise InputError(f"x must have the counts at the {lags} lags on its last axis")

        def compute(model: Model, params: Params) -> np.ndarray:
            units = before.reshape(-1, lags)
            survivors = units @ model.alphas(params)
            if moment:
                survivors = _survivor_variance(model, params, units.T[..., None] * 1.0)
            return (survivors + _innovation_moments(model, params)[moment]).T

        return self._each(compute, before.shape[:-1])

    def conditional_mean(self, x: ArrayLike) -> Any:
        """E[X[t] | X[t-1] = x]. With several lags, the last axis of `x` has a count for each."""
        return self._conditional(x, 0)

    def conditional_var(self, x: ArrayLike) -> Any:
        """Var(X[t] | X[t-1] = x)."""
        return self._conditional(x, 1)
