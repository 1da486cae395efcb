"""`Fit`: what `inarjax.fit` returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal, Unpack

import numpy as np
from jaxtyping import Float

from inarjax.estimation.estimates import Estimates
from inarjax.families import Family
from inarjax.inference.intervals import confidence_intervals, warn_of_missing
from inarjax.inference.properties import fitted_process, property_columns
from inarjax.inference.summary import Summary, summarize
from inarjax.inputs.options import FileOptions
from inarjax.models.status import STATUS_NAMES, tally
from inarjax.outputs import writing
from inarjax.outputs.columns import family_names, fit_columns, series_names, shaped
from inarjax.outputs.saved_fits import read_estimates, write_estimates
from inarjax.prediction.checking.checks import Diagnostics
from inarjax.prediction.forecasting.forecasts import Forecast, make_forecast
from inarjax.prediction.monitoring.monitor import Monitor, Sensitivity
from inarjax.prediction.monitoring.monitor_inputs import make_monitor
from inarjax.predictors import Predictor
from inarjax.theory.process import Process
from inarjax.thinnings import Thinning


class Fit:
    """Estimates, standard errors and a status for each series.

    For a panel, every attribute has the series on its first axis; for one series it has no such
    axis. `fit["Ohio"]` and `fit[3]` give one series, and a list, slice or mask gives several.
    """

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates

    def _shaped(self, values: np.ndarray) -> Any:
        return shaped(values, self._estimates.panel)

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters, which run along the last axis of `params` and `bse`."""
        return self._estimates.spec.names

    @property
    def params(self) -> Float[np.ndarray, "*series k"]:
        """The estimates, in the order of `param_names`."""
        return self._shaped(self._estimates.params)

    @property
    def bse(self) -> Float[np.ndarray, "*series k"]:
        """The standard errors, or NaN for a parameter on an edge, fixed or not identified."""
        return self._shaped(self._estimates.bse)

    @property
    def cov(self) -> Float[np.ndarray, "*series k k"]:
        """The covariance matrix of the estimates."""
        return self._shaped(self._estimates.cov)

    @property
    def llf(self) -> Any:
        """The log-likelihood, given the first count."""
        return self._shaped(self._estimates.llf)

    @property
    def aic(self) -> Any:
        """Akaike's information criterion, -2 llf + 2 k for k free parameters. Lower is better."""
        return self._shaped(self._estimates.criterion("aic"))

    @property
    def bic(self) -> Any:
        """The Bayesian information criterion, -2 llf + k log(nobs). Lower is better."""
        return self._shaped(self._estimates.criterion("bic"))

    @property
    def nobs(self) -> Any:
        """The number of observed values."""
        return self._shaped(self._estimates.nobs)

    @property
    def status(self) -> Any:
        """How each series' fit ended.

        It is "ok", "boundary", "unidentified", "inadmissible", "not_converged", "constant",
        "too_short" or "invalid".
        """
        return self._shaped(STATUS_NAMES[self._estimates.status])

    @property
    def message(self) -> Any:
        """The reason for a status other than ok."""
        return self._shaped(self._estimates.message)

    @property
    def series(self) -> Any:
        """The name of each series."""
        return self._shaped(series_names(self._estimates.panel))

    @property
    def family(self) -> Any:
        """The name of each series' family."""
        return self._shaped(family_names(self._estimates))

    @property
    def factor(self) -> Float[np.ndarray, " time"] | None:
        """The panel's common factor in each period, about 1; None if the model has none."""
        return None if self._estimates.factor is None else np.exp(self._estimates.factor.logs)

    @property
    def method(self) -> str:
        """The estimator, which is "cml", "ml", "yw" or "cls"."""
        return self._estimates.spec.method

    @property
    def cov_type(self) -> str:
        """What the standard errors come from, marked if it was simulated."""
        return self._estimates.spec.cov_label

    def __len__(self) -> int:
        return len(self._estimates)

    def __iter__(self) -> Iterator[Fit]:
        return (self[row] for row in range(len(self)))

    def __contains__(self, name: object) -> bool:
        return name in self._estimates.panel

    def __repr__(self) -> str:
        families = ", ".join(model.family.name for model in self._estimates.spec.models)
        return f"<Fit: {families} by {self.method}, {tally(self._estimates.status)}>"

    def __getitem__(self, key: str | int | slice | Sequence[str | int] | np.ndarray) -> Fit:
        if single := isinstance(key, str | Integral):
            rows = np.array([self._estimates.panel.row_of(key)])
        elif isinstance(key, slice):
            rows = np.arange(len(self))[key]
        elif np.asarray(key).dtype == bool:
            rows = np.arange(len(self))[np.asarray(key)]
        else:
            rows = np.array(
                [self._estimates.panel.row_of(each) for each in np.asarray(key, object)], int
            )
        chosen = self._estimates.take(rows)
        return Fit(replace(chosen, panel=replace(chosen.panel, single=single)))

    def to_frame(self) -> Any:
        """A row for each series, in input order, in the kind of data frame that came in."""
        return writing.to_frame(fit_columns(self._estimates), self._estimates.panel.frame_kind)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: Literal["wald", "profile", "bootstrap"] = "wald",
        replications: int = 999,
        seed: int | None = 0,
    ) -> Float[np.ndarray, "*series k 2"]:
        """Confidence intervals at level 1 - `alpha`, inside the parameter space.

        Args:
            alpha: The significance level, as in statsmodels; not the model's alpha.
            method: "wald" uses the standard errors. "profile" inverts the likelihood-ratio test,
                and also works on an edge. "bootstrap" takes percentiles of refitted simulations.
            replications: How many simulations, for the bootstrap.
            seed: For those simulations.
        """
        intervals = confidence_intervals(self._estimates, alpha, method, replications, seed)
        warn_of_missing(self._estimates, intervals, method)
        return self._shaped(intervals)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of coefficients for one series, or an overview of a panel."""
        return summarize(self._estimates, alpha)

    def process(self) -> Process:
        """The fitted models' distributions and moments; NaN for a series without one."""
        return fitted_process(self._estimates)

    def properties(self) -> Any:
        """A data frame of each model's mean, variance, dispersion and ACF beside the sample's."""
        return writing.to_frame(property_columns(self._estimates), self._estimates.panel.frame_kind)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, which `inarjax.load` opens."""
        write_estimates(self._estimates, path)

    def forecast(
        self,
        h: int,
        *,
        data: Any = None,
        exog: Any = None,
        exposure: Any = None,
        closed: Any = None,
        available: Any = None,
        censored: Any = None,
        replications: int = 0,
        seed: int | None = 0,
        tol: float = 1e-12,
        **layout: Unpack[FileOptions],
    ) -> Forecast:
        """The distribution of each of the next `h` counts: exact, unless `message` says not.

        Args:
            h: The number of periods ahead.
            data: Newer observations to forecast from, without refitting.
            exog: The covariates' values in those `h` periods, in any form that `fit` takes.
                A table that was given to `fit` serves as far as it reaches.
            exposure: The exposure in those periods.
            closed: Those of them that are closed, as in `fit`. The fit's own closures still hold.
            available: Where the newer observations were available, as in `fit`.
            censored: Which of them are censored. Booleans have the shape of `data`.
            replications: Average over this many bootstrap draws of the parameters, to add their
                uncertainty. With 0 the estimates are taken as known.
            seed: For those draws, and for the paths of a common factor.
            tol: The error allowed in a probability.
            **layout: How to read `data`.

        Warns:
            FitWarning: Once, with counts, if any series has no forecast or a doubtful one.
        """
        return make_forecast(
            self._estimates,
            h,
            data=data,
            exog=exog,
            exposure=exposure,
            closed=closed,
            available=available,
            censored=censored,
            replications=replications,
            seed=seed,
            tol=tol,
            **layout,
        )

    def monitor(
        self,
        newer: Any,
        *,
        false_alarm_rate: float = Sensitivity.false_alarm_rate,
        run_length: float = Sensitivity.run_length,
        rise: float = Sensitivity.rise,
        exog: Any = None,
        exposure: Any = None,
        closed: Any = None,
        available: Any = None,
        censored: Any = None,
        **layout: Unpack[FileOptions],
    ) -> Monitor:
        """Score each count after the fitted periods against its one-step forecast, with no refit.

        Args:
            newer: The later counts, or the whole history, in any form that `fit` takes.
            false_alarm_rate: A count is an alarm if its tail probability is at most this.
            run_length: The mean number of periods between a series' false CUSUM alarms.
            rise: The factor on mu that the CUSUM is quickest to find.
            exog: The covariates in the later periods, unless they are columns of `newer`.
            exposure: Likewise.
            closed: Those periods that are closed, as in `fit`. The fit's own closures still hold.
            available: Where the newer counts were available, as in `fit`. Others are not scored.
            censored: Which of them are censored. Each is scored as the least that it can be.
            **layout: How to read `newer`.

        Warns:
            FitWarning: Once, with counts, if any series is not scored or has a doubtful fit.
        """
        sensitivity = Sensitivity(false_alarm_rate, run_length, rise)
        later = exog, exposure, closed, available, censored
        return make_monitor(self._estimates, newer, sensitivity, *later, **layout)

    def diagnostics(self) -> Diagnostics:
        """Fitted values, residuals, and checks of the one-step distributions."""
        checks = Diagnostics(self._estimates)
        checks._warn_of_unfitted()
        return checks


def load(
    path: str | os.PathLike[str],
    *,
    families: Sequence[Family] = (),
    thinning: Thinning | None = None,
    predictor: Predictor | None = None,
) -> Fit:
    """Open a file written by `Fit.save`. Pass any parts of your own that its model uses."""
    return Fit(read_estimates(path, families, thinning, predictor))
