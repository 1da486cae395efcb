"""Recursions and inverses that are written as matrix products, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from inarjax.numerics.filters import two_sided
from inarjax.numerics.linalg import invert_stack
from inarjax.predictors.level_sums import sums_after


@pytest.mark.parametrize("length", [1, 2, 9, 16, 17, 400])
def test_two_sided_sums(length):
    x, gaps = np.random.default_rng(0).random((length, 3)), np.arange(length)
    gaps = abs(gaps[:, None] - gaps)
    assert_allclose(two_sided(x, 0.8), np.where(gaps > 0, 0.8 ** (gaps - 1.0), 0) @ x, rtol=1e-12)


@pytest.mark.parametrize("size", [0, 1, 8, 9, 23, 54])
def test_a_stack_of_inverses_with_its_pivots(size):
    roots = np.random.default_rng(size).normal(size=(5, size, size))
    matrices = roots @ roots.swapaxes(1, 2) + np.eye(size)
    matrices[0, -1:, -1:] = -1
    inverses, pivots = invert_stack(matrices)
    assert (pivots[0] > 0).all() == (size == 0)
    assert_allclose(inverses[1:], np.linalg.inv(matrices[1:]), atol=1e-12)
    assert_allclose(np.log(pivots[1:]).sum(1), np.linalg.slogdet(matrices[1:])[1])


def test_the_levels_after_a_history_with_gaps():
    rng = np.random.default_rng(0)
    counts, logs = rng.poisson(3, (300, 4)) * 1.0, rng.normal(size=(300, 4))
    counts[rng.random(counts.shape) < 0.2] = logs[-1, 0] = counts[:, 3] = np.nan
    discounts, right = np.array([[1 - 1e-9], [0.9], [0]]) + np.zeros(4), np.zeros((2, 3, 4))
    for count, log in zip(counts, logs, strict=True):
        later = discounts * right + np.array([count, np.exp(log)])[:, None]
        right = np.where(np.isnan(count + log), right, later)
    assert_allclose(sums_after(counts, logs, discounts), right, rtol=1e-12, atol=1e-200)
