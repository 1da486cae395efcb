"""Heavy tails, explosions and bad series: right numbers, or a message and one warning."""

import importlib
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from test_forecast import X, at

import inarjax as ij
from inarjax.models.paths import draw

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

LATE = [0] * 23 + [1]
RISING = [0] * 20 + [1, 0, 3, 6]
SPIKY = np.zeros(72)
SPIKY[[10, 40, 41]] = 1, 900, 2
LEVELS = np.array([0.001, 0.05, 0.5, 0.95, 0.999])


@contextmanager
def one_warning(pattern):
    with pytest.warns(ij.FitWarning, match=pattern) as caught:
        yield
    assert [each.filename for each in caught] == [__file__]


def test_the_generalized_poissons_pgf_is_lamberts():
    s = np.outer([0, 0.5, 0.99, 1], np.exp(1j * np.linspace(0.01, np.pi, 50))).ravel()
    for phi in (1e-9, 0.3, 0.9, 1 - 1e-9):
        root = -special.lambertw(-phi * s * np.exp(-phi)) / phi
        found = ij.Process("gp", [0, 2, phi]).innovation_pgf(s)
        assert_allclose(found, np.exp(2 * (root - 1)), atol=1e-13, rtol=0)


def test_a_heavy_tail_has_its_moments_head_and_far_quantiles():
    mu, phi = 0.02875, 0.99773
    forecast = at("gp", [0, mu, phi], [1, 0]).forecast(1)
    pmf = np.exp(oracles.log_pmf("gp", [mu, phi], 700_000))
    assert_allclose(forecast.mean(), mu / (1 - phi))
    assert_allclose(forecast.var(), mu / (1 - phi) ** 3)
    assert forecast.ppf([[0.95], [0.99], [0.995]]).ravel().tolist() == [0, 5, 21]
    assert forecast.ppf(0.999999) == np.searchsorted(pmf.cumsum(), 0.999999)
    counts = np.r_[:300, 5000, 600_000]
    assert_allclose(forecast.pmf(counts[:, None]).ravel(), pmf[counts], atol=1e-12, rtol=0)
    assert_allclose(forecast.cdf(counts[:, None]).ravel(), pmf.cumsum()[counts], atol=1e-11, rtol=0)
    assert forecast.mode() == 0


@pytest.mark.parametrize("family", ["auto", "gp"])
def test_one_huge_order_among_zeros_is_forecast(family):
    fit = ij.fit(SPIKY, family)
    alpha, mu, phi = fit.params
    forecast = fit.forecast(12)
    assert_allclose(forecast.mean(), mu / (1 - phi) * np.cumsum(alpha ** np.arange(12)))
    cdf = np.exp(oracles.log_pmf("gp", [mu, phi], 1000)).cumsum()
    assert forecast.ppf(0.995)[0] == np.searchsorted(cdf, 0.995)
    assert np.isfinite(forecast.total().interval(0.99)).all()
    assert forecast.message == ""


def test_heavy_tails_are_thinned_exactly():
    # What arrives two steps back counts with probability alpha, however far out in the tail.
    mu, phi, alpha = 3.0, 400.0, 0.01
    forecast, counts = at("nb", [alpha, mu, phi], [1, 0]).forecast(2), np.arange(400)
    new, old = (stats.nbinom.pmf(counts, 1 / phi, 1 / (1 + phi * m)) for m in (mu, alpha * mu))
    assert_allclose(forecast.pmf(counts[:, None])[:, 1], np.convolve(new, old)[:400], atol=1e-12)


@pytest.mark.parametrize("mu", [60, 1e4, 1e7])
@pytest.mark.parametrize("phi", [1e-3, 0.3, 200])
def test_wide_laws_agree_with_scipy(mu, phi):
    forecast = at("nb", [0, mu, phi], [1, 2]).forecast(1)
    law, found = stats.nbinom(1 / phi, 1 / (1 + phi * mu)), forecast.ppf(LEVELS[:, None])
    assert (law.cdf(found[:, 0]) > LEVELS - 2e-12).all()
    assert (law.cdf(found[:, 0] - 1) < LEVELS + 2e-12).all()
    assert_allclose(forecast.sf(found), law.sf(found), atol=2e-12, rtol=0)
    assert_allclose(forecast.pmf(found), law.pmf(found), atol=2e-12, rtol=0)


def test_a_narrow_peak_far_from_zero_is_resolved_or_explained():
    forecast = at("zip", [[0, 1e5, 0.4], [0, 1e9, 0.4]], [[1, 2]] * 2).forecast(1)
    with one_warning(r"of 2 series \(1 with values missing\).*too widely"):
        table = forecast.to_frame(quantiles=[0.2, 0.7])
    assert_array_equal(table[["q0.2", "q0.7"]], [[0, stats.poisson(1e5).median()], [0, np.nan]])
    assert ["too widely" in text for text in table.message] == [False, True]


@pytest.mark.parametrize("params", [[3e5, 0.05], [1e-100, 1e-5]])
def test_a_wide_law_without_a_closed_form(params):
    pmf = np.exp(oracles.log_pmf("dp", params, 400_000))
    forecast = at("dp", [0, *params], [1, 2]).forecast(1)
    assert_array_equal(forecast.ppf(LEVELS[:, None])[:, 0], np.searchsorted(pmf.cumsum(), LEVELS))
    assert forecast.mode() == pmf.argmax()


class Pairs(ij.Family):
    name, parameters, normalized = "pairs", (ij.Parameter("mu", 0),), True

    def log_weight(self, y, mu):
        return jnp.where(y % 2 == 0, y / 2 * jnp.log(mu) - mu - gammaln(y / 2 + 1), -jnp.inf)

    def _window(self, mu):
        return 0 * mu, 2 * mu + 40

    def _cumulants(self, mu):
        return 2 * mu, 4 * mu, 8 * mu, 16 * mu


def test_a_law_that_is_not_smooth_keeps_its_teeth():
    total, counts = at(Pairs(), [0, 2.0], [0, 0]).forecast(900).total(), np.arange(3500, 3700)
    assert_allclose(total.pmf(counts), stats.poisson.pmf(counts / 2, 1800), atol=1e-12)


@pytest.mark.parametrize(
    ("family", "own"), [("gp", [0.05, 0.99]), ("nb", [2000, 3]), ("zip", [3000, 0.6])]
)
def test_scores_of_wide_laws_match_their_sums(family, own):
    x, pmf = np.array([0, 0, 7, 3000]), np.exp(oracles.log_pmf(family, own, 600_000))
    checks, hit = at(family, [0, *own], x).diagnostics(), x[1:, None] == np.arange(len(pmf))
    assert_allclose(checks.brier_score[1:], ((pmf - hit) ** 2).sum(1), rtol=1e-8)
    assert_allclose(checks.rps[1:], ((pmf - hit).cumsum(1) ** 2).sum(1), rtol=1e-7)


def test_draws_invert_a_tail_too_long_to_add_up():
    uniforms, law = np.array([[0.3, 0.9, 0.99, 0.99999]]), stats.nbinom(0.01, 1 / (1 + 1e7))
    found = draw(ij.NegativeBinomial(), np.array([[1e5], [100.0]]), uniforms)
    assert (law.cdf(found - 1) < uniforms + 1e-10).all()
    assert (law.cdf(found) > uniforms - 1e-10).all()


def test_closed_forms_compile_nothing(caplog):
    fits = [
        at(family, params, [1, 2, 3], exog=np.zeros(3))
        for family, params in [("gp", [0.3, 0, 0.2, 1]), ("zinb", [0.3, 0, 0.2, 0.1, 1])]
    ]
    with jax.log_compiles():
        for fit in fits:
            fit.forecast(2, exog=[0, 1]).total().to_frame()
        jax.jit(lambda x: x)(0)
    assert sum(each.message.startswith("Compiling") for each in caplog.records) == 1


def test_an_exploding_series_leaves_the_others_as_they_are():
    fit = ij.fit([X[0, :24], LATE, X[1, :24]], trend=True)
    forecast = fit.forecast(52)
    assert forecast.message[1]
    others = fit[[0, 2]].forecast(52)
    assert_array_equal(forecast.ppf(0.9)[[0, 2]], others.ppf(0.9))
    assert_allclose(forecast.total().mean()[[0, 2]], others.total().mean())
    paths = forecast.rvs(3, seed=0)
    assert np.isfinite(paths[:, [0, 2]]).all()
    assert np.isnan(paths[:, 1, -1]).all()


def test_sparse_car_parts_with_a_trend(data_file):
    x = np.asarray(ij.read(data_file("carparts.csv")).values, float)[:, :39]
    latest = np.argsort(-np.nan_to_num(x[:, -3:].sum(1) / (x.sum(1) + 0.1)))[:20]
    forecast = ij.fit(x[latest], "nb", trend=True).forecast(12)
    wild = ~(forecast.mean().max(1) < 10 * np.maximum(x[latest].max(1), 1))
    assert 0 < wild.sum() < 20
    assert (forecast.message[wild] != "").all()
    assert np.isfinite(forecast.ppf(0.95)[~wild]).all()


def test_a_step_never_depends_on_the_horizon():
    fit = ij.fit(RISING, trend=True)
    with one_warning("1 far outside their own range.*no count was above 6: fit without the trend"):
        short = fit.forecast(12)
    long = fit.forecast(52)
    assert short.mean()[0] == pytest.approx(16.7, abs=0.05)
    assert_array_equal(
        np.array(short.interval())[:, -1], stats.poisson.interval(0.95, short.mean()[-1])
    )
    assert_allclose(long.mean()[:12], short.mean(), rtol=1e-14)
    assert_array_equal(long.ppf(0.95)[:12], short.ppf(0.95))
    assert np.isfinite(long.mean()).all()
    assert f"from step {np.isnan(long.median()).argmax() + 1} " in long.message
    assert "fit without the trend" in short.total().message


def test_a_missing_covariate_costs_only_the_steps_from_there_on():
    fit = at("poisson", [0.5, 0, 1], [1, 2], exog=np.zeros(2))
    with one_warning("from step 3 a covariate"):
        forecast = fit.forecast(4, exog=[0, 0, np.nan, 0])
    assert_allclose(forecast.mean(), [2, 2, np.nan, np.nan])
    assert np.isnan(forecast.rvs(seed=0)[0]).tolist() == [False, False, True, True]
    assert np.isnan(forecast.total().mean())


def test_a_trend_that_falls_far_below_the_series():
    fit = ij.fit(np.round(400 * 0.97 ** np.arange(30)), trend=True, fixed={"alpha": 0})
    assert fit.forecast(12).message == ""
    assert "no count was below 165" in fit.forecast(52).message


def test_a_history_shorter_than_its_season(data_file):
    panel = ij.read(data_file("m5.csv"))
    fit = ij.fit(panel.values[panel.row_of("FOODS_1_033_WI_2")][-90:], season=365.25)
    with one_warning("no count was above 1: fit without the season.*shorter than the season"):
        fit.forecast(56)


def test_a_fits_caveat_travels_with_its_forecast():
    with one_warning(r"1 from a doubtful fit.*alpha is 1, .*fixed="):
        forecast = at("poisson", [1 - 1e-9, 0.3], [0] * 55 + [2, 18]).forecast(3)
    assert "alpha is 1," in forecast.total().message
    assert "alpha is 1," in ij.fit([0] * 55 + [2, 18]).forecast(3).message
    assert "shorter than the season of 52" in ij.fit(X[0, :40], season=52).forecast(1).message
    separated = ij.fit(LATE, trend=True)
    assert separated.status in ("unidentified", "not_converged")
    assert separated.message in separated.forecast(1).message


def test_ordinary_fits_draw_no_caveat():
    fit = ij.fit([X[0], [0, 5] * 30, [0, 0, 1] * 20, [7] * 60, [0] * 60], "auto")
    assert {"boundary", "constant"} <= set(fit.status)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert set(fit.forecast(52).total().to_frame().message) == {""}
        fit.diagnostics().to_frame()
        fit.conf_int()


def test_each_use_warns_once_of_series_without_a_fit():
    fit = ij.fit([X[0], [1, -1, 2], [3]])
    with one_warning(r"forecasts of 3 series \(2 with none\).*'1': -1 at position 1 is negative"):
        fit.forecast(2).total().to_frame()
    with one_warning(r"diagnostics of 3 series \(2 without a fit\)"):
        fit.diagnostics().to_frame()
    with one_warning(r"intervals of 3 series \(2 without a fit\)"):
        fit.conf_int()


def test_a_series_that_cannot_be_simulated_costs_only_its_own_bootstrap():
    fit = at("poisson", [[0.3, 2], [0.3, 1e17]], X[:2])
    with one_warning("1 for which the bootstrap failed"):
        ends = fit.conf_int(method="bootstrap", replications=39)
    assert_array_equal(ends[0], fit[0].conf_int(method="bootstrap", replications=39))
    assert np.isnan(ends[1]).all()


def test_a_trend_is_not_simulated_past_its_series_end():
    fit = ij.fit([RISING, X[0]], trend=True, leading_zeros="keep")
    low, high = fit.conf_int(method="bootstrap", replications=39)[0, -1]
    assert 0 < low < fit.params[0, -1] < high


def test_a_backtest_counts_what_it_could_not_score():
    x = X[:3].astype(float)
    x[1, :57] = np.nan
    with one_warning(r"of 3 series \(1 not scored in full\): the scores leave out 3 observed"):
        result = ij.backtest(x, h=3)
    assert "6 forecasts scored, 3 not scored" in repr(result)
    assert result.scores(by="series").n.tolist() == [3, 0, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(2, replications=10**7), "limit of 100,000"),
        (lambda fit: fit.conf_int(method="bootstrap", replications=10**7), "limit of 100,000"),
        (lambda fit: fit.forecast(2).rvs(10**9), "size = 1,000,000,000 asks for"),
        (lambda fit: fit.diagnostics().pit(10**9), "bins is 1,000,000,000, above the limit"),
        (lambda fit: fit.diagnostics().acf(10**9), "only 60 periods"),
        (lambda fit: fit.diagnostics().pacf(10**9), "only 60 periods"),
        (lambda fit: fit.diagnostics().ljung_box(10**9), "only 60 periods"),
        (lambda fit: fit.diagnostics().to_frame(nlags=10**9), "only 60 periods"),
    ],
)
def test_an_absurd_size_is_refused(call, message):
    with pytest.raises(ij.InputError, match=message):
        call(at("poisson", [0.3, 2], X[0]))


@pytest.mark.parametrize(
    ("family", "model"),
    [("gp", "plain"), ("gp", "trend"), ("poisson", "season"), ("poisson", "lags")],
)
def test_the_sweep_finds_no_fault_in_made_up_series(family, model, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    sweep, common = map(importlib.import_module, ("sweep", "common"))
    rng, time = np.random.default_rng(0), np.arange(24)
    trending = rng.poisson(np.exp([0.25 * (time - 18), 3 - 0.3 * time]))
    sparse = rng.random((2, 24)) < 0.06
    ended = np.where(time < 9, X[0, :24], np.nan)
    x = np.vstack(
        [common.lumpy(2, 24, seed=3), SPIKY[20:44], trending, sparse, ended, LATE, RISING]
    )
    options = sweep.options_of(model, 12)
    assert list(sweep.faults(np.tile(x, 2), 24, family, options, (1, 12, 52))) == []


@pytest.mark.parametrize(
    ("mu", "pi", "steps"), [(200, 0.5, 100), (1000, 0.3, 52), (50_000, 0.5, 52)]
)
def test_a_total_of_lumps_has_a_peak_for_each_number_of_them(mu, pi, steps):
    orders = np.arange(steps + 1)

    def cdf(counts):
        given = stats.poisson.cdf(counts[:, None], orders * mu + 1e-300)
        return given @ stats.binom.pmf(orders, steps, 1 - pi)

    history = [0, mu, 0, mu + 3] * 3
    fixed = {"alpha": 0, "mu": mu, "pi": pi}
    alone = ij.fit(history, "zip", fixed=fixed).forecast(steps).total()
    together = ij.fit([history] * steps, "zip", fixed=fixed).forecast(1).sum()
    counts, levels = np.round(mu * (steps * (1 - pi) + np.linspace(-1, 1, 9))), LEVELS + 1e-4
    for total in (alone, together):
        assert_allclose(total.cdf(counts[:, None]).ravel(), cdf(counts), atol=1e-11, rtol=0)
        quantiles = total.ppf(levels[:, None]).ravel()
        assert ((cdf(quantiles - 1) < levels) & (levels <= cdf(quantiles))).all()


@pytest.mark.parametrize("alpha", [0.5, 0.62, 0.89, 0.995])
def test_lumps_that_survive_need_no_more_frequencies_than_they_get(alpha, monkeypatch):
    counts = np.linspace(0, 600 * min(40, 1 / (1 - alpha)), 40).round()[:, None]
    found = at("zip", [alpha, 600, 0.5], [0, 600]).forecast(40).cdf(counts[..., None])[..., -1]
    monkeypatch.setattr(ij.ZeroInflatedPoisson, "smooth", False)
    every = at("zip", [alpha, 600, 0.5], [0, 600]).forecast(40).cdf(counts[..., None])[..., -1]
    assert_allclose(found, every, atol=1e-9, rtol=0)
