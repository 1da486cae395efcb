"""The public interface, pinned. `python tests/test_surface.py` records an addition."""

import inspect
import re
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
import pytest
import typer

import inarjax as ij
from inarjax.cli.commands import app
from inarjax.estimation.options import ModelOptions
from inarjax.inputs.options import FileOptions
from inarjax.runtime.options import declared

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

STORED = Path(__file__).parent / "surface.txt"
CONSTRUCTED = (ij.Family, ij.Parameter, ij.Process)


def parameters(name, function):
    """One line for each, so that a new keyword is a new line."""
    yield f"{name}()"
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name not in ("self", "cls"):
            place = f"{position}: " if each.kind == each.POSITIONAL_OR_KEYWORD else ""
            yield f"{name}({place}{each.replace(annotation=each.empty)})"


def public():
    top = {name: getattr(ij, name) for name in ij.__all__ if name != "plot"}
    return top | {f"plot.{name}": getattr(ij.plot, name) for name in ij.plot.__all__}


def names():
    for name, value in public().items():
        if not inspect.isclass(value) or issubclass(value, CONSTRUCTED):
            yield from parameters(name, value)
        else:
            yield name
        if inspect.isclass(value) and not issubclass(value, Exception):
            for member in {*vars(value), *getattr(value, "__annotations__", ())}:
                if not member.startswith("_") and (
                    value is ij.Family or not issubclass(value, ij.Family)
                ):
                    found = getattr(value, member, None)
                    called = inspect.isfunction(found)
                    yield from (
                        parameters(f"{name}.{member}", found) if called else [f"{name}.{member}"]
                    )
    yield from (f"layout: {name}" for name in FileOptions.__annotations__)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"inarjax {name}"
        for option in command.params:
            yield from (f"inarjax {name} {flag}" for flag in option.opts + option.secondary_opts)


def columns():
    panel = ij.horse_kicks()
    fit, backtest = ij.fit(panel), ij.backtest(panel)
    totals = ij.backtest(panel, h=2, total=True)
    tables = {
        "Fit": fit.to_frame(),
        "properties": fit.properties(),
        "Forecast": fit.forecast(1).to_frame(levels=0.8),
        "Diagnostics": fit.diagnostics().to_frame(),
        "dispersion_test": ij.dispersion_test(panel).to_frame(),
        "lr_test": ij.lr_test(panel, "poisson", null="independence").to_frame(),
        "compare": ij.compare(panel, candidates=["poisson"]),
        "Backtest": backtest.to_frame(),
        "scores": backtest.scores(),
        "Backtest of totals": totals.to_frame(),
        "scores of totals": totals.scores(baseline=True),
        "Monitor": fit.monitor(np.ones((len(panel), 1))).to_frame(),
        "information_test": ij.information_test(
            panel.values[0], "poisson", replications=19
        ).to_frame(),
    }
    return (f"columns of {name}: {' '.join(table.columns)}" for name, table in tables.items())


@cache
def surface():
    return sorted([*names(), *flags(), *columns()])


def test_names_signatures_flags_and_columns_are_as_stored():
    assert surface() == STORED.read_text().splitlines()


def test_every_public_name_has_a_docstring_and_a_place_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    listed = re.findall(r"(?m)^   ([\w.]+)$", reference)
    assert sorted(listed) == sorted(public())
    for name in {line.partition("(")[0] for line in names() if not line.startswith("layout")}:
        owner, _, member = name.rpartition(".")
        found = public().get(name) or getattr(public()[owner], member, None)
        if callable(found) or isinstance(found, property | cached_property):
            assert found.__doc__, name


@pytest.mark.parametrize("function", [ij.fit, ij.compare, ij.lr_test, ij.backtest, ij.fit_dask])
def test_every_entry_point_lists_every_model_option(function):
    for name in declared(ModelOptions):
        assert name in inspect.signature(function).parameters
        assert f"\n    {name}: " in function.__doc__


@pytest.mark.parametrize("command", ["fit", "compare", "test", "forecast", "backtest", "report"])
def test_every_command_lists_every_model_option(command):
    wanted = {name for name, (_, option) in declared(ModelOptions).items() if option.flag}
    assert wanted <= {each.name for each in typer.main.get_command(app).commands[command].params}


@pytest.mark.parametrize(
    "function", [ij.fit, ij.compare, partial(ij.lr_test, family="gp"), ij.backtest]
)
def test_a_shared_option_reaches_the_work(function):
    with pytest.raises(ij.InputError, match="device='abacus' is not available"):
        function(ij.horse_kicks(), device="abacus")


def test_an_option_of_another_entry_point_is_refused():
    with pytest.raises(TypeError, match="'cov_type'"):
        ij.compare(ij.horse_kicks(), cov_type="opg")


if __name__ == "__main__":
    STORED.write_text("\n".join(surface()) + "\n")
