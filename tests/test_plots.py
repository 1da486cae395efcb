"""The plots show the numbers that they stand for."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import acf

import inarjax as ij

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
