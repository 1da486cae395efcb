"""`Diagnostics`: does the model describe the series?"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy
from jaxtyping import Float

from inarjax.errors import InputError, one_of, whole_number
from inarjax.estimation.estimates import Estimates
from inarjax.inference.hypotheses import HypothesisTest, adjust_for_fdr
from inarjax.likelihood.sample import screen_counts
from inarjax.models.general import GeneralModel
from inarjax.models.status import STATUS_NAMES, Status, warn_of
from inarjax.outputs import writing
from inarjax.outputs.columns import Columns, shaped, with_ids
from inarjax.prediction.checking import correlation
from inarjax.prediction.checking.correlation import row_means
from inarjax.prediction.forecasting.caveats import TOO_WIDE
from inarjax.prediction.imputed import with_counts_imputed
from inarjax.prediction.laws.one_step import (
    conditional_moments,
    conditional_scores,
    for_each_transition,
)

Observations = Float[np.ndarray, "series time"]

MAX_BINS = 1000
_LAGS_ALWAYS_ALLOWED = 1000  # also on shorter series, so that one call suits any data


class Diagnostics:
    """Checks of each observation against its one-step distribution, from `Fit.diagnostics`.

    Values for each observation are shaped like the data, and NaN where the model explains none:
    at the start, at and after gaps, in closed periods, and in series without a fitted model.
    A censored count is replaced by a draw from its law, as leaving it out would bias every check.
    """

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = with_counts_imputed(estimates, drawn=True)
        self._panel = self._estimates.panel

    def __repr__(self) -> str:
        return f"<Diagnostics: {len(self._panel):,} series>"

    def _warn_of_unfitted(self) -> None:
        status = self._estimates.status
        unfitted = np.count_nonzero((status > Status.NOT_CONVERGED) & (status != Status.CONSTANT))
        detail = "theirs are NaN; the fit's message says why"
        warn_of("diagnostics", len(status), {"without a fit": int(unfitted)}, detail)

    @cached_property
    def _values(self) -> Observations:
        with np.errstate(all="ignore"):
            return screen_counts(self._panel, np.arange(len(self._panel)))[0].astype(float)

    @cached_property
    def _moments(self) -> Float[np.ndarray, "2 series time"]:
        return for_each_transition(self._estimates, conditional_moments, 2)

    @cached_property
    def _residuals(self) -> Observations:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self._values - self._moments[0]) / np.sqrt(self._moments[1])

    @cached_property
    def _scores(self) -> dict[str, Observations]:
        log_pmf, below, tail, brier, rps = for_each_transition(
            self._estimates, conditional_scores, 5
        )
        wide = np.flatnonzero((np.isnan(rps) & ~np.isnan(log_pmf)).any(1))
        if len(wide):
            detail = f"{TOO_WIDE} in some periods, as in {self._panel.name(wide[0])!r}"
            warn_of("diagnostics", len(self._panel), {"with scores missing": len(wide)}, detail)
        return {
            "log_score": -log_pmf,
            "brier_score": brier,
            "rps": rps,
            "below": below,
            "tail": tail,
        }

    @property
    def fittedvalues(self) -> Any:
        """The conditional means."""
        return shaped(self._moments[0], self._panel)

    @property
    def resid_pearson(self) -> Any:
        """(count - conditional mean) / conditional standard deviation."""
        return shaped(self._residuals, self._panel)

    @property
    def tail_probability(self) -> Any:
        """P(a count at least this high | the counts before). For outbreaks see `Fit.monitor`."""
        return shaped(self._scores["tail"], self._panel)

    @property
    def log_score(self) -> Any:
        """Minus the log of the observed count's probability. Lower is better, in each score."""
        return shaped(self._scores["log_score"], self._panel)

    @property
    def brier_score(self) -> Any:
        """The sum over k of (P(k) - [count = k])^2."""
        return shaped(self._scores["brier_score"], self._panel)

    @property
    def rps(self) -> Any:
        """The ranked probability score: the sum over k of (P(X <= k) - [count <= k])^2."""
        return shaped(self._scores["rps"], self._panel)

    def _acf(self, nlags: int, of: str) -> np.ndarray:
        if whole_number(nlags, "nlags", 0) > max(
            length := self._panel.shape[1], _LAGS_ALWAYS_ALLOWED
        ):
            raise InputError(f"nlags is {nlags:,}, but the data have only {length:,} periods")
        values = (
            self._values if one_of(of, "of", ("residuals", "data")) == "data" else self._residuals
        )
        return correlation.acf(values, nlags)

    def acf(self, nlags: int = 10, *, of: Literal["residuals", "data"] = "residuals") -> Any:
        """Autocorrelations at lags 0 to `nlags`, of the Pearson residuals or of the counts."""
        return shaped(self._acf(nlags, of), self._panel)

    def pacf(self, nlags: int = 10, *, of: Literal["residuals", "data"] = "residuals") -> Any:
        """Partial autocorrelations, likewise."""
        return shaped(correlation.pacf(self._acf(nlags, of)), self._panel)

    def _ljung_box(self, nlags: int) -> Columns:
        spec = self._estimates.spec
        model = spec.models[0]
        fitted = len(model.lags) + (model.ma and "ma" not in spec.fixed)
        fitted -= sum(name in spec.fixed for name in model.alphas(model.names))
        if isinstance(model, GeneralModel) and model.recursion is not None:
            fitted += model.recursion._order
        squares = self._acf(whole_number(nlags, "nlags", fitted + 1), "residuals")[:, 1:] ** 2
        count = np.count_nonzero(~np.isnan(self._residuals), axis=1)
        pairs = np.where(count > nlags, count, np.nan)[:, None] - np.arange(1, nlags + 1)
        statistic = count * (count + 2) * (squares / pairs).sum(1)
        return {"statistic": statistic, "pvalue": scipy.special.chdtrc(nlags - fitted, statistic)}

    def ljung_box(self, nlags: int = 10) -> HypothesisTest:
        """Test the residuals for autocorrelation, with a degree of freedom less for each alpha."""
        estimates = self._estimates
        about = {
            "status": STATUS_NAMES[estimates.status],
            "message": estimates.message,
            "nobs": estimates.nobs,
        }
        return HypothesisTest("Ljung-Box test", self._panel, about | self._ljung_box(nlags))

    def pit(self, bins: int = 10) -> Any:
        """The non-randomised PIT histogram (Czado, Gneiting and Held, 2009), as densities.

        It is flat at 1 for a calibrated model, and U-shaped where forecasts are too narrow.
        """
        if whole_number(bins, "bins", 1) > MAX_BINS:
            raise InputError(f"bins is {bins:,}, above the limit of {MAX_BINS:,}")
        below, width = self._scores["below"], np.maximum(np.exp(-self._scores["log_score"]), 1e-300)
        inner = np.arange(1, bins) / bins
        shares = [row_means(np.clip((edge - below) / width, 0, 1)) for edge in inner]
        none = 0 * row_means(below)
        return shaped(np.diff(np.stack([none, *shares, none + 1], 1)) * bins, self._panel)

    def _table(self, nlags: int = 10) -> Columns:
        tail, test = self._scores["tail"], self._ljung_box(nlags)
        position = np.nan_to_num(tail, nan=2).argmin(1)
        centred = self._residuals - row_means(self._residuals)[:, None]
        columns = {
            "status": STATUS_NAMES[self._estimates.status],
            **{name: row_means(self._scores[name]) for name in ("log_score", "brier_score", "rps")},
            "resid_var": row_means(centred**2),
            "ljung_box_pvalue": test["pvalue"],
            "ljung_box_pvalue_fdr": adjust_for_fdr(test["pvalue"]),
            "min_tail_probability": tail[np.arange(len(tail)), position],
        }
        return with_ids(columns, self._panel)

    def to_frame(self, *, nlags: int = 10) -> Any:
        """One row a series: mean scores, residual variance, Ljung-Box and the smallest tail."""
        return writing.to_frame(self._table(nlags), self._panel.frame_kind)
