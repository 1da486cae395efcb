"""A moving level, against sums written from its definition."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import inarjax as ij
from inarjax.estimation.options import FitOptions
from inarjax.estimation.request import Request
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import prepare

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

NAMES = ("alpha", "intercept", "phi", "level_weight", "level_discount")
TRUE = [0.2, np.log(0.4), 0.3, 0.55, 0.7]


def pmf_at_mean(family, y, mean, phi):
    if family == "nb":
        return stats.nbinom.pmf(y, mean / phi, 1 / (1 + phi))
    if family == "zip":
        return phi * (y == 0) + (1 - phi) * stats.poisson.pmf(y, mean)
    mu = mean * (1 - phi)
    return stats.poisson.pmf(y, mu + y * phi) * mu / (mu + y * phi)


def step_probability(family, params, x, factors, t, lags=(1,)):
    """Of x[t], which may be an array, given the counts before."""
    alphas, (intercept, phi, *levels) = params[: len(lags)], params[len(lags) :]
    seen = [u for u in range(t) if not np.isnan(x[u] + factors[u])]
    mean = np.exp(intercept)
    for weight, discount in zip(levels[::2], levels[1::2], strict=True):
        ages = discount ** np.arange(len(seen))[::-1]
        mean += weight * (ages @ [x[u] for u in seen]) / (ages @ factors[seen])
    counts = np.arange(np.max(x[t]) + 1)
    pmf = pmf_at_mean(family, counts, factors[t] * mean, phi)
    for lag, alpha in zip(lags, alphas, strict=True):
        pmf = np.convolve(pmf, stats.binom.pmf(counts, x[t - lag], alpha))
    return pmf[np.array(x[t], int)]


def brute_llf(family, params, x, factors, lags=(1,)):
    steps = (t for t in range(max(lags), len(x)) if not np.isnan(x[t] + factors[t]))
    whole = (t for t in steps if not np.isnan([x[t - lag] for lag in lags]).any())
    return sum(np.log(step_probability(family, params, x, factors, t, lags)) for t in whole)


def model_of(x, family, options):
    request = Request.of(FitOptions, options)
    panel, regressors = request.load(x)
    return panel, request.specify(regressors, family).models[0]


def held(x, family, params, **options):
    """A fit with every parameter fixed."""
    names = model_of(x, family, options)[1].names
    return ij.fit(x, family, fixed=dict(zip(names, params, strict=True)), **options)


@pytest.mark.parametrize(("family", "lags"), [("nb", (1,)), ("gp", (1, 3)), ("zip", (1,))])
@pytest.mark.filterwarnings("ignore:Left out")
def test_the_likelihood_and_its_derivatives(family, lags):
    rng = np.random.default_rng(0)
    x, z, exposure = rng.poisson(1.5, 45) * 1.0, rng.normal(size=(45, 2)), rng.uniform(1, 2, 45)
    x[[5, 6, 30]], z[12, 0] = np.nan, np.nan
    params = np.array([*[0.2] * len(lags), -1, 0.4, 0.3, 0.9, 0.2, 0.4, 0.3, -0.2])
    options = {"lags": lags, "exog": z, "exposure": exposure, "level": 2}
    panel, model = model_of(x, family, options)

    def jet(at, products=False):
        prepared = Prepared.of(model, prepare(panel, np.arange(1), model)[0], products)
        return [each[..., 0] for each in prepared(np.arange(1), at[:, None])]

    def brute(at):
        return brute_llf(family, at[:-2], x, exposure * np.exp(z @ at[-2:]), lags)

    value, gradient, hessian = jet(params)
    steps = 1e-5 * np.eye(len(params))
    assert_allclose(value, brute(params), rtol=1e-12)
    assert_allclose(gradient, [(brute(params + h) - brute(params - h)) / 2e-5 for h in steps], 1e-6)
    slopes = [(jet(params + h)[1] - jet(params - h)[1]) / 2e-5 for h in steps]
    assert_allclose(hessian, slopes, rtol=1e-6, atol=1e-6)
    if family == "zip":
        assert_allclose(jax.jit(lambda p: ij.loglik(family, p, x, **options))(params), value, 1e-6)
        assert_allclose(
            ij.opg_information(family, params, x, **options), jet(params, True)[2], 1e-9
        )


def test_a_long_series_has_the_same_likelihood():
    x = ij.simulate("nb", TRUE, length=300, level=True, seed=1)
    assert_allclose(
        held(x, "nb", TRUE, level=True).llf, brute_llf("nb", TRUE, x, 1 + 0.0 * x), 1e-12
    )


def test_the_fit_is_the_maximum_and_holds_the_plain_model():
    x = ij.simulate("nb", TRUE, length=60, n_series=16, level=True, seed=2)
    fit, plain = ij.fit(x, "nb", level=True), ij.fit(x, "nb")
    assert fit.param_names == NAMES
    assert set(fit.status) == {"ok", "boundary"}
    assert (fit.llf > plain.llf - 1e-7).all()
    assert_allclose(
        ij.fit(x, "nb", level=True, fixed={"level_weight": 0}).llf, plain.llf, atol=1e-6
    )
    bounds = [(0, 0.99), (-12, 3), (1e-6, 9), (0, 3), (0, 1)]
    row = np.flatnonzero(fit.status == "ok")[0]
    ones = np.ones(60)
    best = optimize.minimize(
        lambda p: -brute_llf("nb", p, x[row], ones),
        fit.params[row] * 0.99,
        bounds=bounds,
        options={"maxiter": 8},
    )
    assert -best.fun < fit.llf[row] + 1e-8


def test_compiled_and_in_numpy_the_fits_agree(monkeypatch):
    x = ij.simulate("poisson", [0.2, 0, 0.6, 0.7], length=40, n_series=12, level=True, seed=3)
    expected = ij.fit(x, level=True)
    monkeypatch.setenv("INARJAX_COMPILE", "always")
    assert_allclose(ij.fit(x, level=True).llf, expected.llf, atol=1e-8)


def test_simulation_and_standard_errors_recover_the_parameters():
    x = ij.simulate("gp", TRUE, length=2000, n_series=2, level=True, seed=4)
    fit = ij.fit(x, "gp", level=True)
    assert (abs(fit.params - TRUE) < 3.5 * fit.bse).all()
    assert_allclose(x.mean(), 0.4 / (1 - 0.2 - 0.55), rtol=0.15)
    assert_allclose(-np.nansum(fit.diagnostics().log_score, 1), fit.llf, rtol=1e-9)


def brute_forecast(family, params, x, factors, lags, most=22):
    """The joint pmf of the next three counts."""
    joint, counts = np.zeros((most,) * 3), np.arange(most)

    @functools.cache
    def after(*known):
        path = [*x, *known, counts]
        return step_probability(family, params, path, factors, len(path) - 1, lags)

    for a, b in itertools.product(counts, counts):
        joint[a, b] = after(a, b) * after(a)[b] * after()[a] if a + b < most else 0
    return joint


@pytest.mark.parametrize(("family", "lags"), [("gp", (1,)), ("nb", (1, 2))])
def test_forecasts_are_those_of_a_sum_over_all_paths(family, lags):
    x = np.array([1, 0, 2, np.nan, 1, 0, 0, 3, 1, 0, 1, 1, 0, 2, 1])
    factors = 0.6 + 0.3 * np.cos(np.arange(18))
    params = [*[0.15] * len(lags), -1.5, 0.1, 0.3, 0.9, 0.3, 0.3]
    fit = held(x, family, params, level=2, lags=lags, exposure=factors[:15])
    forecast, joint = (
        fit.forecast(3, exposure=factors[15:]),
        brute_forecast(family, params, x, factors, lags),
    )
    counts = np.arange(22)
    steps = np.stack([joint.sum((1, 2)), joint.sum((0, 2)), joint.sum((0, 1))], 1)
    total = np.bincount(np.indices(joint.shape).sum(0).ravel(), joint.ravel())
    assert forecast.message == ""
    assert_allclose(forecast.pmf(counts[:, None]), steps, atol=2e-8)
    assert_allclose(forecast.total().pmf(counts), total[:22], atol=1e-11)
    assert_allclose(forecast.mean(), counts @ steps, rtol=1e-5)
    assert_allclose(forecast.var(), counts**2 @ steps - (counts @ steps) ** 2, rtol=1e-4)
    drawn = forecast.total().rvs(20_000, seed=0)
    assert_allclose(np.bincount(drawn.astype(int))[:6] / 20_000, total[:6], atol=0.012)


def test_other_families_are_simulated_and_say_so():
    x, params = np.array([1, 0, 2, 1, 0, 0, 3, 1, 0, 1, 1, 0, 2, 1.0]), [0.15, -1, 0.3, 0.6, 0.5]
    forecast = held(x, "zip", params, level=True).forecast(3)
    last = brute_forecast("zip", params, x, np.ones(17), (1,), 14).sum((0, 1))
    assert forecast.message.startswith("simulated")
    assert_allclose(forecast.cdf(np.arange(5)[:, None])[:, 2], last.cumsum()[:5], atol=0.03)
    assert (forecast.ppf(0.9)[2], forecast.mode()[2]) == (np.searchsorted(last.cumsum(), 0.9), 0)
    assert np.isfinite(
        ij.backtest(x, "zip", h=2, level=True, fixed={"level_weight": 0.5}).scores().rps[0]
    )


def test_newer_counts_move_the_level_and_missing_ones_do_not():
    x = ij.simulate("nb", TRUE, length=50, level=True, seed=5) * 1.0
    params = [0, *TRUE[1:]]
    fit = held(x[:40], "nb", params, level=True)
    assert_allclose(
        fit.forecast(3, data=x).mean(), held(x, "nb", params, level=True).forecast(3).mean()
    )
    assert_allclose(fit.forecast(3, data=[np.nan] * 4).ppf(0.99), fit.forecast(3).ppf(0.99))
    assert_allclose(fit.forecast(3, data=[np.nan] * 4).var(), fit.forecast(3).var())


def test_an_alarm_does_not_teach_the_level():
    x = np.tile([4, 6, 5, 3, 7], 8)
    fit = held(x, "poisson", [0, 0, 0.8, 0.3], level=True)
    table = fit.monitor([5, 40, 45, 42, 41, 5, 6]).to_frame()
    assert_array_equal(table.alarm, [0, 1, 1, 1, 1, 0, 0])
    assert_allclose(table["mean"][1:6], fit.forecast(1, data=[5]).mean()[0])
    assert_allclose(table["mean"][6], fit.forecast(1, data=[5, 5]).mean()[0])


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda x: ij.fit(x, level=4), "up to 3 levels"),
        (lambda x: ij.fit(x, level=True, method="yw"), "level is not supported with method"),
        (lambda x: ij.fit(x, level=True).process(), "not supported with .* a level"),
        (lambda x: ij.simulate("poisson", [0.3, 0, 0.7, 0.5], length=9, level=True), "initial="),
    ],
)
def test_what_cannot_be_done_is_refused(call, text):
    with pytest.raises(ij.InputError, match=text):
        call([1, 0, 2, 1, 0, 0, 3, 1])


def test_a_closed_period_adds_nothing_to_a_total_or_to_the_level():
    x = ij.simulate("nb", TRUE, length=40, level=True, seed=6)
    fit = held(x, "nb", [0, *TRUE[1:]], level=True)
    total, counts = fit.forecast(4, closed=[0, 1, 0, 0]).total(), np.arange(30)
    assert_allclose(total.pmf(counts), fit.forecast(3).total().pmf(counts), atol=1e-12)
