"""Whole jobs, as users give them, and a way to time one in a process of its own."""

from functools import cache
from typing import NamedTuple

import numpy as np
from common import seconds
from release import session
from search import stored

WARM_SECONDS = 2  # warm calls are repeated for about this long, and the quickest counts

# So that a later call chooses between NumPy and compiling as the first did.
_AS_AT_FIRST = "from inarjax.optimize import effort; effort._spent.clear()"


class Job(NamedTuple):
    """`compiles` is INARJAX_COMPILE: "always" is where a long loop of calls ends up.

    What is run `before` the call is not timed.
    """

    panel: str
    call: str
    compiles: str = "auto"
    before: str = ""


def _preset(season: float, then: str = "") -> str:
    return f"ij.fit(x, preset='forecast', season={season}){then}"


JOBS = {
    "m5 x 10, pooled": Job("m5 x 10", "ij.fit(x, 'auto', level=True, pool=True, season=7)"),
    "m5 x 10, forecast": Job(
        "m5 x 10",
        "f = fit.forecast(91); f.to_frame(); f.total().median()",
        before=f"fit = {_preset(7)}",
    ),
    "m5 x 40, preset": Job("m5 x 40", _preset(7, ".forecast(1)"), "always"),
    "m5, preset": Job("m5", _preset(7, ".forecast(28).to_frame()")),
    "carparts, preset": Job("carparts", _preset(12, ".forecast(12).to_frame()")),
    "hospital, preset": Job("hospital", _preset(12, ".forecast(12).to_frame()")),
    "pasta, preset": Job("weekly pasta", _preset(52.18, ".forecast(13).to_frame()")),
    "hospital x 4, monitor": Job("hospital x 4", "ij.fit(x, preset='monitor', season=12)"),
    "m5, levels": Job("m5", "ij.fit(x[:12], 'nb', level=True)"),
    "syphilis, auto": Job("syphilis", "ij.fit(x, 'auto').forecast(26).to_frame()"),
    "carparts, Poisson": Job("carparts", "ij.fit(x).forecast(12).to_frame(levels=0.9)"),
    "hospital, gp": Job("hospital", "ij.fit(x, 'gp')"),
    "hospital, two lags": Job("hospital", "ij.fit(x[::12], 'nb', lags=2)"),
    "hospital, two lags and a trend": Job("hospital", "ij.fit(x[::96], lags=2, trend=True)"),
    "low, gp": Job("low", "ij.fit(x, 'gp')", "always"),
    "mid, gp": Job("mid", "ij.fit(x, 'gp')", "always"),
    "hospital x 4, gp": Job("hospital x 4", "ij.fit(x, 'gp')", "always"),
    "carparts x 2, trend": Job("carparts x 2", "ij.fit(x, trend=True)", "always"),
}


@cache
def available(name: str) -> bool:
    return stored(JOBS[name].panel) is not None


def first_and_warm(code, name: str, setup: str = "") -> np.ndarray:
    """Seconds, in a process that has started JAX and run `setup`, with no cache."""
    job = JOBS[name]
    with session(code, INARJAX_COMPILE=job.compiles) as run:
        run(f"import jax; jax.numpy.zeros(1); ij.fit; {_AS_AT_FIRST}")
        run(f"x = np.load({stored(job.panel)!r}); {setup}")
        run(job.before)
        first = seconds(lambda: run(job.call))
        warm: list[float] = []
        while sum(warm) < WARM_SECONDS:
            warm.append(seconds(lambda: run(f"{_AS_AT_FIRST}; {job.call}")))
    return np.array([first, min(warm)])


def least_times(rounds: int, name: str, *variants: tuple) -> np.ndarray:
    """For each (code, setup), taken in turns. A shared machine only ever adds time."""
    runs = [[first_and_warm(code, name, setup) for code, setup in variants] for _ in range(rounds)]
    return np.min(runs, axis=0)
