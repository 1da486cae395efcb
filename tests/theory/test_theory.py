"""Information matrices, efficiency, model properties and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij
from inarjax.families import as_family
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model

# fmt: off
EXPECTED = [
    ("poisson", [0.3, 5], [8.61823341, 1.06660563, 0.155202564]),
    ("gp", [0.3, 1, 0.5],
     [4.29353258, 0.905201222, 0.145098571, 0.620389763, 0.569128217, 2.83127287]),
    ("dp", [0.3, 5, 0.5],
     [5.80266936, 0.586300765, 0.796679185, 0.0869850862, -0.00973437028, 1.44748608]),
    ("dp", [0.3, 5, 2],
     [13.2328535, 1.74866862, 0.0130618334, 0.252509302, -0.00155979672, 0.0523298923]),
]
# fmt: on


def brute_information_by_state(family, params, size):
    steps = 1e-6 * np.eye(len(params))
    matrix = oracles.transition_matrix(family, params, size)
    up, down = (
        np.array([oracles.transition_matrix(family, params + sign * step, size) for step in steps])
        for sign in (1, -1)
    )
    slopes = (up - down) / 2e-6
    return matrix, np.einsum("alk,blk->lab", slopes, slopes / np.maximum(matrix, 1e-300))


@pytest.mark.parametrize(("family", "params", "upper"), EXPECTED)
def test_expected_information_matches_independent_values(family, params, upper):
    information, lost = ij.expected_information(family, params, return_lost_mass=True)
    assert_allclose(information[np.triu_indices(len(params))], upper, rtol=1e-7)
    assert 0 <= lost <= 1e-11


@pytest.mark.parametrize(
    ("family", "params"),
    [("gp", [0.95, 0.4, 0.2]), ("poisson", [0.5, 100.0]), ("dp", [0.3, 5, 0.5])],
)
def test_expected_information_is_the_mean_observed_information(family, params):
    series, length = 40, 800
    x = ij.simulate(family, params, length=length, n_series=series, seed=1).astype(float)
    usable = np.arange(length) + np.zeros((series, 1)) > 0
    with np.errstate(all="ignore"):
        objective = Prepared.of(
            Model(as_family(family)), Sample(x, usable, np.empty((series, 0, length)))
        )
        observed = -objective(np.arange(series), np.tile(params, (series, 1)).T).hessian / (
            length - 1
        )
    error = observed.std(-1, ddof=1) / np.sqrt(series)
    assert (np.abs(observed.mean(-1) - ij.expected_information(family, params)) < 3.5 * error).all()


def test_finite_sample_information_follows_the_chain_from_the_first_count():
    params = np.array([0.6, 2.0])
    matrix, by_state = brute_information_by_state("poisson", params, 45)
    found = ij.conditional_information("poisson", params, [0, 12], 6)
    for first, information in zip([0, 12], found, strict=True):
        visits = sum(np.linalg.matrix_power(matrix, n)[first] for n in range(5))
        assert_allclose(information, np.tensordot(visits, by_state, 1), rtol=1e-7)


def test_observed_and_outer_product_information():
    x, params = [1, 3, 0, 2, 2, 5], [0.3, 1.5]
    scores = np.array([oracles.exact_jet("poisson", params, x[t : t + 2])[1] for t in range(5)])
    hessian = oracles.exact_jet("poisson", params, x)[2]
    assert_allclose(ij.observed_information("poisson", params, x), -hessian, rtol=1e-10)
    assert_allclose(
        ij.opg_information("poisson", [params] * 2, x)[1], scores.T @ scores, rtol=1e-10
    )


def test_a_jeffreys_prior_can_be_differentiated_and_compiled():
    def prior(params, **options):
        return jnp.linalg.slogdet(ij.expected_information("poisson", params, **options))[1] / 2

    params = np.array([0.3, 1.0])
    with jax.enable_x64(True):
        slopes = [(prior(params + e) - prior(params - e)) / 2e-6 for e in 1e-6 * np.eye(2)]
        assert_allclose(jax.grad(prior)(params), slopes, rtol=1e-6)
        compiled = jax.jit(jax.vmap(lambda params: prior(params, max_count=31)))
        values = compiled(np.array([params, [0.3, 25.0], [1.5, 1.0]]))
        assert_allclose(values, [prior(params), np.nan, np.nan], rtol=1e-9)


def test_efficiency_has_a_gradient_with_jax_left_at_32_bits():
    def efficiency(params, **options):
        return ij.relative_efficiency("poisson", params, **options)[0]

    params = np.array([0.25, 1.0])
    slopes = [(efficiency(params + e) - efficiency(params - e)) / 2e-6 for e in 1e-6 * np.eye(2)]
    assert_allclose(
        jax.jit(jax.grad(lambda p: efficiency(p, max_count=31)))(params), slopes, rtol=1e-5
    )


def test_moment_estimators_covariance_has_the_corrected_values():
    # 48.9 with the approximate moments mu and mu / phi, and 49.6 by simulation; printed, 11.8.
    assert 48.9 < ij.asymptotic_covariance("dp", [0.3, 5, 2], method="cls")[1, 1] < 49.6
    assert ij.asymptotic_covariance("gp", [0.3, 1, 0.5], method="cls")[2, 2] == pytest.approx(
        0.67, abs=0.03
    )
    # Freeland and McCabe's closed form for the Poisson INAR(1).
    alpha, mu = 0.4, 2.0
    cross = -(1 + alpha) * mu
    known = [
        [alpha * (1 - alpha) ** 2 / mu + 1 - alpha**2, cross],
        [cross, mu + (1 + alpha) / (1 - alpha) * mu**2],
    ]
    assert_allclose(ij.asymptotic_covariance("poisson", [alpha, mu], method="yw"), known)


@pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
@pytest.mark.parametrize(("family", "params"), [("gp", [0.5, 1, 0.2]), ("dp", [0.3, 5, 2])])
@pytest.mark.parametrize("method", ["yw", "cls"])
def test_moment_estimators_standard_errors_match_their_spread(family, params, method):
    fit = ij.fit(oracles.simulate(family, params, 600, 1500), family, method=method)
    assert_allclose(np.median(fit.bse, axis=0), fit.params.std(0), rtol=0.07)


def test_maximum_likelihood_is_the_more_efficient():
    efficiency = ij.relative_efficiency("gp", [[0.3, 1, 0.5], [0.05, 1, 0.0]])
    assert ((efficiency > 0) & (efficiency <= 1)).all()
    assert efficiency[0, 0] < 0.5 < 0.9 < efficiency[1, 0]


def test_the_papers_tables_of_dispersion_indices():
    alphas = [0.3, 0.5, 0.7]
    double = {
        0.3: [2.7949, 2.5556, 2.3725], 0.5: [1.7692, 1.6667, 1.5882], 0.7: [1.3297, 1.2857, 1.2521],
        1.3: [0.8225, 0.8462, 0.8642], 1.5: [0.7436, 0.7778, 0.8039], 1.7: [0.6833, 0.7255, 0.7578],
    }  # fmt: skip
    generalized = {
        -0.7: [0.4969, 0.5640, 0.6153], -0.5: [0.5726, 0.6296, 0.6732],
        -0.3: [0.6859, 0.7278, 0.7598], 0.3: [1.8006, 1.6939, 1.6122],
        0.5: [3.3077, 3, 2.7647], 0.7: [8.7778, 7.7407, 6.9477],
    }  # fmt: skip
    for kind, table in ((ij.DoublePoisson, double), (ij.GeneralizedPoisson, generalized)):
        grid = [[[alpha, 5, phi] for alpha in alphas] for phi in table]
        found = ij.Process(kind(normalizer="none"), grid).dispersion_index()
        assert_allclose(found, list(table.values()), atol=6e-5)  # 0.86425 is printed as 0.8642


@pytest.mark.parametrize(
    ("family", "params"),
    [
        ("gp", [0.4, 1, 0.3]),
        ("gp", [0.4, 1, -0.3]),
        ("dp", [0.2, 0.38942, 1.76671]),
        ("zip", [0.5, 3, 0.3]),
    ],
)
def test_properties_match_the_brute_force_chain(family, params):
    process, counts = ij.Process(family, params), np.arange(90)
    matrix = oracles.transition_matrix(family, params, 90)
    law = np.linalg.matrix_power(matrix, 200)[0]
    mean, variance = law @ counts, law @ counts**2 - (law @ counts) ** 2
    assert_allclose(process.transition_matrix(89), matrix, atol=1e-13)
    assert_allclose(process.stationary_pmf(counts), law, atol=1e-11)
    assert_allclose([process.mean(), process.var()], [mean, variance], rtol=1e-9)
    assert_allclose(process.acf(1)[1], ((law * counts) @ matrix @ counts - mean**2) / variance)
    assert_allclose(process.conditional_mean([0, 7]), matrix[[0, 7]] @ counts)
    assert_allclose(process.conditional_var(7), matrix[7] @ counts**2 - (matrix[7] @ counts) ** 2)
    assert_allclose(process.innovation_pgf([0.5, 1j]), np.polyval(matrix[0, ::-1], [0.5, 1j]))
    arrivals = stats.rv_discrete(values=(counts, matrix[0] / matrix[0].sum()))
    assert_allclose(process.innovation_stats(), arrivals.stats(moments="mvsk"), rtol=1e-8)


def test_values_that_the_paper_has_wrong():
    assert ij.Process("dp", [0, 5, 0.5]).innovation_pgf(0.5) == pytest.approx(0.1506, abs=5e-5)
    assert ij.Process("dp", [0, 0.38942, 1.76671]).mean() == pytest.approx(0.32494, abs=5e-6)
    mean, variance, skewness, _ = ij.Process("gp", [0, 1, 0.5]).innovation_stats()
    assert skewness * variance**1.5 + 3 * mean * variance + mean**3 == pytest.approx(120)


def test_two_lag_moments_match_simulation():
    params = [0.4, 0.3, 1.0]
    process, x = (
        ij.Process("poisson", params, lags=[1, 3]),
        oracles.simulate("poisson", params, 400, 500, lags=(1, 3)),
    )
    centred = x - x.mean()
    assert_allclose([process.mean(), process.var()], [x.mean(), x.var()], rtol=0.03)
    acf = [(centred[:, lag:] * centred[:, :-lag]).mean() / x.var() for lag in range(1, 6)]
    assert_allclose(process.acf(5)[1:], acf, atol=0.015)


def assert_drawn_from(draws, pmf):
    expected = pmf * len(draws)
    seen, enough = np.bincount(draws.astype(int), minlength=len(pmf))[: len(pmf)], expected > 5
    assert (
        stats.chi2.sf(
            ((seen - expected) ** 2 / np.maximum(expected, 5))[enough].sum(), enough.sum()
        )
        > 1e-3
    )
    assert not seen[pmf == 0].any()


@pytest.mark.parametrize(
    ("family", "params"),
    [
        ("gp", [0.9, 0.4, 0.2]),
        ("gp", [0.3, 1, -0.02]),
        ("gp", [0.0, 1, -0.5]),
        ("dp", [0.3, 1e-30, 0.01]),
    ],
)
def test_simulation_is_stationary_from_its_first_count(family, params):
    x = ij.simulate(family, params, length=3, n_series=20_000, seed=0)
    matrix = oracles.transition_matrix(family, params, 100)
    law = np.linalg.matrix_power(matrix, 500)[0]
    assert_drawn_from(x[:, 0], law)
    assert_drawn_from(x[x[:, 1] == 1, 2], matrix[1])


def test_simulation_is_seeded_and_takes_a_vector_for_each_series():
    params = [[0.1, 1.0], [0.5, 25_000.0]]
    x = ij.simulate("poisson", params, length=2000, seed=3)
    assert_array_equal(x, ij.simulate("poisson", params, length=2000, seed=3))
    assert_allclose(x.mean(1), [1 / 0.9, 50_000], rtol=0.06)
    assert ij.simulate("poisson", params[0], length=4, initial=9)[0] == 9


def test_the_pure_sampler_works_under_vmap_and_flags_a_bound_that_is_too_small():
    keys, params = jax.random.split(jax.random.key(0), 8000), [0.5, 1.0]
    x = np.asarray(jax.vmap(lambda key: ij.sample_path(key, "poisson", params, length=3))(keys))
    assert_drawn_from(x[:, 0], stats.poisson.pmf(np.arange(30), 2))
    assert_drawn_from(x[x[:, 1] == 2, 2], oracles.transition_matrix("poisson", params, 30)[2])
    bounded = jax.jit(lambda p: ij.sample_path(keys[0], "poisson", p, length=3, max_count=31))
    assert (bounded(jnp.array([0.5, 30.0])) == -1).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda params: ij.expected_information("gp", params),
        lambda params: ij.conditional_information("gp", params, 1, 5),
        lambda params: ij.asymptotic_covariance("gp", params, method="yw"),
        lambda params: ij.simulate("gp", params, length=5),
        lambda params: ij.Process("gp", params),
    ],
)
def test_a_parameter_outside_its_space_is_named_with_its_range(call):
    with pytest.raises(ij.InputError, match=r"phi = 1.5 is outside its range \(-1, 1\)"):
        call([0.3, 1, 1.5])
