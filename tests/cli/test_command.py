"""The command, in this process where it can be and in its own where it must."""

import contextlib
import errno
import io
import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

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


@pytest.mark.filterwarnings("ignore::inarjax.FitWarning")
def test_a_preset_and_sums_give_the_librarys_numbers(inarjax):
    assert inarjax("fit kicks.csv --preset forecast --save kicks.inar")[0] == 0
    found = table(inarjax("forecast kicks.inar -h 2 --sum --long --quantiles 0.9")[1])
    wanted = ij.fit("kicks.csv", preset="forecast").forecast(2).sum()
    assert_allclose(found.value, wanted.ppf(0.9))
    _, out, said = inarjax("forecast kicks.csv -h 2 --sum --total --long")
    assert set(table(out).target) == {"total of steps 1 to 2"}
    assert "taken as independent" in said
    found = table(inarjax("backtest kicks.csv --common --sum --by forecast")[1])
    assert_allclose(found.rps, ij.backtest("kicks.csv", common=True, sum=True).to_frame().rps)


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


@pytest.mark.parametrize("line", ["x.csv", "x.csv -o -", "{name}.csv"])
def test_escape_codes_in_names_never_reach_a_terminal(inarjax, monkeypatch, line):
    name = "a\x1b]0;title\x07\x9b2J"
    pd.read_csv("kicks.csv").iloc[:, :3].rename(columns={"G": name}).to_csv("x.csv", index=False)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = "".join(inarjax(f"fit {line.format(name=name)}")[1:])
    assert r"a\x1b]0;title\x07\x9b2J" in shown
    assert not re.search("\x1b]|\x07|\x9b", shown)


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
            [*COMMAND, "fit", "-", "-q", "--method", "yw"],
            input=b"1\n0\n0\n2\n3\n3\n1\n1\n",
            capture_output=True,
            env=inherited | {"INARJAX_COMPILE": "always"} | environment,
        )
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout

    first = fit(XDG_CACHE_HOME=str(tmp_path))
    (folder,) = (tmp_path / "inarjax").iterdir()
    assert folder.stat().st_mode & 0o077 == 0
    entries = list(folder.iterdir())
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert fit(XDG_CACHE_HOME=str(tmp_path)) == first
    assert not any(entry.read_bytes() == b"damaged" for entry in folder.iterdir())
    (tmp_path / "file").touch()
    assert fit(XDG_CACHE_HOME=str(tmp_path / "file")) == first


def test_the_cache_is_its_owners_alone_whatever_the_umask_and_keeps_no_litter(tmp_path):
    script = """
import os, sys, numpy as np, jax, inarjax as ij
from inarjax.runtime.programs import Program
os.umask(0)
ij.enable_compilation_cache(sys.argv[1])
Program(jax.numpy.cumsum, storable=True)(np.arange(3, dtype=np.int32))
jax.jit(jax.numpy.sort)(np.arange(3))
"""
    (folder := tmp_path / "open").mkdir()
    folder.chmod(0o755)
    (stale := folder / f"program-{'0' * 64}").touch(0o600)
    os.utime(stale, (0, 0))
    for chosen in (folder, tmp_path / "new" / "cache"):
        subprocess.run([sys.executable, "-c", script, chosen], check=True)
        assert sorted(each.name.split("-")[0] for each in chosen.iterdir()) == [
            "jit_sort",
            "program",
        ]
    assert not any(each.stat().st_mode & 0o077 for each in tmp_path.rglob("*"))


def test_a_folder_that_others_can_write_is_no_cache(tmp_path):
    tmp_path.chmod(0o777)
    assert ij.enable_compilation_cache(tmp_path) is None


@pytest.mark.parametrize(
    "line",
    [
        "fit - -o kicks.csv",
        "fit - --save kicks.csv",
        *(
            f"{name} - -o kicks.csv"
            for name in ("compare", "test", "forecast", "backtest", "report")
        ),
        "forecast awkward.csv --data - -o kicks.csv",
        "forecast awkward.csv --future - -o kicks.csv",
    ],
)
def test_the_file_behind_standard_input_is_never_overwritten(inarjax, monkeypatch, line):
    before = Path("kicks.csv").read_bytes()
    with open("kicks.csv") as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        code, _, err = inarjax(line)
    assert (code, Path("kicks.csv").read_bytes()) == (2, before)
    assert "Will not write over the input" in err


def test_results_are_not_appended_to_the_input(inarjax):
    with open("kicks.csv", "a") as redirected, contextlib.redirect_stdout(redirected):
        assert inarjax("fit kicks.csv")[0] == 2
        assert inarjax("fit awkward.csv -o x.csv")[0] == 0
    assert pd.read_csv("kicks.csv").shape == (20, 15)


def test_a_tilde_is_the_home_folder_in_every_path(inarjax, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert inarjax("fit ~/kicks.csv -o ~/fits.csv --save ~/k.inar")[0] == 0
    assert inarjax("forecast ~/k.inar --data ~/kicks.csv -o ~/next.csv")[0] == 0
    assert len(pd.read_csv("fits.csv")) == len(pd.read_csv("next.csv")) == 14
    assert "over the input" in inarjax("fit ~/kicks.csv -o kicks.csv")[2]
    assert "over the input" in inarjax("fit kicks.csv -o ~/kicks.csv")[2]
    assert "a file of its own" in inarjax("fit kicks.csv -o ~/x.csv --save x.csv")[2]


def test_warnings_are_shown_but_the_tally_only_once(inarjax, monkeypatch):
    forecast = ij.Fit.forecast

    def doubtful(*args, **options):
        for _ in range(2):
            warnings.warn("3 forecasts are doubtful", ij.FitWarning, stacklevel=2)
        return forecast(*args, **options)

    monkeypatch.setattr(ij.Fit, "forecast", doubtful)
    pd.read_csv("kicks.csv").assign(I=-1).to_csv("bad.csv", index=False)
    assert inarjax("forecast bad.csv")[2].count("warning: 3 forecasts are doubtful\n") == 1
    assert inarjax("fit bad.csv")[2].count("1 invalid") == 1
    assert re.search("warning: .*1 invalid", inarjax("test bad.csv")[2])
    assert inarjax("forecast bad.csv -q")[::2] == (0, "")


@pytest.mark.parametrize("line", ["", "-o -"])
def test_a_name_that_the_terminal_cannot_show_is_escaped(inarjax, line):
    pd.read_csv("kicks.csv").rename(columns={"G": "東京", "I": "é"}).to_csv("x.csv", index=False)
    terminal = io.TextIOWrapper(io.BytesIO(), "latin-1")
    terminal.isatty = lambda: True
    with contextlib.redirect_stdout(terminal):
        assert inarjax(f"fit x.csv {line}")[0] == 0
    assert rb"\u6771\u4eac" in terminal.buffer.getvalue()
    assert b"\xe9" in terminal.buffer.getvalue()


needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no /dev/full")


@needs_full_device
@pytest.mark.parametrize("option", ["-o x.csv", "-o x.json.gz", "-o x.parquet", "--save x.inar"])
def test_a_full_disk_is_one_line(inarjax, option):
    name = option.split()[1]
    os.symlink("/dev/full", name)
    message = f"error: Cannot write {name}: No space left on device.\n"
    assert inarjax(f"fit kicks.csv -q {option}") == (2, "", message)


@needs_full_device
@pytest.mark.parametrize("word", ["example", "--help"])
def test_a_full_disk_behind_standard_output_is_one_line(word):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, word], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert re.fullmatch(r"error: .*No space left on device\.?\n", done.stderr)


@pytest.mark.parametrize("line", ["example", "simulate --params 0.3,1 -q --no-cache"])
def test_a_closed_pipe_ends_silently_with_141(line):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *line.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.fixture
def parts(inarjax):
    os.mkdir("parts")
    long = pd.read_csv("kicks.csv").melt("year", var_name="unique_id", value_name="y")
    long.rename(columns={"year": "ds"}).to_parquet("parts/0.parquet")


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.usefixtures("parts")
class TestFolderOfResults:
    def test_an_empty_folder_is_filled_and_not_replaced(self, inarjax, monkeypatch, tmp_path):
        monkeypatch.setenv("HOME", str(tmp_path))
        os.mkdir("out")
        before = os.stat("out")
        assert inarjax("fit ~/parts -o ~/out")[0] == 0
        assert os.path.samestat(before, os.stat("out"))
        assert (os.listdir("out"), len(pd.read_parquet("out"))) == (["part.0.parquet"], 14)

    @pytest.mark.parametrize("exists", [False, True])
    def test_results_that_cannot_be_moved_are_kept(self, inarjax, monkeypatch, exists):
        if exists:
            os.mkdir("out")
        monkeypatch.setattr(Path, "rename", failing(errno.EBUSY))
        code, _, err = inarjax("fit parts -o out")
        assert (code, len(pd.read_parquet(re.search(r"kept in (.*)\.", err)[1]))) == (2, 14)

    def test_a_full_disk_is_one_line_and_leaves_nothing(self, inarjax, monkeypatch):
        before = set(os.listdir())
        monkeypatch.setattr("pyarrow.parquet.write_table", failing(errno.ENOSPC))
        code, _, err = inarjax("fit parts -q -o out")
        assert (code, set(os.listdir())) == (2, before)
        assert re.fullmatch(r"error: Cannot write out .*: No space left on device\.\n", err)


def test_monitor_and_its_report_list_the_alarms(inarjax):
    frame = pd.read_csv("awkward.csv")
    frame.loc[19, "<b>"] = 12
    frame[:15].to_csv("past.csv", index=False)
    frame[15:].to_csv("newer.csv", index=False)
    inarjax("fit past.csv --save past.inar")
    code, out, err = inarjax("monitor past.inar newer.csv --run-length 50")
    expected = ij.fit("past.csv").monitor("newer.csv", run_length=50).to_frame()
    assert (code, "25 newer counts scored" in err) == (0, True)
    assert_allclose(table(out)[["pvalue_fdr", "cusum"]], expected[["pvalue_fdr", "cusum"]])
    assert table(inarjax("monitor past.csv newer.csv --alarms")[1]).y.tolist() == [12]
    assert inarjax("monitor past.inar newer.csv -o newer.csv")[0] == 2
    page = inarjax("report past.inar --newer newer.csv --plots 1 -o -")[1]
    assert "<h2>Alarms (1)</h2>" in page
    assert 'alt="Alarms for &lt;b&gt;"' in page
    assert "<b>" not in page


def test_calendars_and_totals_as_flags(inarjax):
    inarjax("fit kicks.csv --season 4,10 --harmonics 2,1 --closed 1880 --save kicks.inar")
    assert ij.load("kicks.inar").param_names[-3:] == ("beta_cos2_4", "beta_sin1_10", "beta_cos1_10")
    found = table(inarjax("forecast kicks.inar -h 2 --closed 1896")[1])
    assert (found["mean"][1::2] == 0).all()
    assert (found["mean"][::2] > 0).any()
    found = table(inarjax("backtest kicks.csv -h 3 --total --window 12 --baseline")[1])
    expected = ij.backtest("kicks.csv", h=3, total=True, window=12).scores(baseline=True)
    pd.testing.assert_frame_equal(found, expected)
