"""`inarjax.fit`."""

from __future__ import annotations

from typing import Any, Unpack

from inarjax.estimation.batch import estimate, own_copy
from inarjax.estimation.options import FitOptions
from inarjax.estimation.presets import USUAL_FAMILY
from inarjax.estimation.request import Request
from inarjax.families import FamilyLike
from inarjax.models.pure_calls import refuse_tracers
from inarjax.models.status import announce
from inarjax.results import Fit
from inarjax.runtime.options import lists_options


@lists_options(FitOptions)
def fit(data: Any, family: FamilyLike = USUAL_FAMILY, **options: Unpack[FitOptions]) -> Fit:
    r"""Fit an INAR model to one series, or to every series of a panel.

    Each count is what survives of the one before, under the `thinning`, plus an innovation from
    the `family`:

    .. math:: X_t = \alpha \circ X_{t-1} + \varepsilon_t

    A series that cannot be fitted gets a status and a message, and never affects the others. The
    rest affect each other only with `shared`, `pool`, `common` or a `preset`.

    Args:
        data: An array with time on its last axis, a list of sequences, a data frame, a `Panel`
            or a file's path. NaN is missing.
        family: "poisson", "double_poisson" ("dp"), "generalized_poisson" ("gp"),
            "negative_binomial" ("nb"), "geometric", "zero_inflated_poisson" ("zip"),
            "zero_inflated_negative_binomial" ("zinb"), "semiparametric", a `Family`, or "auto" to
            choose for each series among `candidates`.
        {options}
        **layout: How to read a frame or file: `id_col`, `time_col`, `target_col` and the rest.

    Raises:
        InputError: An argument is wrong, or every series is invalid.

    Warns:
        FitWarning: Once, with counts, if any series' status is not "ok".

    >>> result = fit([2, 3, 3, 5, 4, 4, 2, 1, 1, 0, 2, 3, 2, 2], "poisson")
    >>> result.status, result.param_names
    ('ok', ('alpha', 'mu'))
    """
    refuse_tracers("fit", "inarjax.mle", data, options.get("exog"), options.get("exposure"))
    request = Request.of(FitOptions, options)
    panel, regressors = request.load(data)
    spec = request.specify(regressors, family)
    if spec.coupled:  # its search holds the whole panel, and so should not hold it in doubles too
        panel = own_copy(panel)
    estimates = estimate(panel, spec, request.execution)
    announce(panel, estimates.status, estimates.message)
    return Fit(estimates)
