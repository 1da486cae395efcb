"""The one place that says which fast path a job takes.

A fast path gives what the general one gives, sooner. Each function here decides on one, from the
model and the data's size, and `benchmarks/fast_paths.py` measures it by making that function say
no. One that gains less than 1.3 times on the jobs that it is for is not kept.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.likelihood.derivatives import has_plain_weights
from inarjax.likelihood.pmfs import is_bernoulli
from inarjax.models.model import Model
from inarjax.numerics import fusion
from inarjax.runtime import checks
from inarjax.runtime.schedule import compiling, tile_scale

SEARCH = "search"  # with a model, this names its whole search among what a job compiles
FEEDBACK, PATH_MEANS = "feedback", "path means"  # and these, the programs of a forecast
HISTORIES = "histories"  # and this, those that pass over the counts outside the search

# These change only speed.
_MOSTLY_NOT_ZERO = 0.75  # the share of counts from which picking out the zeros gains nothing
_WORTH_FOURIER = 40  # possible numbers of survivors in the average transition, for one lag
MODERATE = 256  # counts below this have so few terms that finding their band saves little
_SHORT = 512  # periods. With more, an evaluation dwarfs Newton's step in NumPy.
_FEW_PARAMETERS = 10  # with more, Newton's step takes too long to compile
_FEW_PERIODS = 8  # that a forecast's program carries along for the lags, each as an array

# These change a result, within the pooled search's tolerance or by one step of a spread.
_LONG = 500  # counts. In shorter series the search's path decides which local mode each finds.
_PILOT_SERIES = 96  # enough to know a spread to a tenth
_LEAST_PILOT_SHARE = 1 / 32  # a smaller sample would save no more
_MOST_PILOT_SHARE = 1 / 4  # with a larger one, its three searches cost what they save


def is_tuned(model: Model) -> bool:
    """Any of the paths below, in place of the `general` objective."""
    return not model.general


def compiles(model: Model) -> bool:
    """Programs in place of NumPy, if `optimize.effort` found that this job repays them."""
    return compiling(model) and checks.trusted()


def compiles_search(model: Model, periods: int) -> bool:
    """Newton's steps in the program too, for a law that varies. A constant law's always are."""
    small = periods < _SHORT and model.size <= _FEW_PARAMETERS
    return small and tile_scale() == 1 and compiling((model, SEARCH))


def has_feedback_program(model: Model, reach: int) -> bool:
    """For the generating functions of `period_recursion`, where the lags `reach` so far."""
    closed_form = model.built_in and model.law._is_katz and is_bernoulli(model.thinning)
    return closed_form and reach <= _FEW_PERIODS


def compiles_path_means(reach: int) -> bool:
    """A program for `path_means`, if the job repays it."""
    return reach <= _FEW_PERIODS and compiling(PATH_MEANS)


def compiles_histories() -> bool:
    """A program for `past_shifts`, if the job repays it."""
    return compiling(HISTORIES) and checks.trusted()


def compiles_readings() -> bool:
    """One for the common factor's sums, on an accelerator. They are matrix products in NumPy."""
    return tile_scale() > 1 and compiles_histories()


def fuses(model: Model, scale: int) -> bool:
    """`numerics.fusion`, on a processor. A user's code may hold what that cannot rewrite."""
    plain = model.built_in or (has_plain_weights(model.law) and is_bernoulli(model.thinning))
    return fusion.IS_SOUND and scale == 1 and plain


def bound_on_counts(largest: int) -> float:
    """For a program. With one, `band` sums every term, which is quicker to compile."""
    return MODERATE if largest < MODERATE else np.inf


def by_transition(model: Model) -> bool:
    """`by_transition` in place of `periodwise`: under one law, equal transitions count once."""
    return not model.predictor.varies


def has_tables(model: Model) -> bool:
    """`table` in place of `band`, for the series that `packing` finds it cheaper for."""
    return is_bernoulli(model.thinning) and len(model.lags) == 1 and not model.predictor.varies


def has_recurrence(model: Model) -> bool:
    """`recurrence` in place of `band`, wherever it holds."""
    katz = model.built_in and (model.law._is_katz or model.law._inflates_katz)
    return katz and is_bernoulli(model.thinning) and len(model.lags) == 1


def has_lag_filters(model: Model) -> bool:
    """`several_lags` in place of `convolved_lags`."""
    return is_bernoulli(model.thinning)


def skips_zeros(model: Model, positive: int, counts: int) -> bool:
    """In NumPy, a closed form for the counts of 0 in place of any kernel."""
    closed_form = is_bernoulli(model.thinning) and model.predictor.varies and model.law._divisible
    return closed_form and positive < _MOSTLY_NOT_ZERO * counts


def by_fourier(
    model: Model, terms: Int[np.ndarray, " n"], transitions: Float[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """In NumPy, `fourier` in place of the sums over survivors, for series with so many `terms`."""
    large = terms > _WORTH_FOURIER / len(model.lags) ** 2 * transitions
    return large & is_bernoulli(model.thinning)


def pilot_share(series: int, counts: int) -> float:
    """The share of a pooled panel that `joint.pilot` fits first; or 0."""
    share = max(_PILOT_SERIES / series, _LEAST_PILOT_SHARE)
    return share if share <= _MOST_PILOT_SHARE and counts >= _LONG * series else 0
