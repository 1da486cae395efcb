"""Groups of options that several subcommands share."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any

import typer

from inarjax.errors import InputError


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
Candidates = Annotated[
    str | None,
    _model("--candidates", "Families to choose among: poisson,dp,gp by default.", "LIST"),
]
Criterion = Annotated[str | None, _model("--criterion", "Choose by aic (default) or bic.", "NAME")]
Lags = Annotated[
    str | None, _model("--lags", "Up to three, such as 1,12. 2 alone means 1,2.", "LIST")
]
Horizon = Annotated[int, typer.Option("--horizon", "-h", help="Periods ahead.")]
Quantiles = Annotated[str, typer.Option(metavar="LIST", help="Quantiles to report.")]
Levels = Annotated[str, typer.Option(metavar="LIST", help="Intervals to report, such as 0.8,0.95.")]
Seed = Annotated[int | None, typer.Option(help="For repeatable draws.")]


def split(text: str, flag: str, kind: Callable[[str], Any] = str) -> list[Any]:
    try:
        return [kind(part.strip()) for part in text.split(",") if part.strip()]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}") from None


def as_lag_list(text: str) -> int | list[int]:
    """As `lags=`: one number p is 1, ..., p, and a trailing comma makes it that lag alone."""
    lags = split(text, "--lags", int)
    return lags[0] if len(lags) == 1 and "," not in text else lags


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
class Covariates:
    exog: Annotated[
        list[str] | None, _model("--exog", "A column that is a covariate. Repeatable.", "COLUMN")
    ] = None
    exposure: Annotated[
        str | None, _model("--exposure", "A column that multiplies mu.", "COLUMN")
    ] = None
    trend: Annotated[bool, _model("--trend", "Add a trend to log mu.")] = False
    season: Annotated[
        float | None, _model("--season", "Add a cycle of this many periods.", "PERIODS")
    ] = None
    harmonics: Annotated[
        int | None, _model("--harmonics", "Sine and cosine pairs for it.", "N")
    ] = None

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in _given(self).items() if value is not False}


@dataclass
class Choice:
    family: FamilyName = None
    candidates: Candidates = None
    criterion: Criterion = None
    method: Annotated[str | None, _model("--method", "cml (default), yw or cls.", "NAME")] = None
    lags: Lags = None
    fixed: Annotated[
        list[str] | None,
        _model("--fixed", "Hold a parameter, as in alpha=0. Repeatable.", "NAME=VALUE"),
    ] = None

    def arguments(self) -> dict[str, Any]:
        given = {"family": "poisson", **_given(self)}
        if self.candidates is not None:
            given["candidates"] = split(self.candidates, "--candidates")
        if self.lags is not None:
            given["lags"] = as_lag_list(self.lags)
        if self.fixed:
            try:
                pairs = (each.rsplit("=", 1) for each in self.fixed)
                given["fixed"] = {name.strip(): float(value) for name, value in pairs}
            except ValueError:
                raise InputError(f"--fixed takes NAME=VALUE, not {', '.join(self.fixed)}") from None
        return given


@dataclass
class Session:
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="Print only errors on standard error.")
    ] = False
    no_cache: Annotated[
        bool, typer.Option("--no-cache", help="Keep no compiled programs on disk.")
    ] = False


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Offer each dataclass parameter's fields as options, and pass them on as that dataclass."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        each.name: each.annotation for each in own if is_dataclass(each.annotation)
    }
    keyword = inspect.Parameter.KEYWORD_ONLY
    flat = [each.replace(kind=keyword) for each in own if each.name not in groups]
    for group in groups.values():
        flat += [
            inspect.Parameter(f.name, keyword, default=f.default, annotation=f.type)
            for f in fields(group)
        ]

    @wraps(command)
    def wrapper(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{each.name: values.pop(each.name) for each in fields(group)})
        command(**values)

    wrapper.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in flat}
    return wrapper
