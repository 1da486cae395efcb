"""Every Python and shell example in the README and the docs is run, a page at a time."""

import contextlib
import io
import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot
import optax
import pandas as pd
import pytest

import inarjax as ij
from inarjax.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REAL = ("cuts.csv", "goldparticle.csv")


def examples(page):
    return re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", page.read_text())


def run_line(line):
    # The README's two set-up commands end in the command to run; CI does their set-up.
    command, _, target = line.split("&& .venv/bin/")[-1].partition(" > ")
    program, *arguments = shlex.split(command, comments=True)
    if program == "pytest":
        return
    assert program == "inarjax", line
    with open(target or "output.txt", "w") as output, contextlib.redirect_stdout(output):
        assert run(arguments) == 0, line


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("INARJAX_CACHE", "off")
    (tmp_path / "inarjax").symlink_to(ROOT / "inarjax")
    matplotlib.use("agg")
    yield
    matplotlib.pyplot.close("all")
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, request):
    if page.name == "own-models.md":  # its network takes many steps
        request.getfixturevalue("optimised")
    namespace = {}
    for language, code in examples(page):
        if language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                run_line(line)
        elif not any(name in code for name in REAL):
            exec(compile(code, page.name, "exec"), namespace)


def test_the_tutorial_shows_what_it_prints():
    namespace, text = {}, (ROOT / "docs" / "tutorial.md").read_text()
    for code, shown in re.findall(r"(?ms)^```python\n(.*?)^```\n\n(?:```text\n(.*?)^```)?", text):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        assert shown in ("", printed.getvalue())


def test_the_examples_on_real_series(data_file):
    for name in REAL:
        Path(name).symlink_to(data_file(name))
    (code,) = [code for _, code in examples(ROOT / "docs" / "extensions.md") if REAL[0] in code]
    exec(f"import inarjax as ij\n{code}", {})


@pytest.mark.slow
def test_the_commands_for_publishers_files(data_file, capsys):
    (block,) = re.findall(r"(?ms)^```text\n(.*?)^```", (ROOT / "docs" / "input.md").read_text())
    lines = [line for line in block.replace("\\\n", "").splitlines() if line.startswith("inarjax")]
    for line, series in zip(lines, [84, 80, 1, 276, 67], strict=True):
        Path(line.split()[2]).symlink_to(data_file(f"files/{line.split()[2]}"))
        run_line(line)
        assert f"Fitted {series} series" in capsys.readouterr().err
        assert "not_converged" not in Path("output.txt").read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def combinations():
    """The table's rows, as the option and a yes or no for each column that has one."""
    table = re.search(r"(?ms)^\| With .*?\n\n", (ROOT / "docs" / "combinations.md").read_text())
    (_, *headings), _, *rows = (
        [cell.strip(" *") for cell in line.split("|")[1:-1]]
        for line in table[0].replace("`", "").strip().splitlines()
    )
    return {row[0]: {a: b for a, b in zip(headings, row[1:], strict=True) if b} for row in rows}


class Accepted(Exception):
    """Ends a fit that has passed every check of its options, before optax is compiled."""


def accept(*_, **__):
    raise Accepted


@pytest.mark.filterwarnings("ignore::inarjax.InputWarning")
@pytest.mark.parametrize("option", combinations())
def test_the_table_of_combinations_is_true(option, monkeypatch):
    monkeypatch.setenv("INARJAX_COMPILE", "never")
    monkeypatch.setattr("inarjax.inference.intervals._PROFILE_ROUNDS", 1)
    monkeypatch.setattr("inarjax.optimize.with_optax.maximise_with_optax", accept)
    counts = ij.simulate("poisson", [0.4, 1.2], length=24, n_series=2, seed=1)
    data = pd.DataFrame(counts.T, pd.date_range("2024-01-01", periods=24), ["a", "b"])
    options = eval(f"dict({option})")
    fit = ij.fit(data, **options)
    assert fit.forecast(1).mean().min() > 0

    def refit(**more):
        return lambda: ij.fit(data, **options | more)

    calls = {
        "Common factor": refit(common=True),
        "Semiparametric family": refit(family="semiparametric"),
        "Full likelihood": refit(method="ml"),
        "Yule\N{EN DASH}Walker": refit(method="yw"),
        "CLS": refit(method="cls"),
        "Bias correction": refit(bias_correction=True),
        "Other cov_type": refit(cov_type="sandwich"),
        "Optax": refit(optimizer=optax.adam(0.1)),
        "Profile interval": lambda: fit.conf_int(method="profile"),
        "Bootstrap": lambda: fit.conf_int(0.5, method="bootstrap", replications=3),
        "Process": fit.process,
    }

    def works(call):
        try:
            with contextlib.suppress(Accepted):
                call()
        except ij.InputError:
            return "no"
        return "yes"

    stated = combinations()[option]
    assert {column: works(calls[column]) for column in stated} == stated
