"""A fused function gives what the plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from inarjax.numerics import fusion, special
from inarjax.numerics.lanes import shared
from inarjax.runtime.programs import Program
from inarjax.runtime.schedule import working_on

pytestmark = pytest.mark.skipif(not fusion.IS_SOUND, reason="this JAX compiles such loops wrongly")

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * b / (1 + b * b),
    lambda a, b: special.log(1 + a * a) - b,
    lambda a, b: jnp.where(a > b, a, 0.5 * b),
    lambda a, b: shared(jnp.exp(-abs(a))) + 0 * b,
    lambda a, b: a.sum(0, keepdims=True) - b,
    lambda a, b: a[:, :1] * b[:1],
    lambda a, b: (a > 0).astype(np.int32) + b,
    lambda a, b: (a > 0).astype(np.float32) * jnp.ones_like(b),
    lambda a, b: lax.cond(a.max() > 1, lambda: a + 2 * b, lambda: a * b - a),
]


def tangle(seed, *arrays):
    """Random operations on arrays that broadcast, with loops, and with results that go unused."""
    rng, values = np.random.default_rng(seed), list(arrays)
    for _ in range(40):
        one, other = (values[at] for at in rng.integers(len(values), size=2))
        values.append(OPERATIONS[rng.integers(len(OPERATIONS))](one, other))

    def advance(_, state):
        both = special.log(2 + state[0] * state[1] ** 2 * state[0])
        return both + state[1], both * state[0]

    return values[-8:], lax.fori_loop(0, 3, advance, (arrays[0] + values[-1], arrays[0]))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("optimised")
def test_fusing_changes_no_number(seed):
    rng = np.random.default_rng(seed)
    arrays = [rng.normal(size=shape) for shape in ((5, 64), (5, 64), (1, 64), (5, 1), (1, 1))]
    with working_on(jax.devices("cpu")[0]):
        found = Program(tangle, (seed,), fuses=True)(*arrays)
        right = jax.jit(tangle, static_argnums=0)(seed, *arrays)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, right)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12, strict=True)


def test_results_with_work_in_common_take_one_loop():
    def three(x):
        common = special.log(x) / (1 + x)
        return common * x, common + 1, 1 / common

    with working_on(jax.devices("cpu")[0]):
        program = Program(three, fuses=True).prepare(np.ones(64)).result()
    assert program.as_text().count(" fusion(") == 1
