"""White's information-matrix test."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij
from inarjax.inference import misspecification
from inarjax.likelihood.sample import prepare

OVER = oracles.simulate("gp", [0.4, 1.0, 0.4], 120, n_series=6)


def test_the_discrepancy_is_the_sum_of_hessian_and_score_products():
    x = OVER[0, :30]
    fit = ij.fit(x, "poisson")
    jets = [oracles.exact_jet("poisson", fit.params, x[t : t + 2]) for t in range(29)]
    white, root = sum(h + np.outer(s, s) for _, s, h in jets), np.linalg.cholesky(fit.cov)
    spec, panel = fit._estimates.spec, fit._estimates.panel
    with np.errstate(all="ignore"):
        found = misspecification._discrepancies(spec, prepare(panel, np.arange(1), *spec.models)[0])
    assert_allclose(found[1][0], root.T @ white @ root, rtol=1e-5)


def test_the_statistic_and_its_rank_leave_one_out():
    vectors = np.random.default_rng(0).standard_t(4, (30, 3))
    distances = []
    for row, own in enumerate(vectors):
        rest = np.delete(vectors, row, 0)
        distances.append((own - rest.mean(0)) @ np.linalg.solve(np.cov(rest.T), own - rest.mean(0)))
    expected = distances[0], np.mean(distances >= distances[0])
    assert_allclose(misspecification._rank_first(vectors), expected)


def test_studentising_takes_out_a_centre_and_a_spread_that_follow_the_estimates():
    rng = np.random.default_rng(0)
    params, noise = rng.normal(size=(4000, 2)), rng.normal(size=(4000, 1))
    found = misspecification._studentised(
        3 * params[:, :1] + np.exp(params[:, 1:] / 3) * noise, params
    )
    assert np.corrcoef(found.T, noise.T)[0, 1] > 0.99


def test_p_values_are_uniform_where_the_model_is_right():
    x = oracles.simulate("poisson", [0.5, 0.5], 150, n_series=60)
    pvalue = ij.information_test(x, "poisson", replications=23).pvalue
    assert stats.chisquare(np.histogram(pvalue - 1e-9, 4, (0, 1))[0]).pvalue > 0.01


@pytest.mark.parametrize("options", [{}, {"season": 12}])
def test_a_wrong_family_is_found_and_the_right_one_is_not(options):
    wrong, right = (
        ij.information_test(OVER[:2], family, replications=39, **options).pvalue
        for family in ("poisson", "gp")
    )
    assert (wrong < 0.05).all()
    assert right.max() > 0.2


def test_an_edge_fit_is_compared_with_replicas_on_that_edge():
    table = ij.information_test([0, 5, 1, 6, 0, 4, 1, 7] * 8, "poisson").to_frame()
    assert table.status[0] == "boundary"
    assert 70 < table.replications[0] < 150
    assert table.pvalue[0] == 1 / (table.replications[0] + 1)


def test_series_without_a_test_say_why_and_a_seed_repeats():
    x = [OVER[0], [2] * 30, [1, -1, 2], [0, 5, 1, 6, 0, 4, 1, 7] * 8]
    with pytest.warns(ij.FitWarning) as warned:
        first, second = (ij.information_test(x, "poisson", replications=19) for _ in range(2))
    assert "1 without a p-value" in str(warned[1].message)
    assert list(first.status) == ["ok", "constant", "invalid", "boundary"]
    assert_array_equal(np.isnan(first.pvalue), [False, True, True, True])
    assert "too few replicas" in first.to_frame().message[3]
    assert_array_equal(first.statistic, second.statistic)


def test_too_few_replications_are_refused():
    with pytest.raises(ij.InputError, match="replications"):
        ij.information_test(OVER, "gp", season=12, replications=25)
