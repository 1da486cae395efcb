"""Fits of real series against published values and an independent fitter's results."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax.families import as_family

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

EFRON = ij.DoublePoisson(normalizer="efron")
DP_NONE = ij.DoublePoisson(normalizer="none")
GP_NONE = ij.GeneralizedPoisson(normalizer="none")

# fmt: off
PUBLISHED = [
    ("syphilis", "poisson", [.14796, 21.06336], [.02609, .70873], -1006.269764, 2016.54, 2023.22),
    ("syphilis", "gp", [.07975, 9.36144, .58850], [.04965, .81642, .02554],
     -804.575037, 1615.15, 1625.18),
    ("syphilis", EFRON, [.11541, 21.97632, .20008], [.04043, 1.22040, .01946],
     -779.749259, 1565.50, 1575.53),
    ("syphilis", "dp", [.11243, 22.07319, .20255], [.04040, 1.21913, .01973],
     -780.354127, 1566.71, 1576.74),
    ("violence", "poisson", [.15616, .32794], [.09306, .05665], -110.490996, 224.98, 230.91),
    ("violence", GP_NONE, [.16128, .36322, -.11420], [.08329, .06269, .05273],
     -108.929504, 223.86, 232.75),
    ("violence", "gp", [.16121, .36309, -.11378], [.08333, .06259, .05200],
     -108.930675, 223.86, 232.75),
    ("violence", DP_NONE, [.19243, .31414, 1.26640], [.08931, .04984, .15763],
     -108.820000, 223.64, 232.53),
    ("violence", "dp", [.16404, .38942, 1.76671], [.08236, .04348, .53007],
     -109.028274, 224.06, 232.95),
]
# fmt: on


@pytest.mark.parametrize(("name", "family", "params", "bse", "llf", "aic", "bic"), PUBLISHED)
def test_the_papers_series_to_every_digit(paper_series, name, family, params, bse, llf, aic, bic):
    fit = ij.fit(paper_series[name], family)
    assert fit.status == "ok"
    assert fit.params.round(5).tolist() == params
    assert fit.bse.round(5).tolist() == bse
    assert (round(fit.llf, 6), round(fit.aic, 2), round(fit.bic, 2)) == (llf, aic, bic)


def test_efrons_constant_gives_no_fit_where_it_is_unbounded(paper_series):
    fit = ij.fit(paper_series["violence"], EFRON)
    assert fit.status == "not_converged"
    assert "unbounded" in fit.message
    assert np.isnan([*fit.params, fit.llf]).all()


@pytest.mark.parametrize("family", ["poisson", "dp", "gp"])
@pytest.mark.parametrize("name", ["syphilis", "carparts", "hospital"])
def test_every_reference_row(data_file, name, family):
    panel = pd.read_csv(data_file(f"{name}.csv"), index_col=0)
    reference = pd.read_csv(data_file(f"../reference/{name}.csv"), dtype={"series": str})
    reference = reference[reference.family == as_family(family).name]
    values = panel[reference.series].to_numpy(float).T
    fit = ij.fit(values, family)

    assert "not_converged" not in fit.status
    assert (fit.llf >= reference.llf - 1e-4).all()
    independent = [oracles.loglik(family, *each) for each in zip(fit.params, values, strict=True)]
    assert_allclose(fit.llf, independent, rtol=1e-10, atol=1e-7)
    interior = reference.interior.to_numpy()
    assert set(fit.status[interior]) == {"ok"}
    errors = reference[[f"{name}_se" for name in fit.param_names]]
    assert_allclose(fit.bse[interior], errors[interior], rtol=1e-3)


def test_a_seasonal_fit_does_not_stop_at_a_peak_below_the_plain_one(data_file):
    x = ij.read(data_file("carparts.csv")).values[2396]
    assert ij.fit(x, "zip", season=12, hold_back=2).llf >= ij.fit(x, "zip", hold_back=2).llf


@pytest.mark.parametrize("name", ["syphilis", "carparts"])
def test_no_family_falls_below_one_nested_in_it(data_file, name):
    values = pd.read_csv(data_file(f"{name}.csv"), index_col=0).to_numpy(float).T[::2]
    nested = {
        "dp": ["poisson"],
        "gp": ["poisson"],
        "nb": ["poisson", "geometric"],
        "zip": ["poisson"],
        "zinb": ["nb", "zip"],
    }
    fits = {family: ij.fit(values, family) for family in [*nested, "poisson", "geometric"]}
    fitted = fits["poisson"].status != "constant"
    for family, simpler in nested.items():
        assert "not_converged" not in fits[family].status, family
        for other in simpler:
            assert (fits[family].llf - fits[other].llf)[fitted].min() > -1e-4, (family, other)
