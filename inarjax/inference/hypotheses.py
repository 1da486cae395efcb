"""Tests of dispersion and of serial dependence, for every series at once."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
import scipy
from jaxtyping import Float

from inarjax.errors import InputError, one_of
from inarjax.estimation.batch import estimate
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.options import ModelOptions
from inarjax.estimation.request import Request
from inarjax.estimation.specification import Specification
from inarjax.families import FamilyLike, Poisson, as_family
from inarjax.inference.family_test import bootstrap_pvalues
from inarjax.inputs.options import FileOptions
from inarjax.inputs.regressors import Regressors
from inarjax.likelihood.sample import prepare
from inarjax.models.model import Model
from inarjax.models.status import STATUS_NAMES, Status, announce
from inarjax.optimize.moments import sample_moments
from inarjax.outputs import writing
from inarjax.outputs.columns import Columns, shaped, with_ids
from inarjax.panels.panel import Panel
from inarjax.runtime.options import lists_options
from inarjax.runtime.schedule import Rows, map_blocks
from inarjax.thinnings import DEFAULT, as_thinning

Series = Float[np.ndarray, " n"]


def adjust_for_fdr(
    pvalues: Float[np.ndarray, "series *periods"],
) -> Float[np.ndarray, "series *periods"]:
    """Benjamini and Hochberg's adjustment over the series that have one, in each period apart."""
    lines = np.ascontiguousarray(pvalues.T)
    order, known = np.argsort(lines), (lines == lines).sum(-1, keepdims=True)
    scaled = np.take_along_axis(lines, order, -1) * (known / np.arange(1, len(pvalues) + 1))
    result = np.empty_like(lines)
    np.put_along_axis(result, order, np.fmin.accumulate(scaled[..., ::-1], -1)[..., ::-1], -1)
    return result.T


class HypothesisTest:
    """A statistic and a p-value for each series; NaN where `status` says why there is none."""

    def __init__(self, name: str, panel: Panel, columns: Columns) -> None:
        self._name, self._panel = name, panel
        self._columns = {**columns, "pvalue_fdr": adjust_for_fdr(columns["pvalue"])}

    @property
    def statistic(self) -> Any:
        """The test statistic."""
        return shaped(self._columns["statistic"], self._panel)

    @property
    def pvalue(self) -> Any:
        """The p-value of each series on its own."""
        return shaped(self._columns["pvalue"], self._panel)

    @property
    def pvalue_fdr(self) -> Any:
        """The p-values adjusted over the panel, by Benjamini and Hochberg's method.

        Rejecting where this is below q keeps the false discovery rate at q.
        """
        return shaped(self._columns["pvalue_fdr"], self._panel)

    @property
    def status(self) -> Any:
        """The status of each series, in the words of `Fit.status`."""
        return shaped(self._columns["status"], self._panel)

    def __repr__(self) -> str:
        if self._panel.single:
            return f"<{self._name}: statistic {self.statistic:.4g}, p-value {self.pvalue:.4g}>"
        found = np.count_nonzero(self.pvalue_fdr < 0.05)
        return f"<{self._name}: {len(self._panel):,} series, {found:,} rejected at an FDR of 5%>"

    def _table(self) -> Columns:
        return with_ids(self._columns, self._panel)

    def to_frame(self) -> Any:
        """A data frame with a row for each series."""
        return writing.to_frame(self._table(), self._panel.frame_kind)


def dispersion_test(
    data: Any,
    *,
    alternative: Literal["two-sided", "over", "under"] = "two-sided",
    **layout: Unpack[FileOptions],
) -> HypothesisTest:
    r"""Test that the variance equals the mean, as in a Poisson INAR(1) (Schweer and Weiss, 2014).

    With I the variance over the mean, a the lag-1 autocorrelation and T the number of counts, this
    statistic is standard normal for large T:

    .. math:: z = (I - 1) \sqrt{\frac{T (1 - a^2)}{2 (1 + a^2)}}
    """
    one_of(alternative, "alternative", ("two-sided", "over", "under"))
    request = Request.of(ModelOptions, layout)
    if (thinning := as_thinning(request.options["thinning"])) != DEFAULT:
        raise InputError(
            f"dispersion_test is not supported with {thinning.name} thinning, under which the "
            "variance exceeds the mean even with Poisson innovations: use lr_test"
        )
    panel = request.load(data)[0]

    def measure(rows: Rows) -> tuple[np.ndarray, ...]:
        sample, found = prepare(panel, rows, Model(Poisson()))
        moments, count = sample_moments(sample.values, (1,)), found.nobs
        index = moments.variance * (count - 1) / count / moments.mean
        square = np.minimum(moments.correlations[0] ** 2, 1)
        z = (index - 1) * np.sqrt(count * (1 - square) / (2 * (1 + square)))
        return (
            found.status,
            found.message,
            count,
            index,
            np.where(found.status == Status.OK, z, np.nan),
        )

    blocks, parts = zip(*map_blocks(measure, panel.lengths), strict=True)
    order = np.argsort(np.concatenate(blocks))
    status, message, nobs, index, z = (
        np.concatenate(each)[order] for each in zip(*parts, strict=True)
    )
    announce(panel, status, message)
    pvalue = {
        "over": scipy.special.ndtr(-z),
        "under": scipy.special.ndtr(z),
        "two-sided": 2 * scipy.special.ndtr(-np.abs(z)),
    }[alternative]
    columns = {"status": STATUS_NAMES[status], "message": message, "nobs": nobs}
    columns |= {"dispersion_index": index, "statistic": z, "pvalue": pvalue}
    return HypothesisTest(f"Dispersion test ({alternative})", panel, columns)


def _mixture_pvalue(statistic: Series, weights: dict[int, float]) -> Series:
    """The tail of a mixture of chi-squared laws, weighted by degrees of freedom."""
    tail = sum(
        weight * scipy.special.chdtrc(degrees, statistic)
        for degrees, weight in weights.items()
        if degrees
    )
    return np.where(statistic == 0, 1.0, tail)


def _likelihood_ratio(larger: Estimates, smaller: Estimates) -> Series:
    statistic = 2 * (larger.llf - smaller.llf)
    # Below this the two fits are the same point, up to the search's own tolerance.
    return np.where(statistic < 1e-6, 0, statistic)


def poisson_counterpart(spec: Specification) -> Specification:
    model = spec.models[0]
    poisson = replace(model, family=Poisson())
    return replace(spec, models=(poisson,))


def _extends_poisson(model: Model) -> bool:
    """Whether it is Poisson at some value of the family's other parameters, which do not vary."""
    others = {each.name for each in model.family.parameters[1:]}
    return model.family._poisson_at is not None and others <= set(model.names)


def against_poisson(larger: Estimates, poisson: Estimates) -> tuple[Series, Series]:
    """The LR statistic and its p-value; NaN for a family that does not extend Poisson."""
    family = larger.spec.models[0].family
    if family._poisson_at is None or not _extends_poisson(larger.spec.models[0]):
        return np.full(len(larger), np.nan), np.full(len(larger), np.nan)
    extra = zip(family.parameters[1:], family._poisson_at, strict=True)
    degrees = len(family._poisson_at)
    # Exact with one parameter on its edge; an upper bound with two.
    on_edge = any(value == parameter.lower for parameter, value in extra)
    statistic = _likelihood_ratio(larger, poisson)
    return statistic, _mixture_pvalue(
        statistic, {degrees - 1: 0.5, degrees: 0.5} if on_edge else {degrees: 1}
    )


@lists_options(ModelOptions)
def lr_test(
    data: Any,
    family: FamilyLike,
    *,
    null: FamilyLike = "poisson",
    replications: int = 199,
    seed: int | None = 0,
    **options: Unpack[ModelOptions],
) -> HypothesisTest:
    """A likelihood-ratio test of Poisson innovations, or of every alpha being 0.

    Where the null hypothesis lies on an edge, the p-value comes from the matching mixture of
    chi-squared laws. Against the family "semiparametric" any other family can be tested, and the
    p-value comes from series simulated from that family's fit. So does that of independence, for
    a thinning with parameters besides alpha.

    Args:
        data: As in `fit`.
        family: The innovations under the alternative.
        null: "poisson" or "independence"; against "semiparametric", also any other family.
        replications: How many series to simulate for each, where the p-value is simulated.
        seed: For those simulations.
        {options}
    """
    request = Request.of(ModelOptions, options)
    return run_lr_test(*request.load(data), family, null, request, replications, seed)


def run_lr_test(
    panel: Panel,
    regressors: Regressors,
    family: FamilyLike,
    null: FamilyLike,
    request: Request,
    replications: int = 199,
    seed: int | None = 0,
) -> HypothesisTest:
    law = as_family(family)
    simulated = law._free_pmf and null != "independence"
    if simulated:
        tested = as_family(null, ("independence",))
        if tested._free_pmf or not tested._is_proper():
            raise InputError("null must be a parametric family whose probabilities add up to 1")
    elif null not in ("poisson", "independence"):
        raise InputError(
            f"null must be one of poisson, independence, not {null!r}: "
            "other families are tested against family='semiparametric'"
        )
    elif null == "poisson" and law._poisson_at is None:
        raise InputError(f"{law.name} has no Poisson case to test: use null='independence'")
    spec = request.specify(regressors, law)
    if (model := spec.models[0]).general:
        constant = model.lags and not model.ma and len(model.alphas(model.names)) == len(model.lags)
        if not (_extends_poisson(model) if null == "poisson" else constant):
            raise InputError(
                f"a test of {null} is not supported where the parameters that it is about vary, or "
                "with lags=0 or ma: use compare"
            )
    if regressors.censors and not spec.filters:
        raise InputError("lr_test is not supported with a model that imputes the censored counts")
    larger = estimate(panel, spec, request.execution)
    if simulated:
        smaller = estimate(panel, request.specify(regressors, tested), request.execution)
        statistic, null = _likelihood_ratio(larger, smaller), tested.name
        pvalue = bootstrap_pvalues(statistic, larger.spec, smaller, replications, seed)
    elif null == "poisson":
        smaller = estimate(panel, poisson_counterpart(spec), request.execution)
        statistic, pvalue = against_poisson(larger, smaller)
    else:
        alphas = spec.models[0].alphas(spec.names)
        smaller = estimate(
            panel, replace(spec, fixed=dict.fromkeys(alphas, 0.0)), request.execution
        )
        statistic, count = _likelihood_ratio(larger, smaller), len(alphas)
        if spec.models[0].thinning.parameters:
            # They have no meaning under the null, so no chi-squared law holds (Davies, 1977).
            pvalue = bootstrap_pvalues(statistic, larger.spec, smaller, replications, seed)
        else:
            # Under independence the alphas' estimates are independent, each 0 half the time.
            weights = {n: math.comb(count, n) / 2**count for n in range(count + 1)}
            pvalue = _mixture_pvalue(statistic, weights)
    worse = (smaller.status >= Status.NOT_CONVERGED) & (larger.status < Status.NOT_CONVERGED)
    status = np.where(worse, smaller.status, larger.status)
    message = np.where(worse, smaller.message, larger.message)
    announce(panel, np.where(status < Status.NOT_CONVERGED, Status.OK, status), message)
    columns = {"status": STATUS_NAMES[status], "message": message, "nobs": larger.nobs}
    columns |= {"statistic": statistic, "pvalue": pvalue}
    return HypothesisTest(f"Likelihood-ratio test of {null}", panel, columns)
