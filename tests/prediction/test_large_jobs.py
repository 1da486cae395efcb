"""What only large forecasts take: compiled programs, and sums from their cumulants."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij
from inarjax.prediction.forecasting import sums
from inarjax.prediction.laws.large_sums import ERROR_UNDER_A_FACTOR
from inarjax.runtime import programs

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")


def panel(series, size, shape, seed=0, periods=40):
    """Moving together. `size` is about the mean count, and a small `shape` makes them lumpy."""
    rng = np.random.default_rng(seed)
    factor = np.exp(rng.normal(0, 0.12, periods).cumsum())
    means = size * rng.lognormal(0, 1, (series, 1)) * factor
    return rng.poisson(means * rng.gamma(shape, 1 / shape, means.shape)).astype(float)


def answers(forecast):
    total = forecast.total()
    return forecast.mean(), forecast.var(), forecast.cdf(3), total.mean(), total.cdf(total.mean())


@pytest.mark.parametrize(
    "options",
    [
        {"family": "nb", "common": True, "lags": [1, 3], "fixed": {"alpha": 0.2, "alpha_3": 0.1}},
        {"family": "poisson", "pool": True, "fixed": {"alpha": 0.0}},
    ],
    ids=["survivors and a factor", "neither"],
)
def test_compiled_forecasts_are_those_of_numpy(options, monkeypatch):
    x, closed = panel(21, 5, 3), np.zeros((21, 46), bool)
    x[2, -2:] = x[3, -3] = np.nan
    closed[4, 39] = closed[5:9, 42] = True
    fit = ij.fit(x, level=2, closed=closed[:, :40], **options)
    expected = answers(fit.forecast(6, closed=closed[:, 40:]))
    monkeypatch.setenv("INARJAX_COMPILE", "always")
    monkeypatch.setattr(programs, "_programs", {})
    for found, right in zip(answers(fit.forecast(6, closed=closed[:, 40:])), expected, strict=True):
        assert_allclose(found, right, rtol=1e-9, atol=1e-11)
    assert len(programs._programs) >= 2 + ("common" in options)


def test_a_wrong_program_is_not_believed(monkeypatch):
    fit = ij.fit(panel(12, 5, 3), "poisson", level=1, pool=True, fixed={"alpha": 0.0})
    expected, call = fit.forecast(3).cdf(4), programs.Program.__call__
    monkeypatch.setenv("INARJAX_COMPILE", "always")
    monkeypatch.setattr(programs.Program, "__call__", lambda *a: 1.001 * np.asarray(call(*a)))
    with pytest.warns(RuntimeWarning, match="NumPy does not confirm"):
        assert_allclose(fit.forecast(3).cdf(4), expected, rtol=1e-12)


def test_split_numbers_keep_their_digits():
    import mpmath

    from inarjax.numerics.split_complex import Split

    rng = np.random.default_rng(0)
    z = 10 ** rng.uniform(-12, 1.5, 300) * np.exp(2j * np.pi * rng.random(300))
    for name in ("expm1", "log1p"):
        with jax.enable_x64(True), mpmath.workdps(40):
            found = jax.jit(getattr(Split, name))(Split(z.real, z.imag))
            right = [complex(getattr(mpmath, name)(mpmath.mpc(each))) for each in z]
        assert_allclose(np.asarray(found.real) + 1j * np.asarray(found.imag), right, rtol=2e-14)


@pytest.mark.parametrize(
    ("series", "size", "shape", "approximate"),
    [(120, 0.5, 1, True), (40, 300, 20, True), (60, 10, 2, True), (32, 0.4, 0.03, False)],
    ids=["sparse", "large", "moderate", "a few lumps"],
)
def test_a_large_sum_is_within_its_stated_error(series, size, shape, approximate, monkeypatch):
    x = panel(series, size, shape)
    forecast = ij.fit(x, "nb", level=1, common=True, fixed={"alpha": 0.2}).forecast(3)
    found = forecast.sum(), forecast.sum().total()
    monkeypatch.setattr(sums, "MANY_SERIES", np.inf)
    for ours, exact in zip(found, (forecast.sum(), forecast.sum().total()), strict=True):
        assert_array_equal([ours.mean(), ours.var()], [exact.mean(), exact.var()])
        counts = np.stack([exact.ppf(q) for q in (0.001, 0.05, 0.3, 0.5, 0.8, 0.95, 0.999)])
        error = abs(ours.cdf(counts) - exact.cdf(counts)).max()
        assert error <= ERROR_UNDER_A_FACTOR * approximate
        assert error > 0 or not approximate or ours is found[1]


def test_without_a_factor_a_sum_is_exact_unless_tol_allows():
    x = panel(50, 8, 1e6)
    fit = ij.fit(x, "poisson", fixed={"alpha": 0.5})
    counts = np.arange(2000)
    pmf = stats.poisson.pmf(counts, fit.params[:, 1].sum())
    pmf = np.convolve(pmf, stats.binom.pmf(counts, x[:, -1].sum(), 0.5))[:2000]
    for tol, most in (1e-12, 1e-10), (1e-3, 2e-3):
        found = fit.forecast(1, tol=tol).sum().cdf(counts[:, None])[:, 0]
        assert_allclose(found, pmf.cumsum(), atol=most)


@pytest.mark.parametrize("common", [False, True])
def test_a_series_that_is_closed_adds_nothing_to_a_sum(common):
    x, closed = panel(4, 6, 5), np.zeros((4, 2), bool)
    closed[0, 1] = True
    forecast = ij.fit(x, "nb", level=1, pool=True, common=common).forecast(2, closed=closed)
    others = forecast.sum([0, 1, 1, 1])
    assert_allclose(forecast.sum().cdf(20)[1], others.cdf(20)[1, 1], atol=1e-10)


@pytest.mark.parametrize(("steps", "open_steps"), [(3, 3), (12, 12), (4, 1)])
def test_a_total_has_the_dispersion_of_uneven_paths(steps, open_steps):
    """Under a factor that jumps about, and a dispersion that grows with it."""
    rng = np.random.default_rng(0)
    means = np.r_[300, rng.uniform(0.2, 1, 35)][:, None] * np.exp(rng.normal(0, 0.2, 60))
    x = rng.poisson(means * rng.gamma(5, 0.2, means.shape))
    closed = np.broadcast_to(np.arange(steps) >= open_steps, (1, steps))
    forecast = ij.fit(x, preset="forecast")[:1].forecast(steps, closed=closed)
    drawn = forecast.rvs(200_000, seed=0).sum(-1)
    assert_allclose(forecast.total().var(), drawn.var(0), rtol=0.03)
    assert_allclose(forecast.total().ppf(0.99), np.quantile(drawn, 0.99, 0), rtol=0.015)
