"""Does monitoring keep its promises, and what does it cost beside the fit?

python benchmarks/monitoring.py [alarms | speed]
"""

import sys

import numpy as np
from common import hardware, in_turns, print_table, seconds

import inarjax as ij

RATE, RUN_LENGTH = 0.005, 500
# A family, its parameters, and the options of the fit.
MODELS = [
    ("poisson", [0.2, 0.1], {}),
    ("poisson", [0.3, 2.0], {}),
    ("poisson", [0.8, 2.0], {}),
    ("poisson", [0.5, 500.0], {}),
    ("gp", [0.3, 2.0, 0.4], {}),
    ("dp", [0.4, 5.0, 2.0], {}),
    ("nb", [0.3, 4.0, 3.0], {}),
    ("zip", [0.2, 3.0, 0.7], {}),
    ("poisson", [0.3, 0.3, 2.0], {"lags": [1, 4]}),
    ("poisson", [0.3, 0.5, 1.0], {"season": 52}),
]


def alarm_rates(family, params, model, series=100, fitted=208, periods=2000):
    """Each series' newer counts are drawn from its own fitted model."""
    wave = np.sin(2 * np.pi * np.arange(fitted) / 52) if "season" in model else None
    lags = model.get("lags", 1)
    counts = ij.simulate(
        family, params, length=fitted, n_series=series, seed=0, lags=lags, exog=wave
    )
    fit = ij.fit(counts, family, **model)
    newer = fit.forecast(periods).rvs(seed=1)[0]
    table = fit.monitor(newer, false_alarm_rate=RATE, run_length=RUN_LENGTH).to_frame()
    alarms = table.cusum_alarm.sum()
    length = len(table) / alarms
    return (
        f"{family} {params} {model or ''}".strip(),
        f"{table.alarm.mean():.4f}",
        f"{(table.y >= table.threshold).mean():.4f}",
        f"{length:.0f} ± {length / alarms**0.5:.0f}",
    )


def speed(family, params, model, series=10_000, fitted=156, periods=52):
    counts = ij.simulate(family, params, length=fitted + periods, n_series=series, seed=0)
    past, newer = counts[:, :fitted], counts[:, fitted:]
    first = seconds(lambda: ij.fit(past, family, **model))
    for _ in range(3):  # a job that is repeated gets compiled
        fit = ij.fit(past, family, **model)
    times = in_turns(
        lambda: ij.fit(past, family, **model),
        lambda: fit.monitor(newer),
        lambda: fit.monitor(newer).to_frame(),
    )
    return f"{family} {model or ''}".strip(), *(f"{each:.2f}" for each in (first, *times))


if __name__ == "__main__":
    print(hardware())
    if sys.argv[1:] != ["speed"]:
        print(f"\nAsked for: a false-alarm rate of {RATE}, and a run length of {RUN_LENGTH}.")
        header = "Model", "Alarms", "With a threshold 1 lower", "CUSUM's run length"
        print_table(header, (alarm_rates(*each) for each in MODELS))
    if sys.argv[1:] != ["alarms"]:
        print("\n10,000 series: 156 periods fitted, 52 monitored. In seconds.")
        seasonal = ("nb", [0.3, 2.0, 0.5], {"season": 52})
        cases = MODELS[1], MODELS[4], ("nb", [0.3, 2.0, 0.5], {}), seasonal
        header = "Model", "First fit", "Warm fit", "Monitor", "With its table"
        print_table(header, (speed(*c) for c in cases))
