"""A pilot sample saves searches, and leads to the fit that the whole panel would reach alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import inarjax as ij
from inarjax.estimation import batch
from inarjax.joint import candidates
from inarjax.likelihood import fast_paths

OPTIONS = {"family": "nb", "level": 1, "pool": True}


def panel(drift):
    """With a drift, the evidence is for untied constants."""
    rng = np.random.default_rng(0)
    logs = rng.normal(1, 1, (120, 1)) + rng.normal(0, drift, (120, 150)).cumsum(1)
    return rng.poisson(np.exp(logs.clip(max=6)) * rng.gamma(5, 0.2, logs.shape))


@pytest.fixture
def searches(monkeypatch):
    """For each search, whether it was the pilot's."""
    done, pool = [], candidates.pool

    def counted(*given, rough=False):
        done.append(rough)
        return pool(*given, rough=rough)

    monkeypatch.setattr(candidates, "pool", counted)
    monkeypatch.setattr(fast_paths, "_PILOT_SERIES", 30)
    return done


@pytest.mark.filterwarnings("ignore:forecasts of 120 series")
def test_untied_constants_take_one_search_of_the_whole_panel(searches, monkeypatch):
    x = panel(drift=0.15)
    alone = ij.fit(x, **OPTIONS)
    assert searches == [False] * 3
    monkeypatch.setattr(fast_paths, "_LONG", 100)
    piloted = ij.fit(x, **OPTIONS)
    assert searches[3:] == [True] * 3 + [False]
    assert (piloted.status == "ok").all()
    assert piloted.llf.sum() == pytest.approx(alone.llf.sum(), abs=1)
    assert_allclose(piloted.forecast(3).mean(), alone.forecast(3).mean(), rtol=2e-3)

    # In another order, and in blocks so small that some give the sample no series.
    monkeypatch.setattr(batch, "blocks_of", lambda *_: np.array_split(np.arange(120), 30))
    assert_allclose(ij.fit(x[::-1], **OPTIONS).llf[::-1], piloted.llf, rtol=1e-9)


def test_tied_constants_are_searched_as_without_a_pilot(searches, monkeypatch):
    x = panel(drift=0)
    alone = ij.fit(x, **OPTIONS)
    monkeypatch.setattr(fast_paths, "_LONG", 100)
    assert_array_equal(ij.fit(x, **OPTIONS).params, alone.params)
    assert True in searches


def test_outlying_constants_get_the_maxima_of_the_whole_search(searches, monkeypatch):
    monkeypatch.setenv("INARJAX_COMPILE", "never")  # or the second fit would compile
    rng = np.random.default_rng(7)  # some of these series wander much more than others
    shocks = rng.normal(0, 0.08, (120, 400)) * rng.lognormal(0, 0.7, (120, 1))
    logs = rng.normal(2, 1, (120, 1)) + lfilter([1], [1, -0.98], shocks).clip(-4, 3)
    size = rng.lognormal(2, 1, (120, 1))
    x = rng.poisson(np.exp(logs) * rng.gamma(size, 1 / size, logs.shape))
    alone = ij.fit(x, **OPTIONS)
    monkeypatch.setattr(fast_paths, "_LONG", 100)
    assert_array_equal(ij.fit(x, **OPTIONS).llf, alone.llf)
    assert searches[3:] == [True] * 3 + [False] * 4
