"""Each operator's likelihood, information, moments and draws, against brute force."""

from functools import cache, partial
from itertools import pairwise, product

import jax
import jax.numpy as jnp
import numpy as np
import operators
import oracles
import pytest
from numpy.testing import assert_allclose
from operators import OTHERS
from scipy import stats

import inarjax as ij
from inarjax.families import as_family
from inarjax.likelihood import pmfs
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.predictors import Level
from inarjax.thinnings import BUILT_IN, as_thinning
from inarjax.thinnings.rising import log_rising

each_operator = pytest.mark.parametrize("thinning", OTHERS)
X = [2, 0, 0, 3, 7, 4, 1, 5, 0, 1]
EDGES = [
    *((name, [alpha, *others]) for name, others in OTHERS.items() for alpha in (0.35, 0.0)),
    ("beta_binomial", [0.35, 0.0]),
    ("beta_binomial", [0.0, 0.0]),
]


def slopes(function, params, step=1e-4):
    """Central differences with one Richardson step."""

    def central(h):
        moves = h * np.eye(len(params))
        return np.array([(function(params + e) - function(params - e)) / (2 * h) for e in moves])

    return (4 * central(step) - central(2 * step)) / 3


def by_state(transitions, params, step=1e-4):
    chances, gradient = transitions(params), slopes(transitions, params, step)
    scores = np.divide(gradient, chances, out=np.zeros_like(gradient), where=chances > 0)
    return np.einsum("a...k,b...k->...ab", scores, gradient)


def stationary(matrix):
    return np.linalg.matrix_power(matrix, 256)[0]


def searched(thinning, params, x, lags=(1,)):
    """The value, gradient and Hessian that a fit works with."""
    model = Model(as_family("poisson"), lags, thinning=as_thinning(thinning))
    usable = np.arange(len(x))[None] >= max(lags)
    sample = Sample(np.array([x], float), usable, np.empty((1, 0, len(x))))
    with np.errstate(all="ignore"), jax.enable_x64(True):
        found = Prepared.of(model, sample)(np.arange(1), np.array(params)[:, None])
    return [each[..., 0] for each in found]


@pytest.mark.parametrize(("thinning", "own"), EDGES)
def test_the_likelihood_and_its_derivatives_match_mpmath(thinning, own):
    params = [*own, 1.7]
    exact = operators.exact_derivatives(thinning, params, X)
    for found, expected in zip(searched(thinning, params, X), exact, strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert_allclose(ij.loglik("poisson", params, X, thinning=thinning), exact[0], rtol=1e-12)
    observed = ij.observed_information("poisson", params, X, thinning=thinning)
    assert_allclose(observed, -exact[2], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("thinning", ["negative_binomial", "beta_binomial"])
def test_two_lags_match_mpmath(thinning):
    params = [0.3, 0.0, *OTHERS[thinning], 1.7]
    exact = operators.exact_derivatives(thinning, params, X[2:8], (1, 2))
    for found, expected in zip(searched(thinning, params, X[2:8], (1, 2)), exact, strict=True):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@each_operator
@pytest.mark.parametrize("far", [0.2, 0.0])
def test_two_lags_keep_transitions_far_below_the_smallest_double(thinning, far):
    x, others = [9, 12, 900, 700, 40], OTHERS[thinning]

    def log_pmf(units, alpha, top):
        kept = np.arange(top + 1)
        if not alpha:
            return np.where(kept == 0, 0, -np.inf)
        return operators.scipy_law(thinning, units, alpha, *others).logpmf(kept)

    expected = 0
    for a, b, after in zip(x, x[1:], x[2:], strict=False):
        rest = after - np.add.outer(np.arange(after + 1), np.arange(after + 1))
        logs = np.add.outer(log_pmf(a, far, after), log_pmf(b, 0.5, after))
        expected += oracles.logsumexp(
            logs + stats.poisson.logpmf(np.arange(-after, after + 1), 5)[rest + after]
        )
    assert expected < -1000
    assert_allclose(searched(thinning, [0.5, far, *others, 5], x, (1, 2))[0], expected, rtol=1e-9)


@each_operator
def test_large_counts_match_scipy(thinning):
    own, x = [0.6, *OTHERS[thinning]], [5000, 5100, 4950, 5030]
    law = partial(operators.scipy_law, thinning)
    expected = sum(
        np.log(law(a, *own).pmf(np.arange(b + 1)) @ stats.poisson.pmf(np.arange(b, -1, -1), 2000))
        for a, b in pairwise(x)
    )
    assert_allclose(searched(thinning, [*own, 2000], x)[0], expected, rtol=1e-9)


@pytest.mark.parametrize("most", [150, 5000])
def test_a_compiled_rising_product_has_the_derivatives_of_its_sum(most):
    steps, terms = np.array([0, 1e-9, 0.04, 1.0, 0.3]), np.array([7.0, most, 40, most, 1])
    j = np.arange(most)[:, None] * (np.arange(most)[:, None] < terms)
    derivatives = [lambda steps: log_rising(steps, terms)]
    for _ in range(3):
        derivatives.append(jax.grad(lambda steps, last=derivatives[-1]: last(steps).sum()))
    with jax.enable_x64(True):
        found = jax.jit(lambda steps: [each(steps) for each in derivatives])(steps)
    slopes = j / (1 + j * steps)
    sums = np.sum([np.log1p(j * steps), slopes, -(slopes**2), 2 * slopes**3], 1)
    assert_allclose(found, sums, rtol=1e-8)


@pytest.mark.parametrize("thinning", BUILT_IN)
def test_tables_of_several_lags_carry_their_derivatives_and_their_tails(thinning):
    params, units = (
        np.array([0.3, 0.2, *OTHERS.get(thinning, ())]),
        np.array([[0, 3, 40], [2, 5, 9]]),
    )

    def brute(params):
        near, far = (operators.survivors(thinning, 48, a, *params[2:]) for a in params[:2])
        return np.array([np.convolve(near[a], far[b])[:48] for a, b in units.T])

    tables = pmfs.survivors_of_lags(as_thinning(thinning), units, 48, params[:, None], order=2)
    assert_allclose(tables[0], brute(params), rtol=1e-11)
    assert_allclose(tables[1 : 1 + len(params)], slopes(brute, params), atol=1e-9)
    second = slopes(partial(slopes, brute), params)[np.triu_indices(len(params))]
    assert_allclose(tables[1 + len(params) :], second, atol=1e-6)


@pytest.mark.parametrize(("thinning", "own"), EDGES)
def test_information_matches_the_brute_force_chain(thinning, own):
    params = np.array([*own, 1.2, 0.4])
    transitions = partial(operators.transition_matrix, thinning, "nb", size=70)
    matrix, each = transitions(params), by_state(transitions, params)
    found = ij.expected_information("nb", params, thinning=thinning)
    assert_allclose(found, np.tensordot(stationary(matrix), each, 1), rtol=1e-7, atol=1e-10)
    visits = sum(np.linalg.matrix_power(matrix, n)[6] for n in range(4))
    found = ij.conditional_information("nb", params, 6, 5, thinning=thinning)
    assert_allclose(found, np.tensordot(visits, each, 1), rtol=1e-7, atol=1e-10)


@each_operator
def test_information_with_covariates_matches_the_brute_force_chain(thinning):
    params, z = np.array([0.4, *OTHERS[thinning], 0.3, 0.5]), [0.0, 1.0, -0.7, 0.4]
    law, total = np.eye(45)[3], 0
    for value in z[1:]:

        def transitions(params, value=value):
            local = [*params[:-2], np.exp(params[-2] + value * params[-1])]
            return operators.transition_matrix(thinning, "poisson", local, 45)

        total = total + np.tensordot(law, by_state(transitions, params), 1)
        law = law @ transitions(params)
    found = ij.conditional_information("poisson", [params] * 2, 3, 4, exog=z, thinning=thinning)
    assert_allclose(found, [total] * 2, rtol=1e-7)


@pytest.mark.parametrize("thinning", ["poisson", "negative_binomial"])
def test_information_with_two_lags_matches_the_brute_force_chain(thinning):
    params, size = np.array([0.25, 0.15, 0.6]), 32

    def transitions(params):
        near = operators.transition_matrix(thinning, "poisson", params[::2], size)
        far = operators.survivors(thinning, size, params[1])
        return np.array([[np.convolve(a, b)[:size] for b in far] for a in near])

    law, table = np.outer(*np.eye(size)[[0, 0]]), transitions(params)
    for _ in range(80):
        law = np.einsum("ab,abk->ka", law, table)
    found = ij.expected_information("poisson", params, lags=2, thinning=thinning)
    assert_allclose(found, np.einsum("ab,abrs->rs", law, by_state(transitions, params)), rtol=1e-7)


@each_operator
def test_the_bias_is_cox_and_snells_formula_in_third_derivatives(thinning):
    params = np.array([0.4, *OTHERS[thinning], 0.8])
    moves = 4e-4 * np.eye(len(params))
    matrix = cache(lambda *at: operators.transition_matrix(thinning, "poisson", at, 44))
    law = cache(lambda *at: stationary(matrix(*at)))

    def curvature(at, under):
        result = np.zeros((len(at), len(at)))
        for r, s, a, b in product(*[range(len(at))] * 2, *[(1, -1)] * 2):
            logs = np.log(matrix(*at + a * moves[r] + b * moves[s]))
            result[r, s] += a * b * law(*under) @ (matrix(*under) * logs).sum(1)
        return result / (4 * 4e-4**2)

    inverse = np.linalg.inv(-curvature(params, params))
    total = slopes(lambda at: curvature(at, at), params, 2e-3)
    third = slopes(lambda at: curvature(at, params), params, 2e-3)
    bias = np.einsum("ar,su,urs->a", inverse, inverse, total - third / 2)
    assert_allclose(ij.asymptotic_bias("poisson", params, thinning=thinning), bias, rtol=1e-3)


def test_the_information_can_be_traced_and_differentiated():
    params = np.array([0.3, 0.7])

    def total(params):
        return ij.expected_information("poisson", params, thinning="poisson", max_count=27).sum()

    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(total))(params)
    assert_allclose(value, total(params), rtol=1e-9)
    assert_allclose(gradient, slopes(total, params), rtol=1e-6)


@each_operator
def test_the_covariance_of_least_squares_is_the_brute_force_sandwich(thinning):
    params, counts = np.array([0.4, *OTHERS[thinning], 1.2, 0.4]), np.arange(90.0)
    matrix = operators.transition_matrix(thinning, "nb", params, 90)
    pairs = stationary(matrix)[:, None] * matrix

    def equations(params):
        given = operators.transition_matrix(thinning, "nb", params, 200)[:90]
        mean = given @ np.arange(200)
        error = counts - mean[:, None]
        excess = error**2 - (given @ np.arange(200) ** 2 - mean**2)[:, None]
        of_rho = [(counts * (counts - 1))[:, None] * excess] * len(OTHERS[thinning])
        return np.array([counts[:, None] * error, error, excess, *of_rho])

    inverse = np.linalg.inv(slopes(lambda at: (equations(at) * pairs).sum((1, 2)), params).T)
    spread = np.einsum("alk,blk,lk->ab", equations(params), equations(params), pairs)
    found = ij.asymptotic_covariance("nb", params, method="cls", thinning=thinning, tol=1e-14)
    assert_allclose(found, inverse @ spread @ inverse.T, rtol=1e-6)
    efficiency = ij.relative_efficiency("nb", params, method="cls", thinning=thinning)
    assert ((efficiency > 0) & (efficiency < 1)).all()


@each_operator
def test_a_process_matches_its_brute_force_chain(thinning):
    params, counts = [0.45, *OTHERS[thinning], 1.5, 0.2], np.arange(100)
    process = ij.Process("gp", [params] * 2, thinning=thinning)
    matrix = operators.transition_matrix(thinning, "gp", params, 100)
    law = stationary(matrix)
    assert_allclose(process.transition_matrix(99)[1], matrix, rtol=1e-10)
    assert_allclose(process.stationary_pmf(counts)[1], law, atol=1e-10)
    assert_allclose(process.mean(), law @ counts)
    assert_allclose(process.var(), law @ counts**2 - (law @ counts) ** 2)
    covariance = (law * counts) @ matrix @ counts - (law @ counts) ** 2
    assert_allclose(process.acf(1)[:, 1], covariance / process.var())
    assert_allclose(process.conditional_mean(7), matrix[7] @ counts)
    assert_allclose(process.conditional_var(7), matrix[7] @ counts**2 - (matrix[7] @ counts) ** 2)


def assert_drawn_from(draws, pmf):
    top = np.flatnonzero(len(draws) * pmf[::-1].cumsum()[::-1] > 10)[-1]
    expected = len(draws) * np.r_[pmf[:top], 1 - pmf[:top].sum()]
    assert stats.chisquare(np.bincount(np.minimum(draws, top)), expected).pvalue > 1e-3


@each_operator
def test_both_samplers_draw_from_the_chain(thinning):
    params = [0.6, *OTHERS[thinning], 1.2]
    matrix = operators.transition_matrix(thinning, "poisson", params, 80)
    keys = jax.random.split(jax.random.key(0), 6000)
    pure = partial(ij.sample_path, family="poisson", params=params, length=2, thinning=thinning)
    host = ij.simulate("poisson", params, thinning=thinning, length=2, n_series=6000, seed=0)
    for x in (host, np.asarray(jax.vmap(pure)(keys))):
        assert_drawn_from(x[:, 0], stationary(matrix))
        assert_drawn_from(x[x[:, 0] == 4, 1], matrix[4])


@each_operator
def test_the_variance_with_two_lags_is_that_of_simulations(thinning):
    params = [0.3, 0.25, *OTHERS[thinning], 4.0]
    x = ij.simulate(
        "poisson", params, lags=[1, 3], thinning=thinning, length=40, n_series=4000, seed=1
    )
    process = ij.Process("poisson", params, lags=[1, 3], thinning=thinning)
    assert_allclose([x.mean(), x.var()], [process.mean(), process.var()], rtol=0.02)


def test_a_level_advances_as_its_definition_does():
    level, coefficients = Level(levels=2), np.array([0.3, 0.9, 0.2, 0.4])
    counts, memory, shifts = np.array(X, float), np.zeros((2, 2)), [0.0]
    for count in counts[:-1]:
        memory = level.after(coefficients, memory, count, 1.0)
        shift = level.shift_after(np.float64(-0.4), coefficients, memory)
        shifts.append(shift)
    assert_allclose(shifts, level.shift(np.float64(-0.4), coefficients, counts, 0 * counts))


def test_the_pure_sampler_draws_from_the_likelihood_of_a_level():
    params, keys = jnp.array([0.3, 0.2, 0.5, 0.5, 0.6]), jax.random.split(jax.random.key(1), 20_000)

    def draw(key, params):
        return ij.sample_path(key, "nb", params, length=3, level=True, max_count=79)

    run = jax.jit(jax.vmap(draw, (0, None)))
    x = np.asarray(run(keys, params))
    mean = np.exp(0.2) + 0.5 * (0.6 * 2 + 4) / 1.6
    matrix = oracles.transition_matrix("nb", [0.3, mean, 0.5 / mean], 40)
    assert_drawn_from(x[(x[:, 0] == 2) & (x[:, 1] == 4), 2], matrix[4])
    assert_allclose(x.mean(0), np.exp(0.2) / 0.2, rtol=0.02)
    for beyond in (params.at[1].set(4.0), params.at[3].set(0.8), params.at[4].set(1.5)):
        assert (run(keys, beyond) == -1).all()
