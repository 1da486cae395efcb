"""The options of a model, each declared once for the library, Dask and the command.

To add one, give it a field here and act on it in `request`. The command loads this module to print
its help, so it must not import JAX.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

from inarjax.errors import InputError
from inarjax.inputs.options import FileOptions
from inarjax.runtime.options import Flag, Option
from inarjax.runtime.progress import Progress


def split(text: str, flag: str = "", kind: Callable[[str], Any] = str) -> list[Any]:
    try:
        return [kind(part.strip()) for part in text.split(",") if part.strip()]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}") from None


def parse_lags(text: str) -> int | list[int]:
    """As `lags=`: one number p is 1, ..., p, and a trailing comma makes it that lag alone."""
    lags = split(text, "--lags", int)
    return lags[0] if len(lags) == 1 and "," not in text else lags


def _parse_thinning(text: str) -> str | list[str]:
    return split(text) if "," in text else text


def _parse_seasons(text: str) -> list[float]:
    return split(text, "--season", float)


def _parse_harmonics(text: str) -> list[int]:
    return split(text, "--harmonics", int)


def _parse_fixed(texts: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, value in (t.rsplit("=", 1) for t in texts)}
    except ValueError:
        raise InputError(f"--fixed takes NAME=VALUE, not {', '.join(texts)}") from None


def _parse_vary(texts: list[str]) -> dict[str, list[str]]:
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(f"--vary takes NAME=TERMS, such as alpha=season, not {wrong[0]!r}")
    return {name.strip(): split(terms) for name, terms in (t.split("=", 1) for t in texts)}


def _parse_predictor(text: str) -> Any:
    from inarjax.predictors import Ingarch

    found = re.fullmatch(r"ingarch(?:\W+(\d+)\W+(\d+))?(?:\W+(identity|log))?\W*", text.lower())
    if not found:
        raise InputError(f"--predictor takes ingarch,1,1 or ingarch,1,1,log, not {text!r}")
    return Ingarch(
        int(found[1] or 1), int(found[2] or 1), "log" if found[3] == "log" else "identity"
    )


class ModelOptions(FileOptions, total=False):
    """What every entry point that fits a model takes."""

    lags: Annotated[
        int | Sequence[Any],
        Option(
            1,
            "Up to three lags, each thinned independently. A number p stands for 1, ..., p, and 0 "
            "for no thinning.",
            Flag(str, "LIST", "Up to three, such as 1,12. 2 alone means 1,2; 0, none.", parse_lags),
        ),
    ]
    thinning: Annotated[
        Any,
        Option(
            "binomial",
            'The operator: "binomial", "poisson", "negative_binomial", "beta_binomial" or a '
            "`Thinning`. `compare` also takes a list of them.",
            Flag(
                str,
                "NAME",
                "binomial (default), poisson, negative_binomial or beta_binomial.",
                _parse_thinning,
            ),
        ),
    ]
    exog: Annotated[
        Any,
        Option(
            None,
            "Covariates of log mu: names of columns of `data`; tables or files of them, matched by "
            "period and id; a dict of them by name; or an array of shape (time,), "
            "(time, covariates) or (series, time, covariates).",
            Flag(list[str], "COLUMN", "A covariate's column, or a file of them. Repeatable."),
        ),
    ]
    categorical: Annotated[
        str | Sequence[str] | None,
        Option(
            None,
            "Covariates whose numbers stand for categories. Those that hold text need no mention.",
            Flag(list[str], "COLUMN", "A covariate whose numbers are categories. Repeatable."),
        ),
    ]
    exposure: Annotated[
        Any,
        Option(
            None,
            "A known factor on mu: a column's name, or an array (time,) or (series, time).",
            Flag(str, "COLUMN", "A column that multiplies mu."),
        ),
    ]
    trend: Annotated[
        bool,
        Option(False, "Add a linear trend to log mu.", Flag(bool, None, "Add a trend to log mu.")),
    ]
    season: Annotated[
        float | Sequence[float] | None,
        Option(
            None,
            "Add sines and cosines with this period to log mu, or with each of several.",
            Flag(str, "LIST", "Add cycles of so many periods, such as 7,365.25.", _parse_seasons),
        ),
    ]
    harmonics: Annotated[
        int | Sequence[int],
        Option(
            1,
            "How many pairs of them: one number, or one for each season.",
            Flag(str, "LIST", "Sine and cosine pairs, for all or for each.", _parse_harmonics),
        ),
    ]
    closed: Annotated[
        Any,
        Option(
            None,
            'Periods whose counts are left out, and forecast as 0: dates such as "2024-12-25", '
            '"12-25" or "Sunday", ranges such as "2024-08-05..2024-08-16", "no rows" for those '
            "that the table lacks, a column's name, a table, or booleans (time,) or "
            "(series, time).",
            Flag(
                list[str],
                "WHEN",
                "2024-12-25, 12-25, Sunday, FIRST..LAST, 'no rows', a column or file. Repeatable.",
            ),
        ),
    ]
    available: Annotated[
        Any,
        Option(
            None,
            "Where a count could be seen, as when an item was in stock: a column's name, a table, "
            "or booleans (time,) or (series, time). The other counts are missing, and the forecast "
            "is of a series that is available.",
            Flag(str, "FLAGS", "A column or a file that says where each series was in stock."),
        ),
    ]
    censored: Annotated[
        Any,
        Option(
            None,
            "Where the true count was at least the one seen, as when an item sold out: in any form "
            "that `closed` takes. The model and its forecasts are then of the true counts.",
            Flag(list[str], "WHEN", "Sold-out periods, in any form of --closed. Repeatable."),
        ),
    ]
    leading_zeros: Annotated[
        Literal["keep", "missing"] | None,
        Option(
            None,
            '"missing" leaves out the zeros before a series\' first positive count, as before a '
            "launch. By default they are kept, with a warning if they look like that.",
            Flag(str, "WHAT", "missing for the zeros before a launch, or keep."),
        ),
    ]
    level: Annotated[
        bool | int,
        Option(
            False,
            "Let the innovations' mean follow a discounted mean of the past counts. A number asks "
            "for up to three of them; True is one, or three with `pool`.",
            Flag(bool, None, "Let the mean follow the recent counts."),
        ),
    ]
    vary: Annotated[
        Mapping[str, Any] | None,
        Option(
            None,
            'Terms that act on other parameters too, as in {"alpha": "season", "phi": ["price"]}. '
            'A term is "season", "trend" or a covariate. The link suits the parameter\'s range.',
            Flag(
                list[str],
                "NAME=TERMS",
                "Let terms act on it, as in alpha=season,trend. Repeatable.",
                _parse_vary,
            ),
        ),
    ]
    predictor: Annotated[
        Any,
        Option(
            None,
            "A `Predictor`, such as `Ingarch(1, 1)`, which gives each period's parameters from the "
            "covariates and the past.",
            Flag(
                str,
                "MODEL",
                "ingarch,1,1 or ingarch,1,1,log: past counts, past means.",
                _parse_predictor,
            ),
        ),
    ]
    ma: Annotated[
        bool | Sequence[bool],
        Option(
            False,
            "INARMA(1, 1): a survivor waits unseen for a further period with probability `ma`.",
            Flag(bool, None, "INARMA(1,1): survivors may wait before they are counted."),
        ),
    ]
    hold_back: Annotated[
        int,
        Option(
            0,
            "Explain only the counts that follow this many observed ones, so that models with "
            "different lags see the same observations.",
            Flag(int, "N", "Explain only counts that follow this many observed ones."),
        ),
    ]
    device: Annotated[
        Any,
        Option(
            None,
            'A platform such as "cpu", or JAX devices. By default all of them.',
            Flag(str, "PLATFORM", "Such as cpu or gpu."),
        ),
    ]
    progress: Annotated[
        Progress | Literal[False] | None,
        Option(
            None,
            "Called with the number of series done and the total, in place of the line that "
            "shows a long wait in a terminal or notebook. False only hides that.",
        ),
    ]


class ChoiceOptions(ModelOptions, total=False):
    """Also a choice among families, as in `compare`."""

    candidates: Annotated[
        Sequence[Any] | None,
        Option(
            None,
            "The families to choose among: Poisson, double and generalized Poisson by default. "
            "With `level` they are Poisson and negative binomial, and with `pool` only the latter.",
            Flag(str, "LIST", "Families to choose among: poisson,dp,gp by default.", split),
        ),
    ]
    criterion: Annotated[
        Literal["aic", "bic"],
        Option(
            "aic", "What they are chosen by.", Flag(str, "NAME", "Choose by aic (default) or bic.")
        ),
    ]


class EstimatorOptions(ChoiceOptions, total=False):
    """Also another estimator than the full maximum, which tests cannot use, as in `backtest`."""

    method: Annotated[
        Literal["cml", "ml", "yw", "cls"],
        Option(
            "cml",
            "Conditional maximum likelihood; the full likelihood, which also explains the first "
            "count and those after gaps; Yule-Walker; or conditional least squares.",
            Flag(str, "NAME", "cml (default), ml, yw or cls."),
        ),
    ]
    fixed: Annotated[
        Mapping[str, float] | None,
        Option(
            None,
            'Parameters to hold at a value, such as {"alpha": 0}.',
            Flag(
                list[str],
                "NAME=VALUE",
                "Hold a parameter, as in alpha=0. Repeatable.",
                _parse_fixed,
            ),
        ),
    ]
    shared: Annotated[
        Sequence[str] | None,
        Option(
            None,
            'Parameters that have one value for the whole panel, such as ["alpha", "phi"].',
            Flag(str, "LIST", "Parameters with one value for the panel, such as alpha,phi.", split),
        ),
    ]
    pool: Annotated[
        bool,
        Option(
            False,
            "Let the series learn from each other, by amounts that are estimated from the data.",
            Flag(bool, None, "Let the series learn from each other."),
        ),
    ]
    common: Annotated[
        bool,
        Option(
            False,
            "Let the series move together, by a factor in each period that is itself forecast. It "
            "brings `level` and `pool` with it.",
            Flag(bool, None, "Let the series move together, by a common factor."),
        ),
    ]
    preset: Annotated[
        Literal["forecast", "monitor"] | None,
        Option(
            None,
            "Choose the family and the other options for that job, with the season from the "
            "calendar. Those that are given override it. A preset may improve between releases.",
            Flag(str, "JOB", "forecast or monitor: choose the other options for that job."),
        ),
    ]
    bias_correction: Annotated[
        bool,
        Option(
            False,
            "Subtract the estimates' first-order bias, except from fits on an edge.",
            Flag(bool, None, "Subtract the estimates' first-order bias."),
        ),
    ]
    optimizer: Annotated[
        Any, Option(None, "An optax optimizer to use in place of Newton's method.")
    ]


class FitOptions(EstimatorOptions, total=False):
    """Also the kind of standard errors, as in `fit`."""

    cov_type: Annotated[
        Literal["observed", "expected", "opg", "sandwich"],
        Option(
            "observed",
            "The information matrix behind the standard errors.",
            Flag(str, "NAME", "Standard errors: observed (default), expected, opg or sandwich."),
        ),
    ]
