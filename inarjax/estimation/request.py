"""From an entry point's arguments to a panel and a checked specification."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from inarjax.errors import InputError, one_of, whole_number
from inarjax.estimation.methods import check_method, needs_stationarity, obstacles_to_factor
from inarjax.estimation.options import FitOptions
from inarjax.estimation.presets import PRESETS, Unchosen, preset_options
from inarjax.estimation.specification import Execution, Specification
from inarjax.families import (
    DEFAULT_CANDIDATES,
    MOVING_CANDIDATES,
    POOLED_CANDIDATES,
    Family,
    FamilyLike,
    as_family,
)
from inarjax.inputs.notes import Notes
from inarjax.inputs.reading import read_counts
from inarjax.inputs.regressors import Regressors, attach, column_names
from inarjax.inputs.regressors.closures import Closures, excuse_absent_rows
from inarjax.inputs.regressors.effects import check_periods, check_series, oriented
from inarjax.inputs.regressors.launches import doubt_launches
from inarjax.inputs.regressors.supplied import Supplied, doubt_order, has_tables
from inarjax.inputs.regressors.terms import season_fields
from inarjax.models.assembly import as_vary, check_varied, model_of
from inarjax.models.model import LONGEST_LAG, Model, as_lags
from inarjax.optimize.moments import METHODS
from inarjax.panels.panel import Panel
from inarjax.panels.timeaxis import TimeAxis
from inarjax.predictors import MOST_LEVELS, as_levels, as_predictor
from inarjax.runtime.options import with_defaults
from inarjax.thinnings import as_thinning

COV_TYPES = ("observed", "expected", "opg", "sandwich")
CRITERIA = ("aic", "bic")
_MOST_EMPTY_CELLS = 10**8


@dataclass(frozen=True)
class Request:
    """An entry point's options: the model's with their defaults, and those for reading."""

    options: dict[str, Any]
    layout: dict[str, Any]
    given: frozenset[str] = frozenset()

    @classmethod
    def of(cls, group: type, given: Mapping[str, Any]) -> Request:
        """Options outside the entry point's `group` keep their defaults."""
        own, layout = with_defaults(group, given)
        options, named = with_defaults(FitOptions, own)[0], frozenset(own) & frozenset(given)
        if options["preset"] is not None:
            one_of(options["preset"], "preset", PRESETS)
        implied = ("level", "pool") if options["common"] else ()
        options |= {name: True for name in implied if name not in named}
        return cls(options, layout, named)

    def on(self, time: TimeAxis | None) -> Request:
        """With what a preset chooses for these periods."""
        if (preset := self.options["preset"]) is None:
            return self
        return self.changed(**preset_options(preset, time, self.given))

    def changed(self, **options: Any) -> Request:
        return replace(self, options=self.options | options)

    @property
    def _marks(self) -> tuple[Closures, Closures, Closures]:
        closed, available = Closures.with_available(
            self.options["closed"], self.options["available"]
        )
        return closed, available, Closures.of_censored(self.options["censored"])

    def built_in(self, time: TimeAxis | None) -> Regressors:
        options = self.on(time).options
        closures, available, censored = self._marks
        zeros = one_of(options["leading_zeros"] or "keep", "leading_zeros", ("keep", "missing"))
        if (coded := options["categorical"]) and not column_names(coded):
            raise InputError(f"categorical must name covariates, not {coded!r}")
        regressors = Regressors(
            trend=bool(options["trend"]),
            **season_fields(options["season"], options["harmonics"]),
            categories=tuple((name, ()) for name in column_names(coded)),
            exposure=next(iter(column_names(options["exposure"])), None),
            closed=closures.dates,
            closed_by=closures.column,
            launches=zeros == "missing",
            available_by=available.column,
            censors=options["censored"] is not None,
            censored=censored.dates,
            censored_by=censored.column,
        )
        return regressors.in_full_detail() if options["pool"] else regressors

    @property
    def named_columns(self) -> tuple[str, ...]:
        """The columns of the data that the model needs besides the counts."""
        named = self.options["exog"], self.options["exposure"], *(m.column for m in self._marks)
        return tuple(name for each in named for name in column_names(each))

    @property
    def execution(self) -> Execution:
        return Execution(**{each.name: self.options[each.name] for each in fields(Execution)})

    def supplied(self, panel: Panel) -> Supplied:
        """What the options hold or point to, apart from the data's own columns."""
        exog, exposure = self.options["exog"], self.options["exposure"]
        marks = (each.marks for each in self._marks)
        exposure = None if column_names(exposure) else exposure
        return Supplied.of(panel, self.layout, exog, exposure, *marks).spelled_as(
            self.named_columns
        )

    def load(self, data: Any) -> tuple[Panel, Regressors]:
        """The data as a panel that carries the model's covariates."""
        exog, notes = self.options["exog"], Notes()
        named = () if isinstance(data, Panel) else self.named_columns
        panel = read_counts(data, named, self.layout, notes, lenient=has_tables(exog))
        built_in = self.built_in(panel.time)
        panel = excuse_absent_rows(panel, built_in.closed, notes)
        if not len(panel):
            raise InputError("the data hold no series")
        supplied = oriented(self.supplied(panel), panel, notes)
        check_series(supplied, panel, notes)
        check_periods(supplied, panel, 0, notes)
        doubt_order(supplied, panel, notes)
        panel, regressors = attach(panel, column_names(exog), supplied, built_in, notes)
        _check_room(panel, regressors)
        if self.options["leading_zeros"] is None:
            doubt_launches(panel, notes)
        notes.warn()
        return replace(panel, notes=(*dict.fromkeys([*panel.notes, *notes.sentences]),)), regressors

    def specify(self, regressors: Regressors, family: FamilyLike) -> Specification:
        options = self.on(None).options
        if isinstance(family, Unchosen) and (options["preset"] or options["common"]):
            family = "auto"
        method, optimizer, fixed = options["method"], options["optimizer"], options["fixed"]
        if optimizer is not None and not (method == "cml" and hasattr(optimizer, "update")):
            raise InputError("optimizer must be an optax optimizer, with method='cml'")
        lags = as_lags(options["lags"], or_none=True)
        hold_back = whole_number(options["hold_back"], "hold_back", 0, LONGEST_LAG)
        pool, level = bool(options["pool"]), options["level"]
        levels = MOST_LEVELS if pool and level is True else as_levels(level)
        usual = POOLED_CANDIDATES if pool else MOVING_CANDIDATES if levels else DEFAULT_CANDIDATES
        if isinstance(options["thinning"], list | tuple):
            raise InputError("a model has one thinning: compare sets several side by side")
        thinning = as_thinning(options["thinning"])
        vary = as_vary(options["vary"], regressors.names, regressors.groups)
        terms = regressors.names, regressors.exposure is not None, levels, vary
        recursion = as_predictor(options["predictor"])
        stationary = needs_stationarity(method, pool, options["bias_correction"])
        models = tuple(
            model_of(
                each, lags, thinning, *terms, recursion, ma=options["ma"], stationary=stationary
            )
            for each in candidate_families(family, options["candidates"], usual)
        )
        check_varied(vary, models)
        spec = Specification(
            models,
            method=one_of(method, "method", METHODS),
            cov_type=one_of(options["cov_type"], "cov_type", COV_TYPES),
            criterion=one_of(options["criterion"], "criterion", CRITERIA),
            fixed=_checked_fixed({} if fixed is None else fixed, models),
            given=tuple(range(1, hold_back + 1)),
            regressors=regressors,
            shared=_checked_shared(options["shared"], models),
            pool=pool,
            bias_correction=bool(options["bias_correction"]),
            preset=options["preset"],
            departures=pool,
        )
        # A preset does without the factor where other options leave no room for it.
        if options["common"] and ("common" in self.given or not obstacles_to_factor(spec)):
            spec = replace(spec, common=True)
        check_method(spec, optimizer)
        return spec


def _check_room(panel: Panel, regressors: Regressors) -> None:
    """Refuse to fill gigabytes with the empty covariances of series that are all too short."""
    (count, longest), terms = panel.shape, len(regressors.names)
    if terms >= longest and count * terms**2 > _MOST_EMPTY_CELLS:
        raise InputError(
            f"the model has {terms:,} covariates and seasonal terms, but no series has more than "
            f"{longest:,} periods: use fewer harmonics or covariates"
        )


def candidate_families(
    family: FamilyLike, candidates: Sequence[FamilyLike] | None, usual: Sequence[str]
) -> tuple[Family, ...]:
    if isinstance(family, list | tuple):
        raise InputError("to choose among families, pass family='auto' and candidates=[...]")
    if not (isinstance(family, str) and family.lower() == "auto"):
        if candidates is not None:
            raise InputError("candidates is for family='auto'")
        return (as_family(family, ("auto",)),)
    listed = usual if candidates is None else candidates
    if isinstance(listed, str | Family) or not listed:
        raise InputError(f"candidates must be a list of families, not {candidates!r}")
    return tuple(dict.fromkeys(map(as_family, listed)))


def _checked_fixed(fixed: Any, models: Sequence[Model]) -> dict[str, float]:
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict such as {{'alpha': 0}}, not {fixed!r}")
    for model in models:
        for name, value in fixed.items():
            if name not in model.names:
                known = ", ".join(model.names)
                raise InputError(f"fixed names {name!r}, but {model.family.name} has only {known}")
            parameter = model.parameters[model.names.index(name)]
            if not (isinstance(value, Real) and parameter.contains(value)):
                raise InputError(f"fixed {name} = {value!r} is outside its range {parameter}")
        held = sum(fixed.get(name, 0) for name in model.alphas(model.names))
        if held >= 1 and not model.may_grow:
            raise InputError("the fixed alphas must add up to less than 1")
    return {name: float(value) for name, value in fixed.items()}


def _checked_shared(shared: Any, models: Sequence[Model]) -> tuple[str, ...]:
    names = () if shared is None else column_names(shared)
    if not names and not (shared is None or shared in ([], ())):
        raise InputError(f"shared must be a list of names such as ['alpha'], not {shared!r}")
    known = dict.fromkeys(name for model in models for name in model.names)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"shared names {unknown[0]!r}, but the model has only {', '.join(known)}")
    return tuple(dict.fromkeys(names))
