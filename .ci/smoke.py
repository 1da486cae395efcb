"""Use each dependency once, as the package does. Run it in an empty folder."""

import contextlib
import io
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import rdata
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax.cli import run


def command(line, code=0, terminal=False):
    shown = io.StringIO()
    shown.isatty = lambda: terminal
    with contextlib.redirect_stdout(shown), contextlib.redirect_stderr(shown):
        found = run(line.split())
    assert found == code, f"inarjax {line} gave {found}:\n{shown.getvalue()}"
    return shown.getvalue()


assert "Missing argument" in command("fit", code=2)
assert "No such option" in command("fit x.csv --colour", code=2)
assert "Examples" in command("forecast --help")

counts = ij.simulate("poisson", [0.4, 2.0], length=60, n_series=2, seed=0)
months = pd.date_range("2020-01-01", periods=60, freq="MS").strftime("%Y-%m-%d")
names = np.repeat(["Besançon", "Zürich"], 60)
table = pd.DataFrame({"unique_id": names, "ds": np.tile(months, 2), "y": counts.ravel()})
table.to_csv("x.csv", index=False, encoding="cp1252")
table.to_excel("x.xlsx", index=False)
rdata.write_rds("x.rds", table)
Path("parts").mkdir()
table.to_parquet("parts/x.parquet")
for source in (table, "x.csv", "x.xlsx", "x.rds", "parts/x.parquet"):
    panel = ij.read(source) if isinstance(source, str) else source
    assert_allclose(ij.fit(panel).llf, ij.fit(counts).llf)

fit = ij.fit(counts)
assert_allclose(ij.loglik("poisson", fit.params, counts), fit.llf)
assert_allclose(fit.process().acf(2)[:, 2], fit.params[:, 0] ** 2)
assert_allclose(ij.fit(counts, optimizer=optax.lbfgs()).llf, fit.llf, atol=1e-5)

assert "Zürich" in command("fit x.csv --save x.inar", terminal=True)
command("forecast x.inar -h 2 -o forecast.parquet")
assert_allclose(pd.read_parquet("forecast.parquet")["mean"], fit.forecast(2).mean().ravel())
command("report x.inar --plots 1")
command("fit parts -o fits")
assert_allclose(pd.read_parquet("fits").sort_values("series").llf, fit.llf)
print("The smoke test passed.")
