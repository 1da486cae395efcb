"""The plots show the numbers that they stand for."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import acf

import inarjax as ij
from inarjax.report import render_report

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")


@pytest.fixture(scope="module")
def fit():
    return ij.fit(ij.horse_kicks())


def test_a_series_with_its_correlations(fit):
    counts, correlations, _ = ij.plot.series(fit, "XI", figure=Figure()).axes
    x = counts.lines[0].get_ydata()
    assert x.sum() == 25
    heights = [line[1, 1] for line in correlations.collections[0].get_segments()]
    assert_allclose(heights, acf(x, nlags=10)[1:], atol=1e-12)


def test_the_fan_encloses_the_interval(fit):
    forecast = fit["XI"].forecast(3)
    (axes,) = ij.plot.forecast(forecast, levels=0.9, figure=Figure()).axes
    assert (
        axes.collections[0].get_paths()[0].vertices[:, 1].max()
        == forecast.interval(0.9)[1].max() + 0.5
    )
    assert_allclose(
        axes.lines[-1].get_xydata(), np.column_stack([[1895, 1896, 1897], forecast.mean()])
    )


def test_the_sheet_and_the_overview(fit):
    sheet = ij.plot.diagnostics(fit, "XI", figure=Figure())
    assert_allclose(sheet.axes[1].lines[0].get_ydata(), fit["XI"].diagnostics().resid_pearson)
    (axes,) = ij.plot.overview(fit, figure=Figure()).axes
    assert_allclose(axes.collections[0].get_offsets()[:, 0], fit.params[fit.status == "ok", 0])


def test_a_panel_needs_a_choice_of_series(fit):
    with pytest.raises(ij.InputError, match="choose one with series="):
        ij.plot.diagnostics(fit)


def test_counts_stay_whole_and_above_zero():
    forecast = ij.fit([0] * 30).forecast(3)
    (axes,) = ij.plot.forecast(forecast, figure=Figure()).axes
    assert min(band.get_paths()[0].vertices[:, 1].min() for band in axes.collections) == 0
    for each in (axes, ij.plot.series([3] * 9, figure=Figure()).axes[0]):
        low, high = each.get_ylim()
        ticks = [tick for tick in each.get_yticks() if low <= tick <= high]
        assert ticks in ([0], [3])


def test_lags_are_cut_to_the_series_or_refused(fit):
    correlations = ij.plot.series(fit, "XI", nlags=10**9, figure=Figure()).axes[1]
    assert len(correlations.collections[0].get_segments()) == 10
    with pytest.raises(ij.InputError, match="nlags must be a whole number"):
        ij.plot.series(fit, "XI", nlags=2.5)


def test_the_report_outlives_bad_series_and_tells_its_progress():
    x = [[0] * 20 + [1, 0, 3, 6], [0] * 23 + [1], [1, 2, 0] * 8, [np.inf] * 24]
    fit, told = ij.fit(x, trend=True, season=12), []
    page = render_report(fit, "", [], 52, 2, lambda *stage: told.append(stage))
    assert told == [(done, 4) for done in range(5)]
    assert "The season is 12 periods long" in page
    assert "fit without the trend" in page
    assert "is infinite" in page
    (axes,) = ij.plot.forecast(fit.forecast(52), 0, figure=Figure()).axes
    assert "no count was above 6" in axes.get_xlabel()


def test_the_alarms_are_marked_above_the_cusum(fit):
    result = fit.monitor({"ds": [1895, 1896, 1897], "G": [1, 9, 0]})
    counts, cusum = ij.plot.monitor(result, history=5, figure=Figure()).axes
    table = result.to_frame()
    observed, expected, threshold = (line.get_ydata().tolist() for line in counts.lines)
    assert (len(observed), observed[-3:]) == (8, [1, 9, 0])
    assert (expected, threshold) == (table["mean"].tolist(), table.threshold.tolist())
    assert counts.collections[0].get_offsets().tolist() == [[1896, 9]]
    assert cusum.lines[1].get_ydata()[0] == table.cusum_threshold[0]


def test_the_report_draws_the_strongest_alarms(fit):
    newer = {"ds": [1895, 1896], "G": [30, 0], "XI": [0, 9], "II": [0, 0]}
    page = render_report(fit, "", [], 1, 1, monitor=fit.monitor(newer))
    assert "Alarms for G" in page
    assert "Alarms for XI" not in page


def test_a_pooled_panel_is_spread_by_its_means_and_shows_no_unused_harmonic():
    counts = np.random.default_rng(0).poisson(np.arange(1, 9)[:, None], (8, 48))
    fit = ij.fit(counts, pool=True, season=12)
    (axes,) = ij.plot.overview(fit, figure=Figure()).axes
    across = np.concatenate([each.get_offsets()[:, 0] for each in axes.collections])
    assert_allclose(np.sort(across), np.sort(counts.mean(1)))
    unused = [
        n
        for n, values in zip(fit.param_names, fit.params.T, strict=True)
        if "_" in n and not values.any()
    ]
    assert unused
    assert not any(name in fit[0].summary().as_text() for name in unused)


def test_a_pooled_series_of_zeros_has_no_correlated_residuals():
    means = np.arange(5)[:, None] * (2 + np.sin(np.arange(72) * np.pi / 12))
    fit = ij.fit(np.random.default_rng(0).poisson(means), pool=True, season=24)
    assert "Series that need attention (0)" in render_report(fit, "", [], 1, 0)
