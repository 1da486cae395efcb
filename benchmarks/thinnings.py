"""The thinning operators: coverage, maxima on real panels, and times against binomial thinning.

Usage: python benchmarks/thinnings.py [coverage] [maxima] [times]
"""

import sys
from functools import partial

import numpy as np
from common import DATA, hardware, in_turns, print_table, real_panel
from release import TODAY, whole_process

import inarjax as ij

sys.path[1:1] = [str(TODAY / "tests"), str(TODAY / "tests" / "thinnings")]
from operators import OTHERS, many_starts  # noqa: E402

PANELS = ("carparts", "syphilis")
REPLICATIONS, SAMPLE, STARTS = 1000, 12, 6


def coverage():
    def rows():
        for thinning, others in OTHERS.items():
            for family, own in (("poisson", [2.0]), ("nb", [2.0, 0.5])):
                truth, options = [0.5, *others, *own], {"thinning": thinning}
                x = ij.simulate(family, truth, length=800, n_series=REPLICATIONS, seed=0, **options)
                cells = []
                for estimator in ({}, {"cov_type": "expected"}, {"method": "cls"}):
                    ends = ij.fit(x, family, **estimator, **options).conf_int()
                    covered = (ends[..., 0] <= truth) & (truth <= ends[..., 1])
                    cells.append(" / ".join(f"{100 * share:.1f}" for share in covered.mean(0)))
                yield thinning, f"{family} {tuple(truth)}", *cells

    print_table(["Thinning", "Truth, T = 800", "Observed", "Expected", "CLS"], rows())


def maxima():
    """Shortfalls in the log-likelihood. The independent search takes a sample of the series."""

    def rows():
        for name in PANELS:
            if (x := real_panel(name)) is None:
                continue
            for family in ("poisson", "nb"):
                binomial = ij.fit(x, family).llf
                fitted = np.flatnonzero(binomial == binomial)
                sample = np.random.default_rng(0).choice(fitted, SAMPLE, replace=False)
                for thinning in OTHERS:
                    fit = ij.fit(x, family, thinning=thinning)
                    best = [many_starts(thinning, family, x[row], STARTS) for row in sample]
                    below, short = binomial - fit.llf, (best - fit.llf[sample]).max()
                    failed = (fit.status == "not_converged").sum()
                    gain = f"{-np.nansum(below):.1f}"
                    yield name, family, thinning, gain, (below > 1e-6).sum(), f"{short:.0e}", failed

    header = "Gain over binomial", "Series below it", "Worst shortfall", "Not converged"
    print_table(["Panel", "Family", "Thinning", *header], rows())


def times():
    def rows():
        for name in PANELS:
            if (x := real_panel(name)) is None:
                continue
            for family in ("poisson", "nb"):
                names = "binomial", *OTHERS
                fits = [partial(ij.fit, x, family, thinning=each) for each in names]
                in_turns(*fits, repeats=10)  # until each has compiled whatever it will
                script = f"import inarjax; inarjax.fit({str(DATA / f'{name}.csv')!r}, {family!r}, "
                scripts = (f"{script}thinning={each!r})" for each in names)
                first = in_turns(*(partial(whole_process, TODAY, "-c", each) for each in scripts))
                for kind, (usual, *others) in (("Warm", in_turns(*fits)), ("First", first)):
                    yield name, family, kind, f"{usual:.2f}", *(f"{t / usual:.1f}" for t in others)

    print_table(["Panel", "Family", "Fit", "Binomial, s", *(f"{n}, ratio" for n in OTHERS)], rows())


if __name__ == "__main__":
    print(hardware())
    for part in sys.argv[1:] or ["coverage", "maxima", "times"]:
        globals()[part]()
