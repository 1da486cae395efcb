"""The coverage of 95% intervals and the size of 5% tests, by simulation.

Usage: python benchmarks/calibration.py [intervals] [tests] [extensions]
"""

import sys

import numpy as np
from common import hardware, print_table

import inarjax as ij

TRUTH = {"poisson": [0.3, 2.0], "dp": [0.3, 5.0, 2.0], "gp": [0.3, 1.0, 0.5]}
LENGTHS = (100, 800)
# Replications: the dearer intervals get fewer.
MANY, FOR_PROFILE, FOR_BOOTSTRAP, RESAMPLES = 4000, 1000, 400, 119

COVARIATES = np.column_stack([np.sin(np.arange(800) / 8), np.arange(800) % 7 == 0])
EXTENSIONS = {
    "nb": ("nb", [0.3, 2.0, 0.5], {}),
    "geometric": ("geometric", [0.3, 1.5], {}),
    "zip": ("zip", [0.3, 3.0, 0.3], {}),
    "zinb": ("zinb", [0.3, 4.0, 0.2, 0.3], {}),
    "poisson, two covariates": ("poisson", [0.3, 0.3, 0.4, 0.5], {"exog": COVARIATES}),
    "poisson, lags 1 and 12": ("poisson", [0.3, 0.2, 1.0], {"lags": [1, 12]}),
    "poisson, lags 1, 2 and 3": ("poisson", [0.25, 0.2, 0.15, 0.6], {"lags": 3}),
}


def covered(ends, truth):
    """A series without an interval counts as a miss."""
    shares = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean(0)
    return " / ".join(f"{100 * share:.1f}" for share in shares)


def error(count):
    return f"± {100 * np.sqrt(0.05 * 0.95 / count):.1f}"


def intervals():
    kinds = {
        f"Wald, {name}": (MANY, {"cov_type": name}, {})
        for name in ("observed", "expected", "opg", "sandwich")
    }
    kinds |= {f"Wald, {name}": (MANY, {"method": name}, {}) for name in ("yw", "cls")}
    kinds["Profile"] = FOR_PROFILE, {}, {"method": "profile"}
    kinds["Bootstrap"] = FOR_BOOTSTRAP, {}, {"method": "bootstrap", "replications": RESAMPLES}
    for length in LENGTHS:
        data = {
            f: ij.simulate(f, p, length=length, n_series=MANY, seed=length)
            for f, p in TRUTH.items()
        }
        for name, (count, how, interval) in kinds.items():
            cells = [
                covered(ij.fit(data[f][:count], f, **how).conf_int(**interval), TRUTH[f])
                for f in TRUTH
            ]
            yield length, name, *cells, error(count)


def tests():
    def size(test):
        return f"{100 * np.mean(test.pvalue < 0.05):.1f}"

    def draw(family, params):
        return [ij.simulate(family, params, length=n, n_series=MANY, seed=n + 1) for n in LENGTHS]

    poisson = draw("poisson", TRUTH["poisson"])
    for side in ("over", "under", "two-sided"):
        yield (
            f"Dispersion, {side}",
            *(size(ij.dispersion_test(x, alternative=side)) for x in poisson),
        )
    for family in ("dp", "gp", "nb", "zip"):
        yield f"Poisson against {family}", *(size(ij.lr_test(x, family)) for x in poisson)
    for family, (_, *own) in TRUTH.items():
        found = (ij.lr_test(x, family, null="independence") for x in draw(family, [0, *own]))
        yield f"alpha = 0, {family}", *map(size, found)
    yield "Ljung-Box, 10 lags", *(size(ij.fit(x).diagnostics().ljung_box()) for x in poisson)


def extensions():
    for name, (family, truth, options) in EXTENSIONS.items():
        x = ij.simulate(family, truth, length=800, n_series=1000, seed=0, **options)
        fit = ij.fit(x, family, **options)
        means = " / ".join(f"{value:.3f}" for value in fit.params.mean(0))
        yield name, " / ".join(map(str, truth)), means, covered(fit.conf_int(), truth)


if __name__ == "__main__":
    print(hardware())
    headers = {
        "intervals": [
            "T",
            "Interval",
            *(f"{f} {tuple(p)}" for f, p in TRUTH.items()),
            "Monte Carlo error",
        ],
        "tests": [f"Size in %, {error(MANY)}", *(f"T = {length}" for length in LENGTHS)],
        "extensions": [
            "Model, T = 800",
            "Truth",
            "Mean estimate",
            f"Wald coverage in %, {error(1000)}",
        ],
    }
    for part in sys.argv[1:] or headers:
        print_table(headers[part], globals()[part]())
