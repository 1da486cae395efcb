"""The command, in this process where it can be and in its own where it must."""

import io
import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inarjax as ij
from inarjax.cli import run
from inarjax.example import HORSE_KICKS

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

COMMAND = [sys.executable, "-m", "inarjax"]
AWKWARD = ["=SUM(A1)", "<b>", "[red]", "$x^$", "007"]


@pytest.fixture
def inarjax(capsys, tmp_path, monkeypatch):
    """Run a command line in a folder with kicks.csv; give its code, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("INARJAX_CACHE", "off")
    frame = pd.read_csv(HORSE_KICKS, index_col=0)
    frame.to_csv("kicks.csv")
    frame.iloc[:, :5].set_axis(AWKWARD, axis=1).to_csv("awkward.csv")
    return lambda line: (run(line.split()), *capsys.readouterr())


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_fit_says_what_it_read_and_writes_the_librarys_table(inarjax):
    code, out, err = inarjax("fit kicks.csv --family gp -o fits.csv")
    assert (code, out) == (0, "")
    assert "14 series of 20 periods, yearly" in err
    expected, found = ij.fit(ij.horse_kicks(), "gp").to_frame(), pd.read_csv("fits.csv")
    assert list(found.columns) == list(expected.columns)
    assert_allclose(found.select_dtypes("number"), expected.select_dtypes("number"), rtol=1e-12)


def test_the_extension_picks_the_format(inarjax):
    for name in ("fits.parquet", "fits.json"):
        assert inarjax(f"fit kicks.csv -q -o {name}") == (0, "", "")
    with open("fits.json") as file:
        assert [row["mu"] for row in json.load(file)] == pd.read_parquet("fits.parquet").mu.tolist()


def test_compare_test_and_backtest_give_the_librarys_numbers(inarjax):
    panel = ij.horse_kicks()
    pairs = {
        "compare kicks.csv --candidates poisson,gp": ij.compare(
            panel, candidates=["poisson", "gp"]
        ).aic,
        "test kicks.csv --alternative over": ij.dispersion_test(panel, alternative="over")
        .to_frame()
        .pvalue,
        "test kicks.csv --null poisson": ij.lr_test(panel, "gp").to_frame().statistic,
        "backtest kicks.csv -h 2 --by step": ij.backtest(panel, h=2).scores(by="step").rps,
    }
    for line, expected in pairs.items():
        assert_allclose(table(inarjax(line)[1])[expected.name], expected, rtol=1e-12, err_msg=line)


def test_simulated_series_can_be_fitted(inarjax):
    assert (
        inarjax(
            "simulate --family gp --params 0.3,1,0.5 --length 2000 --n-series 2 --seed 0 -o x.csv"
        )[0]
        == 0
    )
    assert_allclose(
        table(inarjax("fit x.csv --family gp")[1])[["alpha", "mu", "phi"]].mean(),
        [0.3, 1, 0.5],
        atol=0.08,
    )


def test_a_saved_fit_forecasts_as_the_data_do_and_from_newer_counts(inarjax, tmp_path):
    inarjax("fit kicks.csv --save kicks.inar")
    direct = inarjax("forecast kicks.csv -h 2 --levels 0.8")[1]
    assert inarjax("forecast kicks.inar -h 2 --levels 0.8")[1] == direct
    assert table(direct).ds[:2].tolist() == [1895, 1896]
    (tmp_path / "newer.csv").write_text("year,II\n1895,1\n1896,4\n")
    alpha, mu = ij.load("kicks.inar")["II"].params
    row = table(inarjax("forecast kicks.inar --data newer.csv --total")[1]).iloc[0]
    assert (row.ds, row["mean"]) == (1897, pytest.approx(4 * alpha + mu))


def test_future_covariates_come_from_a_file(inarjax, tmp_path):
    pd.read_csv("kicks.csv")[["year", "G"]].assign(war=np.arange(20) % 2).to_csv(
        "war.csv", index=False
    )
    assert "'war'" in inarjax("forecast war.csv --exog war")[2]
    (tmp_path / "future.csv").write_text("year,war\n1896,0\n1895,1\n")
    expected = ij.fit("war.csv", exog="war").forecast(2, exog={"war": [1, 0]}).mean()[0]
    assert_allclose(
        table(inarjax("forecast war.csv --exog war --future future.csv -h 2")[1])["mean"], expected
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit kicks.csv -o kicks.csv", "Will not write over the input"),
        ("fit kicks.csv --save ./kicks.csv", "Will not write over the input"),
        ("fit kicks.csv -o no/fits.csv", "does not exist"),
        ("fit kicks.csv --family gamma", "family must be one of"),
        ("fit kicks.csv --lags one", "--lags takes numbers"),
        ("fit kicks.csv --fixed alpha", "NAME=VALUE"),
        ("fit kicks.csv --id region", "region"),
        ("fit kicks.csv --colour", "No such option"),
        ("forecast kicks.csv -h 0", "horizon"),
        ("forecast kicks.csv --quantiles 95", "quantile must be"),
        ("simulate --params 1.2,1", "alpha = 1.2 is outside its range"),
        ("test kicks.csv --family gp", "--null"),
    ],
)
def test_a_mistake_gets_a_message_and_exit_code_2(inarjax, line, words):
    code, out, err = inarjax(line)
    assert (code, out) == (2, "")
    assert words in err
    assert pd.read_csv("kicks.csv").shape == (20, 15)


def test_strict_fails_on_an_unfitted_series_but_still_writes(inarjax):
    pd.read_csv("kicks.csv").assign(I=-1).to_csv("bad.csv", index=False)
    code, out, _ = inarjax("fit bad.csv --strict")
    assert (code, len(table(out)), inarjax("fit bad.csv")[0]) == (3, 14, 0)


def test_a_missing_extra_names_its_install_command(inarjax, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert inarjax("report kicks.csv")[::2] == (
        2,
        "error: this needs the extra inarjax[plot]: pip install matplotlib\n",
    )


@pytest.mark.parametrize(
    "name", ["fit", "compare", "test", "simulate", "forecast", "backtest", "report"]
)
def test_help_has_an_example(inarjax, name):
    assert f"inarjax {name} " in inarjax(f"{name} --help")[1].split("Examples:")[1]


def test_names_stay_text_in_spreadsheets_and_on_a_terminal(inarjax, monkeypatch):
    assert table(inarjax("fit awkward.csv")[1]).series.tolist() == ["'=SUM(A1)", *AWKWARD[1:]]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = inarjax("fit awkward.csv")[1]
    assert all(name in shown for name in [*AWKWARD, "alpha_se"])


def test_the_report_is_one_file_that_names_what_needs_attention(inarjax, tmp_path):
    frame = pd.read_csv("awkward.csv", index_col=0)
    frame.loc[1890, "$x^$"], frame.loc[1880, "<b>"] = 22, -1
    frame.to_csv("awkward.csv")
    assert inarjax("report awkward.csv --plots 1")[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert "the count 22 in 1890" in page
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 3


def test_the_cache_is_private_and_survives_damage_and_a_home_it_cannot_write(tmp_path):
    def fit(**environment):
        inherited = {name: value for name, value in os.environ.items() if name != "INARJAX_CACHE"}
        done = subprocess.run(
            [*COMMAND, "fit", "-", "-q"],
            input=b"1\n0\n2\n3\n1\n1\n",
            capture_output=True,
            env=inherited | environment,
        )
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout

    first = fit(XDG_CACHE_HOME=str(tmp_path))
    (entry,) = (tmp_path / "inarjax").glob("*/jit_tile_loop*")
    assert entry.parent.stat().st_mode & 0o077 == 0
    entry.write_bytes(b"damaged")
    assert fit(XDG_CACHE_HOME=str(tmp_path)) == first
    assert not entry.exists()
    (tmp_path / "file").touch()
    assert fit(XDG_CACHE_HOME=str(tmp_path / "file")) == first


def test_a_folder_that_others_can_write_is_no_cache(tmp_path):
    tmp_path.chmod(0o777)
    assert ij.enable_compilation_cache(tmp_path) is None


def test_ctrl_c_leaves_no_traceback_and_no_file(tmp_path):
    # A shell that runs the tests in the background has switched the signal off.
    code = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); import inarjax.cli as c"
    line = [sys.executable, "-c", f"{code}; c.main()", "fit", HORSE_KICKS, "--no-cache"]
    line += ["--family", "auto", "-o", tmp_path / "fits.csv"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert (process.returncode, list(tmp_path.iterdir())) == (130, [])
