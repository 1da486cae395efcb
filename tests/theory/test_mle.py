"""`mle`: the estimator as a pure function."""

import os
import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

STATUSES = np.array(["ok", "boundary", "unidentified", "not_converged", ""])
STATUSES = np.append(STATUSES, ["constant", "too_short", "invalid"])
X = oracles.simulate("poisson", [0.4, 1.5], 60)[0].astype(float)
Z = np.cos(np.arange(60.0))[:, None]
SHAPE = 64, 51
estimator = jax.jit(jax.vmap(partial(ij.mle, "gp", max_count=63)))


def assert_is_the_fit(found, fit):
    assert_array_equal(STATUSES[found.status], fit.status)
    assert_allclose(found.llf, fit.llf, atol=1e-4, rtol=0)
    ok = fit.status == "ok"
    assert_allclose(found.params[ok], fit.params[ok], rtol=1e-4, atol=1e-6)
    assert_allclose(found.cov[ok], fit.cov[ok], rtol=1e-3, atol=1e-8)


def test_under_jit_and_vmap_it_is_the_fit_on_edges_and_bad_series_too():
    rng, x = np.random.default_rng(0), np.full(SHAPE, np.nan)
    x[:60, :25] = rng.poisson(rng.gamma(0.5, rng.uniform(0.2, 3, (60, 1)), (60, 25)))
    x[0, :25] = [
        1,
        2,
        2,
        3,
        2,
        1,
        1,
        2,
        1,
        1,
        1,
        2,
        1,
        2,
        1,
        2,
        2,
        1,
        2,
        3,
        1,
        2,
        2,
        3,
        2,
    ]  # 2 peaks
    x[1], x[2, 2:], x[3, 4], x[4, 9], x[2, :2] = 3, np.nan, -1, np.nan, (1, 2)
    assert_is_the_fit(jax.tree.map(np.asarray, estimator(x)), ij.fit(x, "gp"))
    x[5, 5] = 64
    found = estimator(x)
    assert (STATUSES[found.status[5]], np.isnan(found.llf[5])) == ("invalid", True)
    lowered = estimator.trace(x).lower(lowering_platforms=("cuda",))
    assert not re.search(r"custom_call @\w*callback", lowered.as_text())


def test_it_reaches_the_fit_of_car_parts(data_file):
    x = np.asarray(ij.read(data_file("carparts.csv")).values[::40], float)[: SHAPE[0]]
    assert_allclose(estimator(x).llf, ij.fit(x, "gp").llf, atol=1e-4, rtol=0)


@pytest.mark.parametrize("level", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_its_derivatives_are_those_of_refitting(level):
    x = ij.simulate("poisson", [0.3, -1, 0.5, 0.6], level=True, length=60, seed=3) if level else X

    @jax.jit
    def estimate(at, change):
        return jax.jvp(
            lambda w, z: ij.mle("poisson", x, exog=z, weights=w, level=level)[:3], at, change
        )

    rng, ones = np.random.default_rng(1), np.ones(60)
    with jax.enable_x64(True):
        for change in ((rng.normal(size=60), 0 * Z), (0 * ones, rng.normal(size=Z.shape))):
            (values, slopes), (up, _), (down, _) = (
                estimate((ones + h * change[0], Z + h * change[1]), change)
                for h in (0, 1e-3, -1e-3)
            )
            assert_allclose(values[0], ij.fit(x, exog=Z, level=level).params, atol=1e-7)
            for slope, above, below in zip(slopes, up, down, strict=True):
                assert_allclose(slope, (above - below) / 2e-3, rtol=1e-3, atol=2e-5)


def test_reverse_mode_works_at_32_bits_and_keeps_to_an_edge():
    x = np.array([0, 5, 1, 6, 0, 4, 1, 7] * 3)
    influence = jax.jit(jax.jacrev(lambda w: ij.mle("poisson", x, weights=w).params))(jnp.ones(24))
    # At alpha = 0, mu is the weighted mean of all counts but the first.
    assert_allclose(influence, [[0] * 24, [0, *(x[1:] - x[1:].mean()) / 23]], atol=1e-6)


SHARDED = """
import sys, warnings, jax, numpy as np, inarjax as ij
from jax.sharding import Mesh, NamedSharding
warnings.simplefilter("error"), warnings.simplefilter("ignore", ij.FitWarning)
way, rows, z = sys.argv[1], jax.P("series"), np.cos(np.arange(30.0))
jax.config.update("jax_enable_x64", way == "explicit")
x = ij.simulate("poisson", [0.4, 1.5], length=30, n_series=8, seed=0)
family = "dp" if way == "manual" else "poisson"
level = [0.3, 0.1, 0.4, 0.5, 0.2]

@jax.vmap
def both(x):
    value = ij.loglik("poisson", level, x, exog=z, level=True, max_count=15)
    return ij.mle(family, x, max_count=15).llf, value

mesh = Mesh(jax.devices(), ["series"]) if way == "auto" else jax.make_mesh([2], ["series"])
run = jax.shard_map(both, mesh=mesh, in_specs=rows, out_specs=rows) if way == "manual" else both
with jax.set_mesh(mesh):
    llf, value = jax.jit(run)(jax.device_put(x, NamedSharding(mesh, rows)))
assert {shard.data.shape for shard in llf.addressable_shards} == {(4,)}
np.testing.assert_allclose(llf, ij.fit(x, family).llf, atol=1e-4)
np.testing.assert_allclose(value, ij.loglik("poisson", level, x, exog=z, level=True), atol=1e-4)
"""


@pytest.mark.parametrize(
    "axes", [pytest.param("auto", marks=pytest.mark.slow), "explicit", "manual"]
)
def test_sharded_series_are_fitted_where_they_lie_with_no_warning(axes):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SHARDED, axes], env=environment, check=True)


def test_with_a_level_it_reaches_the_fit_of_syphilis_and_lowers_for_cuda(data_file):
    x = np.asarray(ij.read(data_file("syphilis.csv")).values, float)
    x = x[x.max(1) < 32][::4]
    traced = jax.jit(jax.vmap(partial(ij.mle, "poisson", max_count=31, level=True))).trace(x)
    assert_allclose(traced.lower().compile()(x).llf, ij.fit(x, level=True).llf, atol=1e-3, rtol=0)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_users_family_whose_start_calls_numpy():
    class Geometric(ij.Family):
        name, parameters, normalized = "odds", (ij.Parameter("odds", 0),), True

        def log_weight(self, y, odds):
            return y * jnp.log(odds) - (y + 1) * jnp.log1p(odds)

        def start(self, mean, variance):
            return (np.asarray(mean),)

    assert_allclose(ij.mle(Geometric(), X).params, ij.fit(X, "geometric").params, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (lambda v: ij.fit(v), "inarjax.mle"),
        (lambda v: ij.simulate("poisson", v, length=5), "inarjax.sample_path"),
        (lambda v: ij.Process("poisson", [v[0], v[1]]), "expected_information"),
    ],
)
def test_the_host_functions_name_the_pure_one(call, instead):
    with pytest.raises(ij.InputError, match=instead):
        jax.jit(call)(np.array([0.5, 1.0]))
