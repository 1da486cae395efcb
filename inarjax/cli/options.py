"""Groups of options that several subcommands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any, is_typeddict

import typer

from inarjax.inputs.options import declared_flags, flag_of
from inarjax.runtime.options import Flag, declared


def _option(panel: str, flag: str, text: str, **settings: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel=panel, show_default=False, **settings)


def _model(flag: str, text: str, metavar: str | None = None) -> Any:
    return _option("The model", flag, text, metavar=metavar)


def _alarms(flag: str, text: str) -> Any:
    return _option("Alarms", flag, text, metavar="NUMBER")


File = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="CSV, Excel, Parquet, JSON, Stata or R data; - for standard input.",
    ),
]
Output = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="FILE", help="Write .csv, .tsv, .parquet or .json."),
]
FamilyName = Annotated[
    str | None,
    _model(
        "--family",
        "poisson (default), dp, gp, nb, geometric, zip, zinb, semiparametric or auto.",
        "NAME",
    ),
]
Lags = Annotated[
    str | None, _model("--lags", "Up to three, such as 1,12. 2 alone means 1,2.", "LIST")
]
Horizon = Annotated[int, typer.Option("--horizon", "-h", help="Periods ahead.")]
Quantiles = Annotated[str, typer.Option(metavar="LIST", help="Quantiles to report.")]
Levels = Annotated[str, typer.Option(metavar="LIST", help="Intervals to report, such as 0.8,0.95.")]
Fitted = Annotated[str, typer.Argument(metavar="FILE", help="Data, or a fit saved with --save.")]
Future = Annotated[str | None, typer.Option(metavar="FILE", help="The covariates' future values.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask cluster; FILE is a Parquet folder."),
]
Sum = Annotated[bool, typer.Option("--sum", help="Add up all the series.")]
SumBy = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Add up the series that share this id. Repeatable."),
]
Seed = Annotated[int | None, typer.Option(help="For repeatable draws.")]


class Reading(dict[str, Any]):
    """The options of reading that were typed."""

    def arguments(self) -> dict[str, Any]:
        return dict(self)


@dataclass
class Session:
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="Print only errors on standard error.")
    ] = False
    no_cache: Annotated[
        bool, typer.Option("--no-cache", help="Keep no compiled programs on disk.")
    ] = False


@dataclass
class Alarms:
    false_alarm_rate: Annotated[
        float | None, _alarms("--false-alarm-rate", "For a single count; 0.001 by default.")
    ] = None
    run_length: Annotated[
        float | None,
        _alarms("--run-length", "Periods between false CUSUM alarms; 1000 by default."),
    ] = None
    rise: Annotated[
        float | None, _alarms("--rise", "The factor on mu that the CUSUM looks for; 2 by default.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


def _flags(group: type) -> dict[str, Flag]:
    if group is Reading:
        return {name: flag for name, (_, flag) in declared_flags().items()}
    return {name: option.flag for name, (_, option) in declared(group).items() if option.flag}


def _parameters(group: type) -> list[inspect.Parameter]:
    keyword = inspect.Parameter.KEYWORD_ONLY
    if is_dataclass(group):
        return [
            inspect.Parameter(f.name, keyword, default=f.default, annotation=f.type)
            for f in fields(group)
        ]
    offered = []
    for name, flag in _flags(group).items():
        panel = "Reading the file" if group is Reading else "The model"
        spelling = flag_of(name) + ("/--monthfirst" if name == "dayfirst" else "")
        option = _option(panel, spelling, flag.help, metavar=flag.metavar)
        hint: Any = Annotated[flag.kind | None, option]
        offered.append(inspect.Parameter(name, keyword, default=None, annotation=hint))
    return offered


def _gathered(group: type, values: dict[str, Any]) -> Any:
    """A dataclass of the values, or else a dict of those that were typed."""
    if is_dataclass(group):
        return group(**values)
    parsers = {name: flag.parse for name, flag in _flags(group).items() if flag.parse}
    typed = {
        name: parsers[name](value) if name in parsers else value
        for name, value in values.items()
        if value is not None and value != []
    }
    return group(typed)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of each parameter that is a group of options, and pass them on together.

    A parameter of the command's own takes the place of a field of the same name.
    """
    own = inspect.signature(command).parameters
    groups = {
        name: [field for field in _parameters(each.annotation) if field.name not in own]
        for name, each in own.items()
        if is_dataclass(each.annotation)
        or is_typeddict(each.annotation)
        or each.annotation is Reading
    }
    flat = [
        each.replace(kind=each.KEYWORD_ONLY) for each in own.values() if each.name not in groups
    ]
    flat += [field for offered in groups.values() for field in offered]

    @wraps(command)
    def wrapper(**values: Any) -> None:
        for name, offered in groups.items():
            typed = {field.name: values.pop(field.name) for field in offered}
            values[name] = _gathered(own[name].annotation, typed)
        command(**values)

    wrapper.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in flat}
    return wrapper
