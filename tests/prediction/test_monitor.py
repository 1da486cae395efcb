"""Monitoring, against one-step forecasts, brute force and simulation."""

import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import inarjax as ij
from inarjax.prediction.monitoring.cusum import run_lengths

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")


def grid(table, name, count):
    return table[name].to_numpy().reshape(count, -1)


def assert_as_forecasts(fit, x, start, rate=0.01):
    """Each row of the table against a forecast from the counts before it, alarms apart."""
    table = fit.monitor(x[:, start:], false_alarm_rate=rate).to_frame()
    assert len(table) == np.count_nonzero(~np.isnan(x[:, start:]))
    for t, rows in table.groupby("ds"):
        past, alarms = x[:, :t].copy(), table[(table.alarm | table.cusum_alarm) & (table.ds < t)]
        past[alarms.series.astype(int), alarms.ds] = np.minimum(alarms["mean"].round(), alarms.y)
        ahead, seen = fit.forecast(1, data=past), ~np.isnan(x[:, t])
        assert_allclose(rows["mean"], ahead.mean()[seen, 0], rtol=1e-9)
        assert_allclose(rows.tail_probability, ahead.sf(x[:, t, None] - 1)[seen, 0], atol=1e-11)
        assert_array_equal(rows.threshold, ahead.ppf(1 - rate)[seen, 0])
        assert_allclose(rows.pvalue_fdr, stats.false_discovery_control(rows.tail_probability))
    assert_array_equal(table.alarm, table.tail_probability <= rate)
    assert table.cusum.notna().all()


@pytest.mark.parametrize(
    ("family", "params", "model"),
    [
        ("gp", [0.4, 2.0, 0.4], {}),
        ("gp", [0.3, 3.0, -0.4], {}),
        ("dp", [0.4, 4.0, 0.6], {}),
        ("zip", [0.2, 3.0, 0.5], {}),
        ("poisson", [0.5, 400.0], {}),
        ("poisson", [0.3, 2.0], {"lags": [1, 3]}),
        ("poisson", [0.3, 2.0], {"season": 12, "trend": True}),
    ],
)
def test_each_count_meets_its_one_step_forecast(family, params, model):
    x = oracles.simulate(family, params, 66, n_series=3).astype(float)
    x[0, 62], x[1, 59], x[2, 63] = np.nan, np.nan, 2 * x.max() + 5
    assert_as_forecasts(ij.fit(x[:, :60], family, **model), x, 60)


def test_the_measles_outbreak_is_flagged_by_a_fit_on_the_year_before(data_file):
    cases = pd.read_csv(data_file("measles.csv"), index_col=0, parse_dates=True)
    fit = ij.fit(cases.loc["2005"], "nb")
    table = fit.monitor(cases.loc["2006"]).to_frame()
    own = table[table.series == "North Rhine-Westphalia"]
    assert str(own.ds[own.alarm].min().date()) == "2006-01-23"
    assert str(own.ds[own.cusum_alarm].min().date()) == "2006-01-30"
    first = table.ds[table.alarm | table.cusum_alarm].min()
    for week in cases.loc["2006":first].index:
        ahead = fit.forecast(1, data=cases[cases.index < week])
        expected = ahead.sf(cases.loc[week].to_numpy()[:, None] - 1)[:, 0]
        assert_allclose(table[table.ds == week].tail_probability, expected, atol=1e-11)
    assert table.equals(fit.monitor(cases.loc[:"2006"]).to_frame())
    early = fit.monitor(cases.loc["2006-01":"2006-02"]).to_frame()
    pd.testing.assert_frame_equal(early, table[table.ds < "2006-03"].reset_index(drop=True))


@pytest.mark.parametrize("model", [{}, {"lags": [1, 2]}, {"level": True}])
def test_an_alarm_never_raises_a_later_threshold(model):
    fit = ij.fit(oracles.simulate("poisson", [0.45, 1.6], 200)[0], **model)
    table, calm = (fit.monitor([3, 3, *x]).to_frame() for x in ([41, 45, 17], [3, 3, 3]))
    assert table.alarm.tolist() == [False, False, True, True, True]
    assert_array_equal(table.threshold, calm.threshold)


def poisson_ratios(alpha, mu, rise):
    usual, raised = (oracles.transition_matrix("poisson", [alpha, m], 60) for m in (mu, mu * rise))
    return np.log(raised / usual)


def test_the_cusum_adds_up_likelihood_ratios_and_starts_afresh():
    x = oracles.simulate("poisson", [0.3, 2.0], 100)[0]
    newer = np.r_[x[-20:], oracles.simulate("poisson", [0.3, 3.2], 40, seed=1)[0]]
    fit = ij.fit(x)
    table = fit.monitor(newer, rise=1.5, run_length=200).to_frame()
    ratios, total, expected = poisson_ratios(*fit.params, 1.5), 0, []
    for before, after in zip([x[-1], *newer], newer, strict=False):
        expected.append(total := max(total + ratios[before, after], 0))
        total *= total <= table.cusum_threshold[0]
    assert_allclose(table.cusum, expected, atol=1e-9)
    assert table.cusum_alarm[20:].sum() > 1
    assert not table.cusum_alarm[:20].any()


def test_levinsons_recursion_gives_the_chains_run_lengths():
    pmf, moves = stats.binom.pmf(np.arange(13), 12, 0.4), np.arange(-6, 7)
    for states, found in enumerate(run_lengths(pmf[:, None])[:, 0], 1):
        goes_to = np.maximum(np.arange(states)[:, None] + moves, 0)
        matrix = (goes_to[..., None] == np.arange(states)).swapaxes(1, 2) @ pmf
        assert_allclose(found, np.linalg.solve(np.eye(states) - matrix, np.ones(states))[0])


@pytest.mark.parametrize(
    ("family", "params"), [("poisson", [0.5, 0.3]), ("gp", [0.3, 2.0, 0.4]), ("nb", [0.2, 4, 2])]
)
def test_false_alarms_come_as_often_as_asked(family, params):
    fit = ij.fit(oracles.simulate(family, params, 300), family)
    newer = oracles.simulate(family, fit.params[0], 1000, n_series=100, seed=1)
    table = fit[[0] * 100].monitor(newer, false_alarm_rate=0.02, run_length=100).to_frame()
    # Three standard errors are 7% of the rate and 10% of the run length.
    assert table.alarm.mean() < 0.02 * 1.07
    assert (table.y >= table.threshold).mean() > 0.02 * 0.93
    assert 1 / table.cusum_alarm.mean() == pytest.approx(100, rel=0.1)


def test_the_threshold_for_large_counts_is_the_normal_one():
    """The rise is then two standard deviations, and Siegmund's formula holds."""
    fit = ij.fit(oracles.simulate("poisson", [0.0, 1500.0], 50)[0], fixed={"alpha": 0})
    b = fit.monitor([1500], run_length=500).to_frame().cusum_threshold[0] + 2 * 1.166
    assert (np.exp(b) - b - 1) / 2 == pytest.approx(500, rel=0.1)


def test_no_series_stops_the_others():
    x = oracles.simulate("poisson", [0.3, 2.0], 40)[0].tolist()
    fit = ij.fit({"good": x, "zeros": [0] * 30, "short": [1], "spoilt": x, "silent": x})
    newer = {"zeros": [0, 2], "good": [1, 90, 0], "short": [3], "spoilt": [1, -1], "new": [1]}
    with pytest.warns(ij.FitWarning, match=r"monitoring of 5 series \(3 without a fit\)"):
        result = fit.monitor(newer)
    table = result.to_frame().set_index("series")
    assert table.loc["zeros"].alarm.tolist() == [False, True]
    assert table.loc["good"].ds.tolist() == [40, 41, 42]
    assert 0 < table.loc["good"].tail_probability.iloc[1] < 1e-90
    assert table.loc[["short", "spoilt", "new"]].tail_probability.isna().all()
    assert "no series of this name" in table.loc["new"].message
    assert result.to_frame(alarms=True).y.tolist() == [2, 90]
    assert repr(result) == "<Monitor: 5 newer counts scored, 2 with an alarm, in 2 of 5 series>"


def test_covariates_come_with_the_newer_counts_or_beside_them():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"unique_id": np.repeat(["a", "b"], 50), "ds": np.tile(range(50), 2)})
    frame = frame.assign(z=rng.normal(size=100), size=rng.integers(1, 4, 100))
    frame["y"] = rng.poisson(frame["size"] * np.exp(0.5 * frame.z))
    past, newer = frame[frame.ds < 45], frame[frame.ds >= 45]
    fit = ij.fit(past, exog="z", exposure="size")
    table = fit.monitor(newer).to_frame()
    y, z, size = (grid(frame, name, 2) for name in ("y", "z", "size"))
    alpha, intercept, beta = fit.params.T[..., None]
    expected = alpha * y[:, 44:-1] + (size * np.exp(intercept + beta * z))[:, 45:]
    assert_allclose(grid(table, "mean", 2), expected)
    apart = fit.monitor(y[:, 45:], exog={"z": z[:, 45:]}, exposure=size[:, 45:]).to_frame()
    assert_allclose(apart.tail_probability, table.tail_probability)
    with pytest.raises(ij.InputError, match="next 5 values of 'z', 'size'"):
        fit.monitor(y[:, 45:])
    lacking = fit.monitor(newer.assign(z=newer.z.where(newer.ds != 47))).to_frame()
    assert lacking.tail_probability.isna().tolist() == [False, False, True, False, False] * 2
    assert "not scored" in lacking.message[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"false_alarm_rate": 0}, "false_alarm_rate must be"),
        ({"run_length": 1}, "run_length must be"),
        ({"rise": 1}, "rise must be"),
        ({}, "no period after the last that was fitted, 1894"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ij.InputError, match=message):
        ij.fit(ij.horse_kicks()).monitor(ij.horse_kicks(), **options)


def test_one_newer_period_of_a_panel_is_not_taken_for_a_transposed_series():
    fit = ij.fit(oracles.simulate("poisson", [0.4, 2.0], 60, n_series=3))
    newer = np.array([[1], [30], [2]])
    with warnings.catch_warnings():
        warnings.simplefilter("error", ij.InputWarning)
        assert fit.monitor(newer).to_frame().alarm.tolist() == [False, True, False]
        alpha, mu = fit.params.T
        assert_allclose(fit.forecast(1, data=newer).mean()[:, 0], alpha * newer[:, 0] + mu)


@pytest.mark.parametrize("lags", [[1], [1, 3]])
def test_alarms_in_a_lasting_rise_are_those_found_one_period_at_a_time(lags):
    x = oracles.simulate("poisson", [0.7, 1.0], 130, n_series=3).astype(float)
    x[:, 104:124] += [[4], [7], [12]]
    x[1, 110] = np.nan
    assert_as_forecasts(ij.fit(x[:, :100], lags=lags), x, 100)
