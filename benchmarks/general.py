"""What a general model costs beside a tuned one, and whether its intervals cover.

Usage: python benchmarks/general.py [speed] [first] [taylor] [coverage] [maxima]
"""

import sys
import warnings
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
from common import hardware, in_turns, peak_megabytes, print_table, real_panel
from release import TODAY, whole_process

import inarjax as ij
from inarjax.likelihood import direct, fast_paths, general
from inarjax.likelihood.derivatives import Derivatives

SEASON = {"season": 52}
ON_ALPHA = SEASON | {"vary": {"alpha": "season"}}
INGARCH = {"lags": 0, "predictor": ij.Ingarch()}
LOG_INGARCH = {"lags": 0, "predictor": ij.Ingarch(link="log")}


def seasonal(length):
    return {"exog": {"z": np.sin(2 * np.pi * np.arange(length) / 52)}, "vary": {"alpha": "z"}}


def small_counts(family, n_series=1000, length=200):
    """With a mean of about 3, and a season in alpha and in mu."""
    params = [-0.5, 0.5, *[0.3] * (family == "nb"), 0.3, 0.6]
    return ij.simulate(family, params, length=length, n_series=n_series, seed=0, **seasonal(length))


def warm(*calls):
    for call in calls * 2:  # a tuned fit compiles once it has been repeated
        call()
    return in_turns(*calls)


def speed():
    def rows():
        for family in ("poisson", "nb"):
            fit = partial(ij.fit, small_counts(family), family)
            tuned, *others = warm(*(partial(fit, **o) for o in (SEASON, ON_ALPHA, INGARCH)))
            yield family, f"{tuned:.2f}", *(f"{t:.1f} ({t / tuned:.0f} times)" for t in others)

    print_table(["1,000 x 200", "Season in the mean, s", "On alpha too", "INGARCH(1, 1)"], rows())
    print(f"\nPeak memory: {peak_megabytes():.0f} MB")


def first():
    x = small_counts("poisson", n_series=None).tolist()
    calls = [
        "ij.fit(x, 'poisson', season=52, vary={'alpha': 'season'})",
        "ij.fit(x, 'nb', season=52, vary={'alpha': 'season'})",
        "ij.fit(x, 'nb', lags=0, predictor=ij.Ingarch())",
    ]
    scripts = ["import jax; jax.numpy.zeros(1)"]
    scripts += [f"import inarjax as ij; x = {x}; {call}.forecast(4).to_frame()" for call in calls]
    bare, *times = in_turns(*(partial(whole_process, TODAY, "-c", each) for each in scripts))
    rows = ((f"`{c}`", f"{t:.1f}", f"{t / bare:.1f}") for c, t in zip(calls, times, strict=True))
    print_table(
        ["A process that fits and forecasts", "s", f"Times starting JAX, {bare:.1f} s"], rows
    )


def _whole_hessian(model, size, score_products, params, series):
    def total(params):
        return direct.log_transitions(model, size, params, *series[:5]).sum()

    return Derivatives(total(params), jax.grad(total)(params), jax.hessian(total)(params))


def taylor():
    """What the general objective gains over `jax.hessian` of the whole definition."""
    fit, programs = partial(ij.fit, small_counts("poisson", 200), "poisson", **ON_ALPHA), {}

    def plainly():
        with (
            patch.object(general, "derivatives", _whole_hessian),
            patch("inarjax.runtime.programs._programs", programs),
        ):
            if not programs:
                jax.clear_caches()
            fit()

    composed, whole = warm(fit, plainly)
    print(f"\nThe Hessian of the whole definition takes {whole / composed:.1f} times as long")


def coverage(length=800, n_series=4000):
    models = {
        "A covariate on alpha": ("poisson", [-0.5, 0.5, 0.3, 0.6], seasonal(length)),
        "INGARCH(1, 1), negative binomial": ("nb", [2.0, 0.1, 0.4, 0.3], INGARCH),
        "Log-linear INGARCH(1, 1)": ("poisson", [0.4, 0.5, 0.25], LOG_INGARCH),
    }

    def rows():
        for name, (family, params, options) in models.items():
            x = ij.simulate(family, params, length=length, n_series=n_series, seed=0, **options)
            fit = ij.fit(x, family, **options)
            covered = (abs(fit.params - params) < 1.96 * fit.bse).mean(0)
            yield name, ", ".join(f"{each:.1%}" for each in covered)

    print_table([f"{n_series:,} series of {length}", "Each parameter's 95% Wald interval"], rows())


def maxima():
    """The tuned models, forced through the general objective."""
    if (x := real_panel("syphilis")) is None:
        return
    jobs = [(family, {}) for family in ("poisson", "nb", "gp", "dp", "geometric", "zip", "zinb")]
    jobs += [("nb", SEASON), ("poisson", {"lags": 2}), ("poisson", {"thinning": "poisson"})]
    jobs += [("poisson", {"level": True})]

    def rows():
        for family, options in jobs:
            tuned = ij.fit(x, family, **options)
            with patch.object(fast_paths, "is_tuned", lambda model: False):
                forced = ij.fit(x, family, **options)
            gap = np.nanmax(abs(forced.llf - tuned.llf))
            yield family, options or "", f"{gap:.0e}", (forced.status != tuned.status).sum()

    print_table(["Family", "Options", "Largest difference in llf", "Other statuses"], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", ij.FitWarning)
    print(hardware())
    for part in sys.argv[1:] or ["speed", "first", "taylor", "coverage", "maxima"]:
        globals()[part]()
