"""Every fast path's value, gradient and Hessian are those of autodiff of the definition."""

import itertools
import pickle
from functools import partial

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from inarjax.families import as_family
from inarjax.likelihood import fast_paths, fourier, packing
from inarjax.likelihood.band import band_channels
from inarjax.likelihood.derivatives import weight_partials
from inarjax.likelihood.direct import log_transitions
from inarjax.likelihood.prepared import Prepared
from inarjax.likelihood.recurrence import recurrence_channels
from inarjax.likelihood.sample import prepare
from inarjax.likelihood.several_lags import lags_channels
from inarjax.models.model import Model
from inarjax.numerics import filters, linalg
from inarjax.panels.panel import EXPOSURE, Panel
from inarjax.predictors import predictor_for
from inarjax.runtime.schedule import working_on
from inarjax.thinnings import as_thinning

SERIES, LENGTH, SIZE = 6, 36, 16

# Family, thinning, lags, covariates of each series' own and common ones, levels, compiled too.
MODELS = [
    ("nb", "binomial", (1,), 0, 2, 3, True),
    ("gp", "binomial", (1,), 1, 1, 0, True),
    ("poisson", "binomial", (1, 3), 1, 0, 1, True),
    ("dp", "binomial", (1,), 2, 0, 2, False),
    ("geometric", "binomial", (2,), 1, 0, 0, False),
    ("zinb", "binomial", (1,), 0, 0, 0, False),
    ("nb", "binomial", (1,), 0, 0, 0, False),
    ("zip", "binomial", (1, 2, 4), 0, 0, 0, False),
    ("nb", "poisson", (1,), 1, 0, 1, False),
    ("gp", "beta_binomial", (1,), 0, 0, 0, False),
    ("poisson", "negative_binomial", (1, 2), 0, 1, 0, False),
    ("zinb", "binomial", (1,), 1, 1, 1, False),
    ("zip", "binomial", (1,), 0, 1, 0, True),
    ("dp", "binomial", (1, 2), 0, 0, 0, False),
]


def drawn(model, own, rng):
    """A panel with gaps and closed periods, and parameters of which some are on an edge."""
    shape = SERIES, LENGTH
    x = np.minimum(rng.poisson(rng.gamma(1, rng.uniform(0.3, 5, (SERIES, 1)), shape)), SIZE - 1)
    closed = rng.random(shape) < 0.06
    x = np.where(closed | (rng.random(shape) < 0.06), np.nan, x)
    columns = {}
    for index, name in enumerate(model.covariates):
        z = rng.normal(size=shape if index < own else LENGTH)
        columns[name] = np.broadcast_to(np.where(rng.random(z.shape) < 0.03, np.nan, z), shape)
    if own:
        columns[EXPOSURE] = rng.uniform(0.5, 2, shape)
    sample = prepare(Panel(x, covariates=columns, _closed=closed), np.arange(SERIES), model)[0]
    params = np.stack([rng.uniform(0.1, 0.9, SERIES) for _ in model.parameters])
    model.alphas(params)[:] /= len(model.lags)
    model.betas(params)[:] -= 0.5
    params[0, :2] = 0, 1e-9
    for row, each in zip(params[1:], model.parameters[1:], strict=True):
        if each.includes_lower and each.name != "pi":
            row[rng.integers(2, SERIES)] = 0
    return sample, params


def by_definition(model, sample, params):
    def terms(params, states, counts, covariates, offset, skipped):
        # A closed period holds the count before it, and is no observation.
        offset = offset + 0 * counts
        return log_transitions(model, SIZE, params, states, covariates, offset, None, skipped)

    def one(params, *data):
        def scores(params):
            each, values = jax.jacfwd(lambda p: (terms(p, *data),) * 2, has_aux=True)(params)
            return each.sum(0), (values.sum(), each.sum(0), each.T @ each)

        hessian, (value, first, products) = jax.jacfwd(scores, has_aux=True)(params)
        return value, first, hessian, products

    offset = np.zeros(sample.values.shape) if sample.offset is None else sample.offset
    data = sample.lag_counts * np.ones(1), sample.values, sample.design().swapaxes(1, 2), offset
    with jax.enable_x64(True):
        return jax.jit(jax.vmap(one, out_axes=-1))(params.T, *data, sample.skipped)


@pytest.mark.parametrize("case", MODELS, ids=str)
def test_fast_paths_equal_autodiff_of_the_definition(case, monkeypatch):
    family, thinning, lags, own, common, levels, compiled = case
    predictor = predictor_for(tuple("abc"[: own + common]), False, levels)
    model = Model(as_family(family), lags, predictor, as_thinning(thinning), pauses=True)
    sample, params = drawn(model, own, np.random.default_rng(MODELS.index(case)))
    value, gradient, hessian, products = by_definition(model, sample, params)
    close = partial(assert_allclose, rtol=1e-8, atol=1e-8)

    def check(compiled=False):
        with working_on(jax.devices()[0], compiled=compiled):
            found = Prepared.of(model, sample)(np.arange(SERIES), params)
            for each, right in zip(found, (value, gradient, hessian), strict=True):
                close(each, right)
            close(Prepared.of(model, sample, True)(np.arange(SERIES), params).hessian, products)

    check()
    if compiled:
        check(compiled=True)
    if compiled and levels:  # as for many covariates
        with monkeypatch.context() as patch:
            patch.setattr("inarjax.predictors.level_sums.FEW_COVARIATES", 0)
            patch.setattr("inarjax.runtime.programs._programs", {})
            patch.setattr("inarjax.runtime.cache.is_enabled", lambda: False)
            check(compiled=True)
    # NumPy takes long series a few periods at a time, and keeps long vectors together.
    with monkeypatch.context() as patch:
        patch.setattr(filters, "_NUMBERS_IN_A_PASS", 500)
        patch.setattr(linalg, "_is_long", lambda *_: not levels % 2)
        check()
    if not model.predictor.varies:
        with monkeypatch.context() as patch:
            patch.setattr(fast_paths, "_WORTH_FOURIER", 0)
            check()
    if fast_paths.has_tables(model):
        monkeypatch.setattr(packing, "choose_tables", lambda *_: packing.SHAPES[:1])
        monkeypatch.setattr(packing, "_OVERHEAD", 1000)
        check()


def test_a_programs_data_keep_their_digits_in_a_pickle():
    predictor = predictor_for(("a", "b"), False, 3)
    model = Model(as_family("nb"), (1,), predictor, as_thinning("binomial"), pauses=True)
    sample, params = drawn(model, 0, np.random.default_rng(0))
    with working_on(jax.devices()[0], compiled=True):
        prepared = Prepared.of(model, sample)
        right = prepared(np.arange(SERIES), params).value
    moved = pickle.loads(pickle.dumps(prepared))
    with working_on(jax.devices()[0], compiled=True):
        assert_allclose(moved(np.arange(SERIES), params).value, right, rtol=1e-14)


@pytest.mark.parametrize("family", ["poisson", "nb", "geometric", "zip", "zinb"])
def test_the_recurrence_equals_the_band_or_says_that_it_does_not_hold(family):
    rng, count = np.random.default_rng(0), 4000
    model = Model(as_family(family))
    alpha = np.where(rng.random(count) < 0.1, 0, 10 ** rng.uniform(-6, -0.001, count))
    mu, phi = 10 ** rng.uniform(-6, 3.5, count), 10 ** rng.uniform(-9, 5, count)
    before, after = np.floor(10 ** rng.uniform(-0.3, 3.3, (2, count)))
    if "z" in family:  # a spike explains a count whatever the mean is
        mu[:200] = 10 ** rng.uniform(4, 40, 200)
    pi = 10 ** rng.uniform(-10, -0.01, count)
    own = [mu, *[phi] * ("nb" in family), *[pi] * ("z" in family)]
    with np.errstate(all="ignore"):
        found, hold = recurrence_channels(model.law, [alpha, *own], before, after)
        right = band_channels(model.law, model.thinning, [alpha, *own], before, after)
    assert 0.9 < hold.mean() < 1
    hold &= found[0] > -1e7  # below that, the band's terms differ by less than their rounding
    # In units that suit each parameter, as the search sees them.
    units = [alpha + 1e-3 / (1 + before), mu, phi + 1 / (1 + after + mu) ** 2][: model.size]
    if "z" in family:
        units = [*units[: model.size - 1], pi]
    units = [1, *units, *(a * b for i, a in enumerate(units) for b in units[i:])]
    for ours, theirs, unit in zip(found, right, units, strict=True):
        assert_allclose((ours * unit)[hold], (theirs * unit)[hold], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "nb", "zip"])
def test_several_lags_lose_nothing_by_leaving_out_small_terms(family):
    rng, law = np.random.default_rng(0), as_family(family)
    for alphas in ([0.3, 0.2], [0.0, 0.6], [0.9, 1e-7], [0.0, 0.0], [0.2, 0.3, 0.1]):
        own = [600 * (1 - sum(alphas)), 0.05][: len(law.parameters)]
        *before, after = rng.poisson(600, (len(alphas) + 1, 12)) * 1.0
        after[:3], before[0][3] = (0, 150, 1500), 1
        given = law, 2048, list(np.array([*alphas, *own])[:, None]), np.array(before), after
        with np.errstate(all="ignore"):
            found, whole = lags_channels(*given), lags_channels(*given, floor=0)
        assert_allclose(found, whole, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("lags", [(1,), (1, 2), (1, 2, 4)])
@pytest.mark.parametrize("family", ["poisson", "nb", "gp", "dp", "zinb"])
def test_the_fourier_kernel_equals_the_sums_over_survivors(family, lags, monkeypatch):
    rng, model = np.random.default_rng(len(lags)), Model(as_family(family), lags)
    sizes = np.geomspace(20, 600, 8)
    x = rng.poisson(sizes[:, None] * rng.gamma(100, 0.01, (8, 20))) * 1.0
    x[::2, 9], x[1, 5], x[2, 7] = x[::2, 9] * 2, 0, np.nan
    alphas = rng.uniform(0, 0.9 / len(lags), (len(lags), 8))
    alphas[:, 7], alphas[0, :3] = 0, (0, 1e-9, 0.5)
    rest = {"nb": [0.02], "gp": [0.3], "dp": [0.5], "zinb": [0.01, 1e-3]}.get(family, [])
    params = np.vstack([alphas, 0.9 * sizes * (1 - 0.9 * alphas.sum(0)), *np.outer(rest, [1] * 8)])
    prepared = Prepared.of(model, prepare(Panel(x), np.arange(8), model)[0])
    found = prepared(np.arange(8), params)
    monkeypatch.setattr(fourier, "_CELLS_OF_A_SERIES", 0)  # too large for memory: left to the sums
    declined = prepared(np.arange(8), params)
    monkeypatch.setattr(fast_paths, "_WORTH_FOURIER", np.inf)
    assert_allclose(declined.hessian, prepared(np.arange(8), params).hessian, rtol=1e-13)
    for ours, theirs in zip(found, prepared(np.arange(8), params), strict=True):
        assert not np.array_equal(ours, theirs)
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


def test_a_compiled_kernel_hands_on_what_it_cannot_do():
    model = Model(as_family("nb"), (1,), predictor_for((), False, 1))
    x = np.random.default_rng(0).poisson([[2], [300], [60_000]], (3, 20)) * 1.0
    sample, rows = prepare(Panel(x), np.arange(3), model)[0], np.arange(3)
    params = np.array([[0.5] * 3, np.log(x.mean(1) / 4), [0.1] * 3, [0.25] * 3, [0.8] * 3])
    with working_on(jax.devices()[0], compiled=True):
        found = Prepared.of(model, sample)(rows, params)
    for ours, theirs in zip(found, Prepared.of(model, sample)(rows, params), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize("mu", [3.0, 1e8, 1e17, 1e80])
def test_the_negative_binomial_keeps_its_digits_at_huge_means(mu):
    def log_pmf(y, phi):
        size = 1 / phi
        ways = mpmath.loggamma(y + size) - mpmath.loggamma(size) - mpmath.loggamma(y + 1)
        return ways + y * mpmath.log(phi * mu) - (y + size) * mpmath.log1p(phi * mu)

    for y, phi in itertools.product([0, 7, 10_000], [1e-6, 1.0, 1e4]):
        with working_on(jax.devices()[0]), mpmath.workdps(100):
            value, first, second = weight_partials(
                as_family("nb"), np.r_[1.0 * y], np.c_[[mu, phi]]
            )
            right = [float(mpmath.diff(partial(log_pmf, y), phi, n)) for n in range(3)]
        assert_allclose(np.r_[value, first[1], second[1, 1]], right, rtol=1e-11)
