"""Groups of options that several subcommands share."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any, is_typeddict

import typer

from inarjax.runtime.options import Flag, declared


def _option(panel: str, flag: str, text: str, **settings: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel=panel, show_default=False, **settings)


def _reading(flag: str, text: str, metavar: str | None = None) -> Any:
    return _option("Reading the file", flag, text, metavar=metavar)


def _model(flag: str, text: str, metavar: str | None = None) -> Any:
    return _option("The model", flag, text, metavar=metavar)


File = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="CSV, TSV, Excel, Parquet or R data; - for standard input."
    ),
]
Output = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="FILE", help="Write .csv, .tsv, .parquet or .json."),
]
FamilyName = Annotated[
    str | None,
    _model("--family", "poisson (default), dp, gp, nb, geometric, zip, zinb or auto.", "NAME"),
]
Lags = Annotated[
    str | None, _model("--lags", "Up to three, such as 1,12. 2 alone means 1,2.", "LIST")
]
Horizon = Annotated[int, typer.Option("--horizon", "-h", help="Periods ahead.")]
Quantiles = Annotated[str, typer.Option(metavar="LIST", help="Quantiles to report.")]
Levels = Annotated[str, typer.Option(metavar="LIST", help="Intervals to report, such as 0.8,0.95.")]
Seed = Annotated[int | None, typer.Option(help="For repeatable draws.")]


def _given(group: Any) -> dict[str, Any]:
    return {name: value for name, value in asdict(group).items() if value not in (None, [])}


@dataclass
class Reading:
    id_col: Annotated[
        list[str] | None, _reading("--id", "A column that names the series. Repeatable.", "COLUMN")
    ] = None
    time_col: Annotated[
        list[str] | None,
        _reading("--time", "The column of periods. Repeat for year and week.", "COLUMN"),
    ] = None
    target_col: Annotated[
        list[str] | None, _reading("--value", "A column of counts. Repeatable.", "COLUMN")
    ] = None
    absent: Annotated[
        str | None,
        _reading("--absent", "A period with no row is missing (default) or zero.", "MEANING"),
    ] = None
    cumulative: Annotated[bool, _reading("--cumulative", "Difference running totals.")] = False
    freq: Annotated[
        str | None, _reading("--freq", "D, B, W, M, Q, Y, 15min or a whole step.", "CODE")
    ] = None
    dayfirst: Annotated[
        bool | None, _reading("--dayfirst/--monthfirst", "How to read 01/02/2024.")
    ] = None
    weeks: Annotated[
        str | None, _reading("--weeks", "Numbered weeks are iso or epi.", "CALENDAR")
    ] = None
    decimal: Annotated[str | None, _reading("--decimal", "The decimal mark.", "MARK")] = None
    missing: Annotated[
        list[str] | None,
        _reading("--missing", "A further spelling of missing. Repeatable.", "TEXT"),
    ] = None
    sheet: Annotated[
        str | None, _reading("--sheet", "A sheet or R object, by name or from 1.", "NAME")
    ] = None
    encoding: Annotated[str | None, _reading("--encoding", "Such as cp1252.", "NAME")] = None
    separator: Annotated[
        str | None, _reading("--separator", "A character, tab or space.", "MARK")
    ] = None
    header: Annotated[
        int | None, _reading("--header", "The line of column names; 0 for none.", "LINE")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return (
            _given(self)
            if self.cumulative
            else {k: v for k, v in _given(self).items() if k != "cumulative"}
        )


@dataclass
class Session:
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="Print only errors on standard error.")
    ] = False
    no_cache: Annotated[
        bool, typer.Option("--no-cache", help="Keep no compiled programs on disk.")
    ] = False


def _flags(group: type) -> dict[str, Flag]:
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
        kind, unset = (bool, False) if flag.kind is bool else (flag.kind | None, None)
        option = _model(f"--{name.replace('_', '-')}", flag.help, flag.metavar)
        hint: Any = Annotated[kind, option]
        offered.append(inspect.Parameter(name, keyword, default=unset, annotation=hint))
    return offered


def _gathered(group: type, values: dict[str, Any]) -> Any:
    """A dataclass of the values, or for a model's options a dict of those that were typed."""
    if is_dataclass(group):
        return group(**values)
    parsers = {name: flag.parse for name, flag in _flags(group).items() if flag.parse}
    return {
        name: parsers[name](value) if name in parsers else value
        for name, value in values.items()
        if not (value is None or value is False or value == [])
    }


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of each parameter that is a group of options, and pass them on together.

    A parameter of the command's own takes the place of a field of the same name.
    """
    own = inspect.signature(command).parameters
    groups = {
        name: [field for field in _parameters(each.annotation) if field.name not in own]
        for name, each in own.items()
        if is_dataclass(each.annotation) or is_typeddict(each.annotation)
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
