"""Traced functions run in NumPy give what JAX gives."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from numpy.testing import assert_allclose

from inarjax.families import BUILT_IN
from inarjax.numerics import interpreter
from inarjax.numerics.interpreter import elementwise, is_plain

A, B = np.random.default_rng(0).uniform(0.1, 0.9, (2, 7))


def everything(family, y, *own):
    slope = jax.grad(lambda first: family.log_weight(y, first, *own[1:]))(own[0])
    return family.log_weight(y, *own), slope, family._log_mass(*own), family._cumulants(*own)


def assert_as_in_jax(function, static, *arrays):
    with jax.enable_x64(True):
        expected = jax.vmap(lambda *numbers: function(*static, *numbers))
        expected = jax.jit(expected, compiler_options={"xla_backend_optimization_level": 0})(
            *arrays
        )
    found = elementwise(function, static, *arrays)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(np.broadcast_to(ours, theirs.shape), theirs, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("family", [kind()._resized(3) for kind in BUILT_IN.values()], ids=BUILT_IN)
def test_the_built_in_families(family):
    arrays = np.array([0.0, 1, 2, 7, 30, 400, 9]), *(20 * A, B, A)[: len(family.parameters)]
    assert is_plain(everything, (family,), len(arrays))
    assert_as_in_jax(everything, (family,), *arrays)


def common(a, b):
    both = jnp.stack([a, b, a * b])
    return (
        special.gammaln(a) + special.digamma(b) ** 3,
        special.logsumexp(both),
        both[1:].max() / a**-2,
    )


def rare(a, b):
    return jnp.sort(jnp.stack([a, b]))[0] + special.i0e(a)


@pytest.mark.parametrize("function", [common, rare])
def test_an_operation_without_a_rule_is_compiled_instead(function):
    assert is_plain(function, (), 2) == (function is common)
    assert_as_in_jax(function, (), A, B)


@pytest.mark.parametrize("change", [{"axes": "over"}, {"out_sharding": "scale"}, {"y": "power"}])
def test_a_renamed_or_new_parameter_is_left_to_jax(change, monkeypatch):
    def function(a, b):
        return jnp.stack([a, b]).sum() ** 3

    closed, shape = interpreter._traced.__wrapped__(function, (), 2)
    equations = [
        each.replace(params={change.get(k, k): v or k in change for k, v in each.params.items()})
        if change.keys() & each.params.keys()
        else each
        for each in closed.jaxpr.eqns
    ]
    jaxpr = SimpleNamespace(
        eqns=equations, constvars=[], **{k: getattr(closed.jaxpr, k) for k in ("invars", "outvars")}
    )
    closed = SimpleNamespace(jaxpr=jaxpr, consts=[])
    monkeypatch.setattr(interpreter, "_traced", lambda *_: (closed, shape))
    assert not is_plain(function, (), 2)
    assert_allclose(elementwise(function, (), A, B), (A + B) ** 3)
