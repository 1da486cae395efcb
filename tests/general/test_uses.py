"""A general model goes wherever a fit does; and what cannot work is refused by name."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import inarjax as ij
from inarjax.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

INGARCH = {"lags": 0, "predictor": ij.Ingarch()}
DATES = pd.date_range("2024-01-01", periods=120)


@cache
def panel():
    x = ij.simulate("poisson", [2.0, 0.4, 0.3], length=len(DATES), n_series=4, seed=2, **INGARCH)
    frame = pd.DataFrame(x.T, DATES, list("abcd"))
    return frame, ij.fit(frame, "poisson", **INGARCH)


def ingarch_means(params, x):
    """Of each period after the first, and of the next. A missing count changes nothing."""
    (omega, a, b), last, v = params, x[0], x[0]
    means = []
    for count in [*x, 0]:
        means.append(omega + a * last + b * v)
        if not np.isnan(count):
            last, v = count, means[-1]
    return np.array(means[1:])


def test_a_count_after_a_gap_is_left_out():
    x = panel()[0]["a"].to_numpy(float).copy()
    x[[30, 31, 70]] = np.nan
    fit = ij.fit(x, "poisson", **INGARCH)
    terms = stats.poisson.logpmf(x[1:], ingarch_means(fit.params, x)[:-1])
    assert_allclose(fit.llf, terms[~np.isnan(x[1:] + x[:-1])].sum())


def test_newer_counts_move_the_forecast_without_a_refit():
    frame, fit = panel()
    newer = pd.concat([frame, pd.DataFrame(20, DATES[-2:] + pd.Timedelta(days=2), frame.columns)])
    right = [ingarch_means(fit.params[n], newer.iloc[:, n].to_numpy())[-1] for n in range(4)]
    assert_allclose(fit.forecast(1, data=newer).mean()[:, 0], right)


def test_a_backtest_scores_what_a_fit_at_its_origin_would_say():
    frame, _ = panel()
    found = ij.backtest(frame, "poisson", h=1, **INGARCH)
    earlier = ij.fit(frame[:-1], "poisson", **INGARCH).forecast(1)
    assert_allclose(found.to_frame()["mean"], earlier.mean()[:, 0], rtol=1e-5)


def test_the_monitor_gives_each_counts_tail_probability():
    frame, _ = panel()
    frame = frame.copy()
    frame.iloc[-1, 0] = 30
    fit = ij.fit(frame[:-1], "poisson", **INGARCH)
    table = fit.monitor(frame).to_frame()
    means = [ingarch_means(fit.params[n], frame.iloc[:-1, n].to_numpy())[-1] for n in range(4)]
    assert_allclose(
        table["tail_probability"], stats.poisson.sf(frame.iloc[-1] - 1, means), rtol=1e-6
    )
    assert table["alarm"].tolist() == [True, False, False, False]


def test_closed_days_are_passed_over():
    frame, _ = panel()
    is_open = DATES.day_of_week != 6
    closed = ij.fit(frame.mul(is_open, axis=0), "poisson", closed="Sunday", **INGARCH)
    dropped = ij.fit(frame[is_open].to_numpy().T, "poisson", **INGARCH)
    assert_allclose(closed.params, dropped.params, atol=1e-6)
    assert_array_equal(
        closed.forecast(7).mean()[0] == 0, (DATES[-1].day_of_week + 1 + np.arange(7)) % 7 == 6
    )


class Threshold(ij.Predictor):
    name = "threshold"
    parameters = (ij.Parameter("ratio", 0),)

    def initial(self, coefficients, period, count):
        return count

    def predict(self, coefficients, last, period):
        return {"mu": period["mu"] * jnp.where(last > 6, coefficients[0], 1)}

    def update(self, coefficients, last, period, count):
        return count


def test_a_saved_fit_opens_with_its_predictor(tmp_path):
    frame, fit = panel()
    fit.save(tmp_path / "ingarch")
    assert ij.load(tmp_path / "ingarch").forecast(3).to_frame().equals(fit.forecast(3).to_frame())

    own = ij.fit(frame, "poisson", lags=0, predictor=Threshold())
    x = frame["a"].to_numpy()
    low, high = x[1:][x[:-1] <= 6].mean(), x[1:][x[:-1] > 6].mean()
    assert_allclose(own.params[0], [low, high / low], rtol=1e-6)
    own.save(tmp_path / "own")
    with pytest.raises(ij.InputError, match="predictor="):
        ij.load(tmp_path / "own")
    opened = ij.load(tmp_path / "own", predictor=Threshold())
    assert_array_equal(opened.forecast(1).mean(), own.forecast(1).mean())


def test_the_command_takes_the_predictor_and_vary(tmp_path):
    frame, fit = panel()
    frame.to_csv(source := tmp_path / "sales.csv", index_label="date")
    common = [
        "fit",
        str(source),
        "--family",
        "poisson",
        "--no-cache",
        "-o",
        str(tmp_path / "f.csv"),
    ]
    assert run([*common, "--lags", "0", "--predictor", "ingarch,1,1"]) == 0
    assert_allclose(pd.read_csv(tmp_path / "f.csv")["past_mean"], fit.params[:, 2], atol=1e-5)
    assert run([*common, "--trend", "--vary", "alpha=trend"]) == 0
    assert "alpha_beta_trend" in pd.read_csv(tmp_path / "f.csv")


def test_dask_gives_the_local_fit():
    dd = pytest.importorskip("dask.dataframe")
    frame, fit = panel()
    long = frame.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    table = ij.fit_dask(dd.from_pandas(long, 2), "poisson", **INGARCH).compute(scheduler="sync")
    assert_allclose(table.sort_values("unique_id")["past_count"], fit.params[:, 1], atol=1e-6)


def test_intervals_of_every_kind_agree_in_a_long_series(optimised):
    x = ij.simulate("poisson", [2.0, 0.4, 0.3], length=1000, seed=3, **INGARCH)
    fit = ij.fit(x, "poisson", **INGARCH)
    for cov_type in ("opg", "sandwich", "expected"):
        assert_allclose(ij.fit(x, "poisson", cov_type=cov_type, **INGARCH).bse, fit.bse, rtol=0.15)
    for options in ({"method": "profile"}, {"method": "bootstrap", "replications": 100}):
        assert (abs(fit.conf_int(**options) - fit.conf_int()) < fit.bse[:, None]).all()


def test_a_level_beside_a_varying_alpha():
    z = np.sin(np.arange(150) / 2)
    x = ij.simulate("poisson", [0.3, 3.0], length=150, seed=0) + np.arange(150) // 30
    options = {"exog": {"z": z}, "level": True}
    plain = ij.fit(x, "poisson", **options)
    held = ij.fit(x, "poisson", vary={"alpha": "z"}, fixed={"alpha_beta_z": 0}, **options)
    assert_allclose(held.llf, plain.llf, atol=1e-6)
    ahead = {"exog": {"z": [0.5, -0.5]}}
    assert_allclose(held.forecast(2, **ahead).mean(), plain.forecast(2, **ahead).mean(), rtol=0.02)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"pool": True}, "pool"),
        ({"common": True}, "common"),
        ({"preset": "forecast"}, "preset"),
        ({"method": "ml"}, "method"),
        ({"bias_correction": True}, "bias_correction"),
        ({"optimizer": optax.adam(0.1)}, "optimizer"),
        ({"family": "semiparametric"}, "semiparametric"),
        ({"vary": {"alpha": "price"}}, "'price'"),
        ({"vary": {"phi": []}}, "'phi'"),
        ({"predictor": "ingarch"}, "must be an inarjax.Predictor"),
    ],
)
def test_refusals(options, named):
    with pytest.raises(ij.InputError, match=named):
        ij.fit(panel()[0], **{"family": "poisson", "predictor": ij.Ingarch()} | options)


@pytest.mark.parametrize(
    ("predict", "named"),
    [
        (lambda period: {"nu": 1.0}, "a dict of some of alpha, mu"),
        (lambda period: {"mu": jnp.ones(2)}, "one number for mu"),
        (lambda period: {"mu": 1.0 if period["mu"] > 2 else 2.0}, "jnp.where"),
    ],
)
def test_a_mistake_in_a_predictor_is_named(predict, named):
    class Mistaken(ij.Predictor):
        name = "mistaken"

        def predict(self, coefficients, state, period):
            return predict(period)

    with pytest.raises(ij.InputError, match=named):
        ij.fit(panel()[0], "poisson", predictor=Mistaken())


@pytest.mark.parametrize(("alpha", "length"), [(1.2, 31), (1.05, 90), (2.0, 10)])
def test_a_growing_series_gets_its_maximum(alpha, length):
    rng, x = np.random.default_rng(0), [3]
    while len(x) < length:
        x.append(rng.poisson(1 + alpha * x[-1]))
    x = np.array(x)
    fit = ij.fit(x, "poisson", thinning="poisson")
    assert_allclose(fit.params[0], alpha, rtol=0.03)
    assert fit.llf >= stats.poisson.logpmf(x[1:], 1 + alpha * x[:-1]).sum()
    assert "grows" in fit.message
    assert_allclose(fit.forecast(1).mean(), fit.params @ [x[-1], 1])
    with pytest.raises(ij.InputError, match="stationary"):
        fit.process()


class PoissonLindley(ij.Family):
    name = "poisson_lindley"
    parameters = (ij.Parameter("theta", 0),)
    normalized = True

    def log_weight(self, y, theta):
        return 2 * jnp.log(theta) + jnp.log(y + theta + 2) - (y + 3) * jnp.log1p(theta)


@pytest.mark.parametrize("options", [{"exposure": np.full(120, 2.0)}, {"level": True}, INGARCH])
def test_a_first_parameter_that_lowers_the_mean_cannot_be_scaled(options):
    with pytest.raises(ij.InputError, match="a larger theta lowers the mean"):
        ij.fit(panel()[0].to_numpy().T, PoissonLindley(), **options)


class AllOrNone(ij.Thinning):
    """Every unit survives, with probability alpha, or none does."""

    name = "all_or_none"

    def log_weight(self, survivors, units, alpha):
        return jnp.where(
            survivors == 0, jnp.log1p(-alpha), jnp.where(survivors == units, 0, -np.inf)
        )

    def power(self, survivors):
        return np.minimum(survivors, 1)

    def most(self, units):
        return np.maximum(units, 0)

    def variance(self, units, alpha):
        return np.square(units) * alpha * (1 - alpha)


@pytest.mark.parametrize("options", [{}, {"vary": {"alpha": []}}])
def test_a_thinning_may_call_numpy(options):
    rng, x = np.random.default_rng(0), [0]
    while len(x) < 60:
        x.append(x[-1] * (rng.random() < 0.3) + rng.poisson(1.5))
    x = np.array(x)
    fit = ij.fit(x, "poisson", thinning=AllOrNone(), **options)
    alpha, mu = expit(fit.params[0]) if options else fit.params[0], fit.params[1]
    kept, lost = (stats.poisson.pmf(x[1:] - each, mu) for each in (x[:-1], 0))
    assert fit.status == "ok"
    assert_allclose(fit.llf, np.log(alpha * kept + (1 - alpha) * lost).sum())
    assert_allclose(fit.forecast(1).mean(), alpha * x[-1] + mu, rtol=1e-6)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_an_explosive_ingarch_says_so(link):
    options = {"lags": 0, "predictor": ij.Ingarch(link=link)}
    fit = ij.fit(panel()[0], "poisson", fixed={"past_count": 0.6, "past_mean": 0.45}, **options)
    assert all("persistence is 1.05, so the series grows" in each for each in fit.message)
    assert all("grows without bound" in each for each in fit.forecast(1).message)


@pytest.mark.parametrize(("gap", "since", "doubted"), [(40, 1, True), (4, 3, True), (9, 9, False)])
def test_a_state_from_before_a_gap_is_doubted(gap, since, doubted):
    fit = panel()[1]
    newer = np.tile(np.r_[[np.nan] * gap, [6] * since], (4, 1))
    message = fit.forecast(1, data=newer).message[0]
    assert (f"follow a gap of {gap} periods" in message) == doubted


class Scaled(ij.Predictor):
    name = "scaled"
    parameters = (ij.Parameter("mean", 0),)
    gives = ("mu",)

    def __init__(self, factor):
        self.factor = factor

    def predict(self, coefficients, state, period):
        return {"mu": self.factor * coefficients[0]}


def test_a_fit_keeps_its_predictor_and_an_unread_exposure_is_named():
    x, predictor = panel()[0]["a"].to_numpy(), Scaled(1.0)
    with pytest.warns(ij.InputWarning, match="the exposure seems to have no effect"):
        fit = ij.fit(x, "poisson", lags=0, predictor=predictor, exposure=np.ones(len(x)))
    predictor.factor = 2.0
    assert_allclose(fit.forecast(1, exposure=[1]).mean(), x.mean())
