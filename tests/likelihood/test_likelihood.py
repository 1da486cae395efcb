"""Both forms of the likelihood, the pure one and the kernels behind `fit`, against mpmath."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax.families import as_family
from inarjax.likelihood import packing
from inarjax.likelihood.kernels import channels_of
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.sample import Sample
from inarjax.likelihood.transitions import complete
from inarjax.models.model import Model
from inarjax.predictors import predictor_for
from inarjax.runtime.schedule import working_on

SMALL = [0, 0, 1, 3, 2, 2, 0, 4, 1, 1, 2, 0]
MEDIUM = [21, 30, 17, 44, 38, 1, 0, 25]
LARGE = [180, 215, 171, 240, 3, 199]
OUTLIER = [3, 3, 3, 2000, 3, 3]
EXOG = np.random.default_rng(0).normal(size=(len(SMALL), 2))

CASES = {
    "poisson": ("poisson", [0.3, 1.5], SMALL),
    "poisson, alpha 0": ("poisson", [0.0, 1.5], SMALL),
    "poisson, tiny alpha": ("poisson", [1e-9, 1.5], SMALL),
    "poisson, alpha near 1": ("poisson", [0.9999, 1.5], SMALL),
    "poisson, outlier": ("poisson", [0.3, 2.0], OUTLIER),
    "gp": ("gp", [0.3, 1.0, 0.5], SMALL),
    "gp, alpha 0": ("gp", [0.0, 1.0, 0.5], SMALL),
    "gp, cut support": ("gp", [0.4, 1.9, -0.4], SMALL),
    "gp, slightly negative phi": ("gp", [0.0, 1.3, -0.01], SMALL),
    "gp, medium": ("gp", [0.3, 10.0, 0.5], MEDIUM),
    "gp, above 170": ("gp", [0.5, 30.0, 0.7], LARGE),
    "gp, outlier": ("gp", [0.3, 2.0, 0.2], OUTLIER),
    "gp, outlier at alpha 0": ("gp", [0.0, 2.0, 0.2], OUTLIER),
    "dp": ("dp", [0.3, 1.5, 2.0], SMALL),
    "dp, alpha 0": ("dp", [0.0, 1.5, 0.5], SMALL),
    "dp, ridge": ("dp", [0.2, 1e-20, 0.02], SMALL),
    "dp, outlier": ("dp", [0.3, 2.0, 0.7], OUTLIER),
    "nb": ("nb", [0.3, 1.5, 0.8], SMALL),
    "nb, at poisson": ("nb", [0.3, 1.5, 0.0], SMALL),
    "nb, near poisson": ("nb", [0.0, 1.5, 0.03], SMALL),
    "geometric": ("geometric", [0.3, 1.5], SMALL),
    "zip": ("zip", [0.3, 1.5, 0.2], SMALL),
    "zip, no inflation": ("zip", [0.3, 1.5, 0.0], SMALL),
    "zinb": ("zinb", [0.3, 1.5, 0.4, 0.2], SMALL),
    "two lags": ("gp", [0.3, 0.2, 1.0, 0.3], SMALL, (1, 2)),
    "two lags, one alpha 0": ("gp", [0.3, 0.0, 1.0, 0.3], SMALL, (1, 3)),
    "two lags, tilted": ("poisson", [0.3, 0.01, 2.0], [40, 45, 700, 3, 50, 41], (1, 2)),
    "three lags": ("poisson", [0.0, 0.2, 0.3, 1.0], SMALL, (1, 2, 4)),
    "covariates": ("gp", [0.3, 0.1, 0.3, 0.4, -0.2], SMALL, (1,), EXOG),
    "covariates, dp": ("dp", [0.3, 0.1, 0.8, 0.4], SMALL[:6], (1,), EXOG[:6, :1]),
    "covariates, two lags": ("poisson", [0.3, 0.1, 0.1, 0.4], SMALL, (1, 2), EXOG[:, :1]),
}


def kernel_jet(family, params, x, lags=(1,), exog=None, compiled=False):
    family, values = as_family(family), np.array([x], float)
    names = () if exog is None else tuple("ab"[: exog.shape[1]])
    usable = np.pad(complete(values, lags), ((0, 0), (max(lags), 0)))
    covariates = np.empty((1, 0, len(x))) if exog is None else exog.T[None]
    model = Model(family, lags, predictor_for(names, False))
    with working_on(jax.devices()[0], compiled=compiled):
        jet = Prepared.of(model, Sample(values, usable, covariates))(
            np.array([0]), np.array(params)[:, None]
        )
    return [part[..., 0] for part in jet]


# These programs run once, on a few counts, so optimising them is wasted time.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@partial(quick_jit, static_argnums=(0, 1, 2))
def traced_jet(family, lags, max_count, params, x, exog):
    def gradient(params):
        options = {"lags": lags, "exog": exog, "max_count": max_count}
        both = jax.value_and_grad(ij.loglik, 1)(family, params, x, **options)
        return both[1], both

    hessian, both = jax.jacfwd(gradient, has_aux=True)(params)
    return *both, hessian


def pure_jet(family, params, x, lags=(1,), exog=None):
    # Padded with missing values, so that cases share programs.
    padded = np.r_[x, [np.nan] * (len(SMALL) - len(x))] if exog is None else np.array(x, float)
    with jax.enable_x64(True):
        bound = 63 if len(lags) > 1 and max(x) < 32 else 255
        jet = traced_jet(family, lags, bound, np.array(params), padded, exog)
    return [np.asarray(part) for part in jet]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_value_gradient_and_hessian_match_mpmath(case):
    expected = oracles.exact_jet(*case)
    for jet in (kernel_jet, pure_jet):
        for found, right in zip(jet(*case), expected, strict=True):
            assert_allclose(found, right, rtol=1e-8, atol=1e-8, err_msg=jet.__name__)


def use_tables(monkeypatch, shapes):
    survey = packing.survey

    def favouring_tables(transitions):
        found = survey(transitions)
        return found._replace(costs=found.costs + 1e9 * np.eye(len(found.costs), 1))

    monkeypatch.setattr(packing, "survey", favouring_tables)
    monkeypatch.setattr(packing, "choose_tables", lambda *_: shapes)


PLAIN = {name: case for name, case in CASES.items() if len(case) == 3}


@pytest.mark.parametrize("case", PLAIN.values(), ids=PLAIN)
def test_the_table_kernel_matches_mpmath(case, monkeypatch):
    use_tables(monkeypatch, packing.SHAPES[-1:] if max(case[2]) > 20 else packing.SHAPES[:1])
    for found, right in zip(kernel_jet(*case), oracles.exact_jet(*case), strict=True):
        assert_allclose(found, right, rtol=1e-8, atol=1e-8)


def test_the_compiled_kernels_match_mpmath(monkeypatch):
    use_tables(monkeypatch, packing.SHAPES[-1:])
    x = [*SMALL, *MEDIUM, *LARGE, *OUTLIER[:-1], 2100, 150]
    for params in ([0.3, 30.0, 0.7], [0.0, 30.0, 0.7], [0.9, 2.0, 0.1]):
        expected = oracles.exact_jet("gp", params, x)
        for found, right in zip(kernel_jet("gp", params, x, compiled=True), expected, strict=True):
            assert_allclose(found, right, rtol=1e-8, atol=1e-8)


@given(
    x=st.lists(st.integers(0, 300) | st.integers(0, 9), min_size=2, max_size=12),
    alpha=st.floats(0, 0.99),
    mu=st.floats(0.01, 200),
    spread=st.floats(0.02, 0.95),
    family=st.sampled_from(["gp", "dp"]),
)
def test_kernels_match_the_brute_force_sum(x, alpha, mu, spread, family):
    params = [alpha, mu, spread]
    assert_allclose(kernel_jet(family, params, x)[0], oracles.loglik(family, params, x), rtol=1e-10)


@pytest.mark.parametrize("alpha", [0.0, 0.3, 1e-12])
@pytest.mark.parametrize("tables", [(), *zip(packing.SHAPES)], ids=str)
def test_a_few_large_counts_among_many_small_ones(alpha, tables, monkeypatch):
    use_tables(monkeypatch, tables)
    x = np.random.default_rng(0).poisson(6, 40)
    x[[5, 6, 20]] = 80, 300, 79
    case = ("gp", [alpha, 3.0, 0.4], x.tolist())
    for found, right in zip(kernel_jet(*case), oracles.exact_jet(*case), strict=True):
        assert_allclose(found, right, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("family", "params", "level"),
    [
        ("poisson", [0.5, 25_000.0], 50_000),
        ("gp", [0.5, 500.0, 0.98], 50_000),
        ("gp", [0.95, 2.0, 0.99], 4_000),
        ("gp", [0.3, 10_000.0, -0.5], 9_500),
        ("dp", [0.7, 3_000.0, 0.01], 10_000),
        ("dp", [0.9, 1e-30, 1e-4], 2_000),
        ("zip", [0.9, 300.0, 0.3], 2_500),
    ],
)
def test_the_band_matches_the_full_sum(family, params, level, monkeypatch):
    rng = np.random.default_rng(1)
    x = np.round(level + rng.normal(size=40) * 3 * level**0.5)
    # A crash, a spike, and a fall to just what thinning alone would leave.
    x[10], x[20], x[30] = level // 10, level * 1.5, np.round(x[29] * params[0])
    inputs = Model(as_family(family)), np.array(params)[:, None], x[None, :-1], x[1:], 0
    with np.errstate(all="ignore"):
        banded = np.array(channels_of(*inputs)).T
        # A program for moderate counts looks for no band, and so adds every term.
        monkeypatch.setattr("inarjax.likelihood.band.MODERATE", 10**6)
        full = np.array(channels_of(*inputs, most=10**6)).T
    assert np.abs(banded[:, 0] - full[:, 0]).sum() < 1e-9
    assert_allclose(banded, full, rtol=1e-7, atol=1e-9)
    assert_allclose(kernel_jet(family, params, x)[0], oracles.loglik(family, params, x), rtol=1e-10)


@pytest.mark.parametrize(
    ("mu", "phi"), [(3, 1e-3), (5e4, 1e-4), (1e-100, 1e-5), (8e5, 30), (7.5, 900)]
)
def test_the_double_poisson_sum_adapts_to_its_parameters(mu, phi):
    x = [0, round(mu)]
    # The plain sum itself rounds at about mu log(mu) units in the last place.
    found = ij.loglik("dp", [0, mu, phi], x)
    assert found == pytest.approx(
        oracles.loglik("dp", [0, mu, phi], x), abs=1e-11 + 1e-14 * mu * max(phi, 1)
    )


def test_transformations_agree_with_the_plain_call():
    x, params = np.array([SMALL, SMALL[::-1]]), np.array([[0.3, 1.0, 0.5], [0.1, 2.0, -0.1]])
    expected = [oracles.loglik("gp", *each) for each in zip(params, x, strict=True)]
    assert_allclose(ij.loglik("gp", params, x), expected, rtol=1e-12)
    with jax.enable_x64(True):
        batched = jax.jit(jax.vmap(lambda p, x: ij.loglik("gp", p, x, max_count=7)))
        assert_allclose(batched(params, x), expected, rtol=1e-12)


def test_transformations_work_with_jax_left_at_32_bits():
    def value(params):
        return ij.loglik("dp", params, SMALL)

    params = jnp.array([0.25, 1.0, 0.5])
    right = oracles.exact_jet("dp", params, SMALL)
    assert_allclose(quick_jit(value)(params), right[0], rtol=1e-6)
    assert_allclose(jax.vmap(jax.jit(jax.grad(value)))(params[None])[0], right[1], rtol=1e-5)
    assert_allclose(quick_jit(jax.hessian(value))(params), right[2], rtol=1e-5)


def test_what_cannot_be_checked_under_jit_gives_nan():
    traced = quick_jit(jax.value_and_grad(lambda p, x: ij.loglik("gp", p, x, max_count=7)))
    good = jnp.array([0.3, 1.0, 0.5])
    for params, x in [
        (good, [9.0, 9, 1]),
        (good, [1, -1.0, 1]),
        (good, [1, 1.5, 1]),
        (good.at[0].set(1.2), [1.0, 2, 1]),
        (good.at[2].set(-1.5), [1.0, 2, 1]),
    ]:
        value, gradient = traced(params, jnp.array(x))
        assert np.isnan(value)
        assert np.isnan(gradient).any()


@pytest.mark.parametrize(
    ("params", "x", "message"),
    [
        ([1.0, 1, 0], [1, 2], r"alpha = 1 is outside its range \[0, 1\)"),
        (
            [[0.1, 1, 0], [0.1, -2, 0]],
            [1, 2],
            r"mu = -2 is outside its range \(0, inf\) in params\[1\]",
        ),
        ([0.1, 1], [1, 2], "alpha, mu, phi on its last axis"),
        ([0.1, 1, 0], [1, 2.5], r"x\[1\] = 2.5 is not a whole number"),
    ],
)
def test_bad_arguments_are_named(params, x, message):
    with pytest.raises(ij.InputError, match=message):
        ij.loglik("gp", params, x)


def test_a_gap_drops_the_transitions_that_touch_it():
    whole = ij.loglik("poisson", [0.3, 2], [1, 2, np.nan, 5, 3])
    assert whole == pytest.approx(ij.loglik("poisson", [0.3, 2], [[1, 2], [5, 3]]).sum())


def test_an_impossible_count_has_probability_zero():
    case = ("gp", [0.0, 1.3, -0.4], [5, 5])
    assert ij.loglik(*case) == kernel_jet(*case)[0] == -np.inf
