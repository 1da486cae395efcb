"""Check on every real series that no model's maximum falls below that of one nested in it.

Usage: python benchmarks/nesting.py [FAMILY ...]
"""

import sys

import numpy as np
from common import print_table, real_panel

import inarjax as ij

NESTED = {
    "poisson": [],
    "geometric": [],
    "dp": ["poisson"],
    "gp": ["poisson"],
    "nb": ["poisson", "geometric"],
    "zip": ["poisson"],
    "zinb": ["nb", "zip"],
}


def rows(name, x, season, families):
    forms = {"plain": {}, "lags 1 and 2": {"lags": 2}, "seasonal": {"season": season}}
    llf = {}
    for family in families:
        for form, options in forms.items():
            fit = ij.fit(x, family, hold_back=2, **options)
            llf[family, form] = fit.llf
            below = [(other, form) for other in NESTED[family]] + [(family, "plain")] * bool(
                options
            )
            gaps = [np.nanmin(fit.llf - llf[key]) for key in below if key in llf]
            unfinished = np.count_nonzero(fit.status == "not_converged")
            yield name, family, form, f"{min(0, *gaps):.1e}" if gaps else "", unfinished


if __name__ == "__main__":
    panels = {"carparts": 12, "syphilis": 52}
    print_table(
        ["Panel", "Family", "Model", "Worst shortfall", "Not converged"],
        (
            row
            for name, season in panels.items()
            if (x := real_panel(name)) is not None
            for row in rows(name, x, season, sys.argv[1:] or NESTED)
        ),
    )
