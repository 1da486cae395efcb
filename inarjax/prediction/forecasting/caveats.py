"""Reasons not to trust a forecast that can be computed, each with a remedy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from inarjax.estimation.estimates import Estimates
from inarjax.estimation.newcomers import NEW, NO_COUNT
from inarjax.likelihood.sample import Sample, censored_cells, screen_counts
from inarjax.models.general import GeneralModel
from inarjax.models.status import Status
from inarjax.optimize.optimum import ON_A_DISCONTINUITY
from inarjax.prediction.forecasting.timeline import Future
from inarjax.prediction.history import closed_cells, log_factors
from inarjax.prediction.imputed import as_recorded
from inarjax.prediction.laws.one_step import transitions_in
from inarjax.prediction.remarks import (
    DOUBTFUL_END,
    DOUBTFUL_FIT,
    OUT_OF_RANGE,
    SHORT_HISTORY,
    Remark,
)
from inarjax.runtime.schedule import Rows

FAR = 3  # a mean this many times the largest count, or this fraction of the least, is out of range
NEAR_ONE = 0.99
_LEAST_TO_FALL_FROM = 10
QUIET = 28  # the last counts, above all of which a mean should not climb far
IMPROBABLE = 1e-3  # the chance of a last run of zeros, and the most that sound series are doubted
LEAST_RUN, LEAST_GAP = 3, 8
SHORT = 30  # with fewer counts, over a tenth of totals can pass their 0.95 quantile
_MOSTLY_CENSORED = 0.75  # of a series' counts. Its mean then rests on the shape of the law.
_MUCH_IMPUTED = 1 / 4  # of its total, likewise
_ALWAYS_IN_SEASON = 12  # cycles in a row, which chance seldom gives in any of a season's periods
_SHORT_PANEL = 8  # counts. With fewer, a pooled fit explains under five of each series.

TOO_WIDE = "the counts spread too widely to resolve"

Cells = Float[np.ndarray, "rows time"]
Findings = Iterator[tuple[int, str]]  # a series' row in the panel, and what to say of it


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def _out_of_range(estimates: Estimates, rows: Rows, values: Cells, mean: Cells) -> Findings:
    regressors = estimates.spec.regressors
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


def doubtful_fits(estimates: Estimates, block: Rows) -> Findings:
    regressors = estimates.spec.regressors
    for model, rows, params in estimates.groups(block):
        status = estimates.status[rows]
        for row in rows[status == Status.NOT_CONVERGED].tolist():
            yield row, f"{estimates.message[row]}: fit a simpler model"
        if regressors.names or model.general:
            for row in rows[status == Status.UNIDENTIFIED].tolist():
                remedy = "a simpler model" if model.general else "with fewer covariates"
                yield row, f"{estimates.message[row]}: fit {remedy}"
            for row in rows[status == Status.BOUNDARY].tolist():
                if ON_A_DISCONTINUITY in estimates.message[row]:
                    yield (
                        row,
                        f"{ON_A_DISCONTINUITY}, which may rule out any arrival there: "
                        "fit 'dp' or 'nb'",
                    )
        name, persistence = model.persistence(params)
        for at in np.flatnonzero(persistence > NEAR_ONE):
            text = (
                "the latest counts hardly fade: hold it lower with fixed=, or refit on more counts"
            )
            if persistence[at] >= 1:
                text = "the forecast grows without bound: trust it only while that growth lasts"
            yield int(rows[at]), f"{name} is {persistence[at]:.4g}, so {text}"
        season = max(dict(regressors.seasons), default=0)
        # With pooling, the season of a short series is the panel's.
        seen = estimates.nobs.max() + 0 * rows if estimates.spec.pool else estimates.nobs[rows]
        for row in rows[seen < season].tolist():
            text = f"the history of {estimates.nobs[row]} counts is shorter than the season"
            yield row, f"{text} of {season:g}: fit without it, or on a longer history"


def _since_last(marked: np.ndarray) -> np.ndarray:
    """The cells after each row's last marked one."""
    return ~np.logical_or.accumulate(marked[:, ::-1], axis=1)[:, ::-1]


def _last_seen(seen: np.ndarray, count: int) -> np.ndarray:
    return seen & (seen[:, ::-1].cumsum(1, dtype=np.int32)[:, ::-1] <= count)


def _climbs(
    estimates: Estimates, block: Rows, values: Cells, moments: tuple[Cells, Cells], future: Future
) -> Findings:
    """Means far above a long quiet stretch, beyond what covariates, exposure or chance explain."""
    (mean, variance), seen = moments, values == values
    quiet = _last_seen(seen, QUIET)
    usual = np.sum(values, axis=1, where=quiet, keepdims=True) / QUIET
    largest = np.max(values, axis=1, where=quiet, initial=1, keepdims=True)
    bound = np.maximum(FAR * usual, largest)
    high = (mean > bound) & (seen.sum(1, keepdims=True) > QUIET)
    high &= mean - usual > 2 * np.sqrt(variance / QUIET)  # lumpy demand is often quiet
    for model, rows, params in estimates.groups(block[high.any(1)]):
        places, ahead = np.flatnonzero(np.isin(block, rows)), mean.shape[1]
        if model.general:  # any of its covariates may be the cause
            planned = np.array(np.inf if estimates.spec.regressors else 1)
        else:
            past = log_factors(model, params, estimates.panel.covariates, rows, values.shape[1])
            past = np.mean(
                np.exp(past), axis=1, where=quiet[places] & (past == past), keepdims=True
            )
            planned = np.fmax(np.exp(log_factors(model, params, future, rows, ahead)) / past, 1)
        far = high[places] & (mean[places] > planned * bound[places])
        for at, step in zip(places[far.any(1)], far.argmax(1)[far.any(1)], strict=True):
            yield (
                int(block[at]),
                f"the mean at step {step + 1} is {_number(mean[at, step])}, yet the last {QUIET} "
                f"counts average {_number(usual[at, 0])}: if the higher counts of the past will "
                "not return, fit on the later periods alone, or forecast fewer steps",
            )


def _last_zeros(estimates: Estimates, block: Rows, values: Cells) -> Findings:
    """Runs of zeros at the end that are improbable, as the product of their one-step chances."""
    seen, positive = values == values, values > 0
    run = seen & _since_last(positive)
    length = run.sum(1)
    # The share of zeros before the run, lately or ever, rules out most series at little cost.
    shares = [
        1 - (each & positive).sum(1) / (each.sum(1) + 1)
        for each in (seen & ~run, _last_seen(seen & ~run, QUIET))
    ]
    suspect = (length >= LEAST_RUN) & (np.minimum(*shares) ** length < IMPROBABLE**0.5)
    place = np.empty(len(estimates), int)
    place[block] = np.arange(len(block))

    def in_the_run(rows: Rows, sample: Sample, _: object) -> np.ndarray:
        return run[place[rows], : sample.values.shape[1]]

    for series, _, transitions in transitions_in(estimates, block[suspect], in_the_run):
        logs = np.bincount(place[series], transitions.log_chance_of_zero(), len(block))
        for at in np.flatnonzero(logs < np.log(IMPROBABLE)):
            yield (
                int(block[at]),
                f"its last {length[at]} counts are 0, which the fit finds improbable: if it was "
                "out of stock or unreported, make those periods missing or closed=; if it has "
                "ended, leave it out",
            )


def _last_gaps(estimates: Estimates, block: Rows, values: Cells) -> Findings:
    """Gaps at the end that are long, and over twice any between the series' counts."""
    panel, seen = estimates.panel, values == values
    within = np.arange(values.shape[1]) < panel.lengths[block, None]
    missing = within & ~seen & ~closed_cells(panel, block, values.shape[1])
    length = (missing & _since_last(seen)).sum(1)
    for at in np.flatnonzero((length >= LEAST_GAP) & (estimates.status[block] <= Status.CONSTANT)):
        if length[at] > 2 * np.diff(missing[at].cumsum()[seen[at]]).max(initial=0):
            yield (
                int(block[at]),
                f"it has no count in its last {length[at]} periods, and is forecast as if it had "
                "gone on: if those were zeros, give them or use absent='zero'; if it has ended, "
                "leave it out",
            )


def _stale_states(estimates: Estimates, block: Rows, values: Cells) -> Findings:
    """A predictor's state stands still in a gap, and so is out of date just after a long one."""
    model, seen = estimates.spec.models[0], values == values
    if not (isinstance(model, GeneralModel) and model.recursion and model.recursion._remembers):
        return
    missing = ~seen & ~closed_cells(estimates.panel, block, values.shape[1])
    for at, recent in enumerate(_last_seen(seen, LEAST_RUN + 1)):
        if (length := np.diff(missing[at].cumsum()[recent]).max(initial=0)) >= LEAST_RUN:
            yield (
                int(block[at]),
                f"its last counts follow a gap of {length} periods, so the predictor still "
                "rests on those before it: forecast again when more counts have come",
            )


def _sold_out(estimates: Estimates, block: Rows, values: Cells) -> Findings:
    """Censored counts bound the true ones only from below. The `values` have them imputed."""
    if (censored := censored_cells(estimates.panel, block, values)) is None:
        return
    seen = values == values
    share = censored.sum(1) / seen.sum(1).clip(1)
    recorded = screen_counts(as_recorded(estimates.panel), block)[0]
    imputed = 1 - np.nansum(recorded, 1) / np.nansum(values, 1).clip(1)
    cycles = [int(each) for each, _ in estimates.spec.regressors.seasons if each % 1 == 0]

    def last_run(cells: tuple[slice, slice]) -> np.ndarray:
        return (censored[cells] & _since_last(seen[cells] & ~censored[cells])).sum(1)

    phases = (np.s_[:, at::cycle] for cycle in cycles for at in range(min(cycle, seen.shape[1])))
    run, seasonal = last_run(np.s_[:, :]), np.max([0 * share, *map(last_run, phases)], 0)
    for at in np.flatnonzero(censored.any(1)):
        reasons = {
            f"its last {run[at]} counts are censored": run[at] >= LEAST_GAP,
            f"{share[at]:.0%} of its counts are censored": share[at] > _MOSTLY_CENSORED,
            f"{imputed[at]:.0%} of its demand is imputed": imputed[at] > _MUCH_IMPUTED,
            "one period of its season keeps being censored": seasonal[at] >= _ALWAYS_IN_SEASON,
        }
        if reason := next(filter(reasons.get, reasons), None):
            remedy = "raise the stock until it lasts"
            yield int(block[at]), f"{reason}, so the forecast may be far off: {remedy}"


def _short_histories(estimates: Estimates, block: Rows) -> Findings:
    short = block[estimates.nobs[block] < SHORT]
    for model, rows, _ in estimates.groups(short):
        for row in rows.tolist() if estimates.spec.free_count(model) else ():
            text = f"with only {estimates.nobs[row]} counts fitted, its quantiles are too narrow"
            yield row, f"{text}: fit a panel with pool=True, or forecast with replications=200"


def _short_panel(estimates: Estimates, block: Rows) -> Findings:
    if (longest := estimates.nobs.max()) < _SHORT_PANEL:
        for _, rows, _ in estimates.groups(block):
            text = f"no series has more than {longest} counts fitted, so the intervals are rough"
            yield from ((row, f"{text}: fit again as counts come in") for row in rows.tolist())


def about(
    estimates: Estimates,
    block: Rows,
    moments: tuple[Cells, Cells],
    future: Future,
    taken_as_known: bool,
) -> Iterator[Remark]:
    """Every caveat for these series, given each step's mean and variance."""
    values = screen_counts(estimates.panel, block)[0]
    without_counts = set(block[np.isnan(values).all(1)].tolist())
    far = dict(_climbs(estimates, block, values, moments, future))
    found = {
        OUT_OF_RANGE: (far | dict(_out_of_range(estimates, block, values, moments[0]))).items(),
        DOUBTFUL_FIT: doubtful_fits(estimates, block),
        DOUBTFUL_END: [
            *_last_zeros(estimates, block, values),
            *_last_gaps(estimates, block, values),
            *_stale_states(estimates, block, values),
            *_sold_out(estimates, block, values),
        ],
    }
    if estimates.spec.pool:
        found[SHORT_HISTORY] = _short_panel(estimates, block)
    elif taken_as_known:
        found[SHORT_HISTORY] = _short_histories(estimates, block)
    for kind, findings in found.items():
        # The checks compare a forecast with its series' counts, so they need some.
        yield from (Remark(row, kind, text) for row, text in findings if row not in without_counts)
    for row in block[np.isin(estimates.message[block], (NEW, NO_COUNT))].tolist():
        yield Remark(row, "", estimates.message[row])
