"""Reasons not to trust a forecast that can be computed, each with a remedy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from inarjax.estimation.estimates import Estimates
from inarjax.likelihood.sample import screen_counts
from inarjax.models.status import Status
from inarjax.optimize.optimum import ON_A_DISCONTINUITY
from inarjax.runtime.schedule import Rows

FAR = 3  # a mean this many times the largest count, or this fraction of the least, is out of range
NEAR_ONE = 0.99
_LEAST_TO_FALL_FROM = 10

# What a warning counts.
MISSING, PARTIAL = "with none", "with values missing"
OUT_OF_RANGE, DOUBTFUL_FIT = "far outside their own range", "from a doubtful fit"


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def out_of_range(
    estimates: Estimates, rows: Rows, mean: Float[np.ndarray, "rows steps"]
) -> Iterator[tuple[int, str]]:
    values, regressors = screen_counts(estimates.panel, rows)[0], estimates.spec.regressors
    largest = np.fmax.reduce(values, axis=1, initial=1)
    least = np.fmin.reduce(values, axis=1, initial=np.inf)
    high = mean > FAR * largest[:, None]
    # With an exposure, a period with little or none is the caller's own plan.
    can_fall = (least >= _LEAST_TO_FALL_FROM) & (regressors.exposure is None)
    low = (mean < least[:, None] / FAR) & can_fall[:, None] & (mean > 0)  # 0 is a closed period
    remedies = {
        "fit without the trend": regressors.trend,
        "fit without the season": regressors.season,
        "check the future covariates": regressors.given or regressors.exposure,
        "forecast fewer steps": True,
    }
    remedy = ", or ".join(text for text, applies in remedies.items() if applies)
    for at in np.flatnonzero((high | low).any(1)):
        step = (high[at] | low[at]).argmax()
        seen = f"above {largest[at]:,.0f}" if high[at, step] else f"below {least[at]:,.0f}"
        text = f"the mean at step {step + 1} is {_number(mean[at, step])}, yet no count was {seen}"
        yield int(rows[at]), f"{text}: {remedy}"


def doubtful_fits(estimates: Estimates, block: Rows) -> Iterator[tuple[int, str]]:
    regressors = estimates.spec.regressors
    for model, rows, params in estimates.groups(block):
        status, persistence = estimates.status[rows], model.alphas(params).sum(0)
        for row in rows[status == Status.NOT_CONVERGED].tolist():
            yield row, f"{estimates.message[row]}: fit a simpler model"
        if regressors.names:
            for row in rows[status == Status.UNIDENTIFIED].tolist():
                yield row, f"{estimates.message[row]}: fit with fewer covariates"
            for row in rows[status == Status.BOUNDARY].tolist():
                if ON_A_DISCONTINUITY in estimates.message[row]:
                    yield (
                        row,
                        f"{ON_A_DISCONTINUITY}, which may rule out any arrival there: "
                        "fit 'dp' or 'nb'",
                    )
        name = " + ".join(model.alphas(model.names))
        for at in np.flatnonzero(persistence > NEAR_ONE):
            text = f"{name} is {persistence[at]:.4g}, so the latest counts hardly fade"
            yield int(rows[at]), f"{text}: hold it lower with fixed=, or refit on more counts"
        season = max(dict(regressors.seasons), default=0)
        # With pooling, the season of a short series is the panel's.
        seen = estimates.nobs.max() + 0 * rows if estimates.spec.pool else estimates.nobs[rows]
        for row in rows[seen < season].tolist():
            text = f"the history of {estimates.nobs[row]} counts is shorter than the season"
            yield row, f"{text} of {season:g}: fit without it, or on a longer history"
