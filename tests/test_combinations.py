"""Features crossed at random: each combination works, or says that it is not supported."""

import dask.dataframe as dd
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import inarjax as ij

pytestmark = pytest.mark.filterwarnings(
    "ignore::inarjax.FitWarning", "ignore::inarjax.InputWarning"
)

X = np.minimum(oracles.simulate("gp", [0.3, 0.8, 0.2], 36, n_series=3), 7).astype(float)
PRICE = np.random.default_rng(0).normal(size=X.shape)
SHORT = {
    "poisson": "poisson",
    "generalized_poisson": "gp",
    "double_poisson": "dp",
    "zero_inflated_poisson": "zip",
}


def independent_llf(one, values, price, lags):
    params = {
        name: value
        for name, value in zip(one.param_names, one.params, strict=True)
        if value == value
    }
    terms = {"beta_price": price, "beta_trend": np.arange(len(values))}
    shift = None
    if "intercept" in params:
        shift = params["intercept"] + sum(
            params.pop(name) * terms[name] for name in terms if name in params
        )
        params["intercept"] = 1.0
    return oracles.loglik(SHORT[one.family], list(params.values()), values, lags, shift)


@settings(max_examples=20)
@given(
    family=st.sampled_from(["poisson", "gp", "dp", "zip", "auto"]),
    method=st.sampled_from(["cml", "cml", "cml", "yw", "cls"]),
    covariates=st.sampled_from([{}, {}, {"exog": ["price"]}, {"trend": True}]),
    lags=st.sampled_from([(1,), (1,), (1, 3), (2,)]),
    gaps=st.booleans(),
    saved=st.booleans(),
    dask=st.booleans(),
)
def test_each_combination(tmp_path, family, method, covariates, lags, gaps, saved, dask):
    values = np.where(gaps & (np.arange(36) % 17 == 9), np.nan, X)
    columns = {"unique_id": np.repeat(list("abc"), 36), "ds": np.tile(np.arange(36), 3)}
    frame = pd.DataFrame({**columns, "y": values.ravel(), "price": PRICE.ravel()})
    options = {"method": method, "lags": lags, **covariates}
    if method != "cml" and (covariates or lags != (1,) or family == "auto"):
        with pytest.raises(ij.InputError, match="is not supported with"):
            ij.fit(frame, family, **options)
        return
    fit = ij.fit(frame, family, **options)
    if saved:
        fit.save(tmp_path / "fit.inar")
        fit = ij.load(tmp_path / "fit.inar")
    if dask:
        spread = ij.fit_dask(dd.from_pandas(frame, npartitions=2), family, **options)
        assert_allclose(spread.compute(scheduler="sync").sort_values("series").llf, fit.llf)

    usable = fit.status != "inadmissible"
    expected = [
        independent_llf(fit[row], values[row], PRICE[row], lags) for row in np.flatnonzero(usable)
    ]
    assert_allclose(fit.llf[usable], expected, rtol=1e-9)
    assert_allclose(-np.nansum(fit.diagnostics().log_score, axis=1)[usable], expected, rtol=1e-8)
    forecast = fit.forecast(2, exog={"price": [0.5, 0]} if "exog" in covariates else None)
    counts = np.arange(400)
    assert_allclose(
        counts @ forecast.total().pmf(counts[:, None]), forecast.mean().sum(1), rtol=1e-8
    )
    assert np.isfinite(forecast.ppf(0.9)[usable]).all()
    assert "INAR Results" in str(fit.summary())


@settings(max_examples=25)
@given(
    family=st.sampled_from(["poisson", "nb", "gp", "zip", "auto"]),
    level=st.booleans(),
    together=st.sampled_from([{}, {"shared": ["alpha"]}, {"pool": True}, {"pool": True}]),
    covariates=st.sampled_from([{}, {"exog": ["price"]}, {"season": [4, 6]}, {"exposure": "size"}]),
    other=st.sampled_from(
        [
            {},
            {"lags": (1, 3)},
            {"closed": np.arange(36) % 17 == 9, "leading_zeros": "missing"},
            {"fixed": {"alpha": 0.1}},
            {"cov_type": "sandwich"},
            {"method": "ml"},
            {"bias_correction": True},
        ]
    ),
)
def test_the_newer_options_cross_with_the_older(
    tmp_path, family, level, together, covariates, other
):
    columns = {"unique_id": np.repeat(list("abc"), 36), "ds": np.tile(np.arange(36), 3)}
    frame = pd.DataFrame({**columns, "y": X.ravel(), "price": PRICE.ravel()})
    frame["size"] = 1000 * np.exp(frame["price"] / 4)
    options = {"level": level, **together, **covariates, **other}
    extended = level or together or covariates
    if (
        (extended and {"method", "bias_correction"} & set(other))
        or (together and "cov_type" in other)
        or ("shared" in together and "fixed" in other)
    ):
        with pytest.raises(ij.InputError, match=r"is not supported with|both fixed and shared"):
            ij.fit(frame, family, **options)
        return
    ij.fit(frame, family, **options).save(tmp_path / "fit.inar")
    fit = ij.load(tmp_path / "fit.inar")
    assert set(fit.status) <= {"ok", "boundary", "unidentified"} or family == "gp"
    scores = fit.diagnostics().log_score
    if "pool" in together and level:
        scores = np.where(np.isfinite(fit._estimates.panel.values).cumsum(1) > 3, scores, 0)
    if not {"method", "bias_correction"} & set(other):
        assert_allclose(-np.nansum(scores, axis=1), fit.llf, rtol=1e-8)
    ahead = {"exog": {"price": [0.5, 0]}} if "exog" in covariates else {}
    ahead |= {"exposure": [900, 1200]} if "exposure" in covariates else {}
    forecast, counts = fit.forecast(2, **ahead), np.arange(200)
    assert_allclose(counts @ forecast.total().pmf(counts[:, None]), forecast.mean().sum(1), 1e-7)
    table = fit.monitor(np.full((3, 2), 2), **ahead).to_frame()
    exact = ["simulated" not in message for message in forecast.message]
    assert_allclose(table.tail_probability[::2][exact], forecast.sf(1)[exact, 0], atol=1e-9)
    assert "INAR Results" in str(fit.summary())
