"""What each fast path buys: whole jobs with it switched off, over the same jobs with it.

Usage: python benchmarks/fast_paths.py [--rounds 2] [part of a path's name ...] [--check]

`--check` gives instead the share of a first call that goes to checking its programs' results.
"""

import argparse
from pathlib import Path

from common import hardware, print_table, seconds
from jobs import JOBS, available, least_times
from release import TODAY, scratch, session
from search import stored


def never(decision: str, answer: str = "False") -> str:
    return f"from inarjax.likelihood import fast_paths as f; f.{decision} = lambda *_: {answer}"


# How to switch each path off, and jobs that it is for.
PATHS = {
    "NumPy for small jobs": (
        "import os; os.environ['INARJAX_COMPILE'] = 'always'",
        ["carparts, Poisson"],
    ),
    "Compiling": (never("compiles"), ["m5 x 10, pooled", "low, gp"]),
    "Compiled search": (never("compiles_search"), ["carparts x 2, trend"]),
    "Fusion": (never("fuses"), ["m5 x 10, pooled", "low, gp"]),
    "Bound on counts": (never("bound_on_counts", "np.inf"), ["carparts x 2, trend", "low, gp"]),
    "Distinct transitions": (never("by_transition"), ["syphilis, auto"]),
    "Tables": (never("has_tables"), ["low, gp", "mid, gp"]),
    "Recurrence": (never("has_recurrence"), ["hospital, preset", "m5 x 10, pooled"]),
    "Lag filters": (never("has_lag_filters"), ["hospital, two lags and a trend"]),
    "Closed form for zeros": (never("skips_zeros"), ["m5, levels"]),
    "Fourier": (never("by_fourier"), ["hospital, two lags", "hospital, gp"]),
    "Pilot": (never("pilot_share"), ["m5 x 10, pooled"]),
    "Compiled forecasts": (
        f"{never('has_feedback_program')}; {never('compiles_path_means')}",
        ["m5 x 10, forecast"],
    ),
    "The level's sums": (
        "from inarjax.predictors import level_sums; level_sums.FEW_COVARIATES = 0",
        ["m5 x 10, pooled"],
    ),
    "Compiled histories": (never("compiles_histories"), ["m5 x 40, preset"]),
    "Blocked scan": ("from inarjax.numerics import filters; filters._WIDE = 0", ["m5, levels"]),
    "Rough quantiles": (
        "from inarjax.prediction.laws import inversion; inversion._MOST_ROUGH = -np.inf",
        ["carparts, preset", "carparts, Poisson"],
    ),
    "Homogeneous recursion": (
        "from inarjax.prediction.forecasting.timeline import Timeline as T; "
        "T.homogeneous = property(lambda line: np.zeros(len(line.counts), bool))",
        ["carparts, Poisson", "syphilis, auto"],
    ),
}

_TIME_THE_CHECKS = """
import time
from inarjax.runtime import checks
confirmed, spent = checks.confirmed, []
def timed(agrees):
    start = time.perf_counter()
    verdict = agrees()
    spent.append(time.perf_counter() - start)
    return verdict
checks.confirmed = lambda use, agrees: confirmed(use, lambda: timed(agrees))
"""


def gains(names, rounds):
    for name in names:
        switch, jobs = PATHS[name]
        for job in filter(available, jobs):
            on, off = least_times(rounds, job, (TODAY, ""), (TODAY, switch))
            yield name, job, *(f"{each:.2f}" for each in off / on)


def cost_of_checks():
    result = Path(scratch().name, "spent")
    for name, job in JOBS.items():
        if available(name):
            with session(TODAY, INARJAX_COMPILE=job.compiles) as run:
                run(f"import jax; jax.numpy.zeros(1); x = np.load({stored(job.panel)!r})")
                run(f"exec({_TIME_THE_CHECKS!r})")
                whole = seconds(lambda run=run, job=job: run(job.call))
                run(f"open({str(result)!r}, 'w').write(str(sum(spent)))")
            if spent := float(result.read_text()):
                yield name, f"{whole:.2f}", f"{spent:.3f}", f"{spent / (whole - spent):.1%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="*", default=[""])
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--check", action="store_true")
    asked = parser.parse_args()
    print(hardware())
    if asked.check:
        print_table(["Job", "First call, s", "Checks, s", "They add"], cost_of_checks())
    else:
        names = [name for name in PATHS if any(part in name for part in asked.paths)]
        print_table(["Fast path", "Job", "Gain at first", "Warm"], gains(names, asked.rounds))
