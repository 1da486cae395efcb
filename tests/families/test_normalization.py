"""A user's family is held to `normalized = True`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import stats

import inarjax as ij

X = [2, 3, 3, 5, 4, 4, 2, 1, 1, 0, 2, 3, 2, 2]


class Scaled(ij.Family):
    """Poisson times a factor, without a start."""

    name = "scaled"
    parameters = (ij.Parameter("mu", lower=0),)
    normalized = True

    def __init__(self, factor):
        self.factor = factor

    def log_weight(self, y, mu):
        return y * jnp.log(mu) - mu - gammaln(y + 1) + np.log(self.factor)


class Started(Scaled):
    def start(self, mean, variance):
        return (mean,)


class Tail(ij.Family):
    """P(y) = (y + 1)^-power - (y + 2)^-power, most of whose mass may lie far out."""

    name = "tail"
    parameters = (ij.Parameter("power", lower=0),)
    normalized = True

    def log_weight(self, y, power):
        return jnp.log((y + 1) ** -power - (y + 2) ** -power)


CALLS = {
    "simulate": lambda family: ij.simulate(family, [0.3, 2], length=5),
    "covariates": lambda family: ij.simulate(family, [0.3, 0, 1], length=2, exog=[0, 1]),
    "loglik": lambda family: ij.loglik(family, [0.3, 2], X),
    "grad": lambda family: jax.grad(lambda p: ij.loglik(family, p, X))(jnp.array([0.3, 2])),
    "process": lambda family: ij.Process(family, [[0.3, 2], [0.1, 1]]),
    "information": lambda family: ij.expected_information(family, [0.3, 2]),
}


@pytest.mark.parametrize("factor", [2, 0.5, 1.001])
def test_a_fit_refuses_weights_that_do_not_add_up(factor):
    for options in (
        {"family": Started(factor)},
        {"family": "auto", "candidates": [Started(factor)]},
    ):
        with pytest.raises(ij.InputError, match=f"normalized = True.*add up to {factor}, not 1"):
            ij.fit(X, **options)


@pytest.mark.parametrize("name", CALLS)
def test_known_parameters_are_checked_themselves(name):
    with pytest.raises(ij.InputError, match="add up to 2, not 1"):
        CALLS[name](Scaled(2))


def test_the_check_works_under_jit():
    with pytest.raises(ij.InputError, match=r"add up to 0\.5, not 1"):
        jax.jit(lambda params: ij.loglik(Started(0.5), params, X))(jnp.array([0.3, 2]))


def test_true_laws_pass_however_far_out_their_mass_lies():
    for mu in (1e-9, 2, 2500, 4096, 1e6):
        ij.Process(Started(1), [0.3, mu])
    ij.Process(Tail(), [[0.3, power] for power in (0.1, 1, 2, 2.5, 3, 9)])
    assert_allclose(ij.Process(Started(1), [0.3, 2]).innovation_pmf(3), stats.poisson.pmf(3, 2))
