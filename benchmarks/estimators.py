"""Coverage under method="ml", the size and power of the semiparametric test, and real data.

Usage: python benchmarks/estimators.py [coverage] [size] [power] [carparts]
"""

import sys

import numpy as np
from calibration import TRUTH, covered, error
from common import hardware, print_table, real_panel

import inarjax as ij

FAMILIES = ("poisson", "dp", "gp", "nb", "geometric", "zip", "zinb")
FOR_COVERAGE, FOR_SIZE, FOR_POWER = 1000, 1000, 100
RESAMPLES = 19  # the fewest with which a 5% test is exact for a known null


def coverage():
    for family, truth in TRUTH.items():
        x = ij.simulate(family, truth, length=300, n_series=FOR_COVERAGE, seed=0).astype(float)
        x[np.random.default_rng(1).random(x.shape) < 0.3] = np.nan
        full, given = (ij.fit(x, family, method=method) for method in ("ml", "cml"))
        errors = [np.sqrt(np.mean((fit.params - truth) ** 2, 0)) for fit in (full, given)]
        ratios = " / ".join(f"{ratio:.2f}" for ratio in errors[0] / errors[1])
        yield f"{family} {tuple(truth)}", covered(full.conf_int(), truth), ratios


def rejected(family, params, null, count):
    x = ij.simulate(family, params, length=100, n_series=count, seed=2)
    test = ij.lr_test(x, "semiparametric", null=null, replications=RESAMPLES)
    return f"{family} {tuple(params)}", null, f"{100 * np.mean(test.pvalue <= 0.05):.1f}"


def size():
    for family, params in {"poisson": [0.5, 1.0], "nb": [0.3, 1, 0.5]}.items():
        yield rejected(family, params, family, FOR_SIZE)
    x = ij.simulate("nb", [0, 1, 0.5], length=100, n_series=FOR_SIZE, seed=3)
    pvalue = ij.lr_test(x, "semiparametric", null="independence").pvalue
    yield "nb (0, 1, 0.5)", "independence", f"{100 * np.mean(pvalue <= 0.05):.1f}"


def power():
    yield rejected("nb", [0.3, 1, 0.5], "poisson", FOR_POWER)
    yield rejected("semiparametric", [0.3, 0.5, 0.1, 0.4], "gp", FOR_POWER)


def carparts():
    if (x := real_panel("carparts")) is not None:
        free = ij.fit(x, "semiparametric").llf
        for family in FAMILIES:
            lead = free - ij.fit(x, family).llf
            yield family, np.sum(lead == lead), np.sum(lead < -1e-8), f"{np.nanmin(lead):.1e}"


if __name__ == "__main__":
    print(hardware())
    headers = {
        "coverage": [
            "T = 300, 30% missing",
            f"Wald coverage in %, {error(FOR_COVERAGE)}",
            "RMSE over CML's",
        ],
        "size": ["T = 100", "Null", f"Rejected in %, {error(FOR_SIZE)}"],
        "power": ["T = 100", "Null", "Rejected in %"],
        "carparts": ["Family", "Series", "Above the semiparametric fit", "Its least lead"],
    }
    for part in sys.argv[1:] or headers:
        print_table(headers[part], globals()[part]())
