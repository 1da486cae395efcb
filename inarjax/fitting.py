"""`inarjax.fit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from inarjax.errors import InputError
from inarjax.estimation import Progress, estimate
from inarjax.families import FamilyLike
from inarjax.inputs import FileOptions
from inarjax.request import load_panel, specify
from inarjax.results import Fit
from inarjax.schedule import Devices
from inarjax.status import announce


def fit(
    data: Any,
    family: FamilyLike = "poisson",
    *,
    method: Literal["cml", "yw", "cls"] = "cml",
    lags: int | Sequence[int] = 1,
    exog: Any = None,
    exposure: Any = None,
    trend: bool = False,
    season: float | None = None,
    harmonics: int = 1,
    fixed: Mapping[str, float] | None = None,
    hold_back: int = 0,
    candidates: Sequence[FamilyLike] | None = None,
    criterion: Literal["aic", "bic"] = "aic",
    cov_type: Literal["observed", "expected", "opg", "sandwich"] = "observed",
    optimizer: Any = None,
    device: Devices = None,
    progress: Progress | None = None,
    **layout: Unpack[FileOptions],
) -> Fit:
    """Fit X[t] = alpha o X[t-1] + innovation[t] to every series, where o is binomial thinning.

    A series that cannot be fitted gets a status and a message, and never affects the others.

    Args:
        data: An array with time on its last axis, a list of sequences, a data frame, a `Panel`
            or a file's path. NaN is missing.
        family: "poisson", "double_poisson" ("dp"), "generalized_poisson" ("gp"),
            "negative_binomial" ("nb"), "geometric", "zero_inflated_poisson" ("zip"),
            "zero_inflated_negative_binomial" ("zinb"), a `Family`, or "auto" to choose for each
            series among `candidates`.
        method: Conditional maximum likelihood, Yule-Walker or conditional least squares.
        lags: Up to three lags, each thinned independently. A number p stands for 1, ..., p.
        exog: Covariates of log mu: names of columns of `data`, a dict or frame of them by name,
            or an array of shape (time,), (time, covariates) or (series, time, covariates).
        exposure: A known factor on mu: a column's name, or an array (time,) or (series, time).
        trend: Add a linear trend to log mu.
        season: Add sines and cosines with this period to log mu.
        harmonics: How many pairs of them.
        fixed: Parameters to hold at a value, such as {"alpha": 0}.
        hold_back: Explain only the counts that follow this many observed ones, so that models
            with different lags see the same observations.
        candidates: The families for "auto": Poisson, double and generalized Poisson by default.
        criterion: What "auto" chooses by.
        cov_type: The information matrix behind the standard errors.
        optimizer: An optax optimizer to use in place of Newton's method.
        device: A platform such as "cpu", or JAX devices. By default all of them.
        progress: Called with the number of series done and the total.
        **layout: How to read a frame or file: `id_col`, `time_col`, `target_col` and the rest.

    Raises:
        InputError: An argument is wrong, or every series is invalid.

    Warns:
        FitWarning: Once, with counts, if any series' status is not "ok".

    >>> result = fit([2, 3, 3, 5, 4, 4, 2, 1, 1, 0, 2, 3, 2, 2], "poisson")
    >>> result.status, result.param_names
    ('ok', ('alpha', 'mu'))
    """
    if optimizer is not None and not (method == "cml" and hasattr(optimizer, "update")):
        raise InputError("optimizer must be an optax optimizer, with method='cml'")
    panel, regressors = load_panel(
        data,
        exog=exog,
        exposure=exposure,
        trend=trend,
        season=season,
        harmonics=harmonics,
        **layout,
    )
    spec = specify(
        regressors,
        family,
        candidates=candidates,
        method=method,
        cov_type=cov_type,
        criterion=criterion,
        lags=lags,
        hold_back=hold_back,
        fixed=fixed,
    )
    estimates = estimate(panel, spec, optimizer, device, progress)
    announce(panel, estimates.status, estimates.message)
    return Fit(estimates)
