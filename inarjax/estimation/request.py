"""From an entry point's arguments to a panel and a checked specification."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from inarjax.errors import InputError, one_of, whole_number
from inarjax.estimation.correction import check_correction
from inarjax.estimation.methods import check_method
from inarjax.estimation.options import FitOptions
from inarjax.estimation.specification import Execution, Specification
from inarjax.families import DEFAULT_CANDIDATES, Family, FamilyLike, as_family
from inarjax.families.linked import log_linked
from inarjax.inputs.reading import as_panel
from inarjax.inputs.regressors import Regressors, attach, column_names
from inarjax.models.model import LONGEST_LAG, Model, as_lags
from inarjax.optimize.moments import METHODS
from inarjax.panels.panel import Panel
from inarjax.runtime.options import with_defaults

COV_TYPES = ("observed", "expected", "opg", "sandwich")
CRITERIA = ("aic", "bic")
_MOST_EMPTY_CELLS = 10**8


@dataclass(frozen=True)
class Request:
    """An entry point's options: the model's with their defaults, and those for reading."""

    options: dict[str, Any]
    layout: dict[str, Any]

    @classmethod
    def of(cls, group: type, given: Mapping[str, Any]) -> Request:
        """Options outside the entry point's `group` keep their defaults."""
        own, layout = with_defaults(group, given)
        return cls(with_defaults(FitOptions, own)[0], layout)

    def changed(self, **options: Any) -> Request:
        return replace(self, options=self.options | options)

    @property
    def built_in(self) -> Regressors:
        options = self.options
        return Regressors(
            trend=bool(options["trend"]), season=options["season"], harmonics=options["harmonics"]
        )

    @property
    def execution(self) -> Execution:
        return Execution(**{each.name: self.options[each.name] for each in fields(Execution)})

    def load(self, data: Any) -> tuple[Panel, Regressors]:
        """The data as a panel that carries the model's covariates."""
        exog, exposure, built_in = self.options["exog"], self.options["exposure"], self.built_in
        named, layout = (*column_names(exog), *column_names(exposure)), dict(self.layout)
        if named and not isinstance(data, Panel):
            layout["exog"] = named
        panel = as_panel(data, **layout)
        if not len(panel):
            raise InputError("the data hold no series")
        panel, regressors = attach(panel, exog, exposure, built_in)
        _check_room(panel, regressors)
        return panel, regressors

    def specify(self, regressors: Regressors, family: FamilyLike) -> Specification:
        options = self.options
        method, optimizer, fixed = options["method"], options["optimizer"], options["fixed"]
        if optimizer is not None and not (method == "cml" and hasattr(optimizer, "update")):
            raise InputError("optimizer must be an optax optimizer, with method='cml'")
        lags = as_lags(options["lags"])
        hold_back = whole_number(options["hold_back"], "hold_back", 0, LONGEST_LAG)
        models = tuple(
            Model(log_linked(each) if regressors else each, lags, regressors.names)
            for each in candidate_families(family, options["candidates"])
        )
        spec = Specification(
            models,
            method=one_of(method, "method", METHODS),
            cov_type=one_of(options["cov_type"], "cov_type", COV_TYPES),
            criterion=one_of(options["criterion"], "criterion", CRITERIA),
            fixed=_checked_fixed({} if fixed is None else fixed, models),
            given=tuple(range(1, hold_back + 1)),
            regressors=regressors,
            bias_correction=bool(options["bias_correction"]),
        )
        check_method(spec)
        check_correction(spec)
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
    family: FamilyLike, candidates: Sequence[FamilyLike] | None
) -> tuple[Family, ...]:
    if isinstance(family, list | tuple):
        raise InputError("to choose among families, pass family='auto' and candidates=[...]")
    if not (isinstance(family, str) and family.lower() == "auto"):
        if candidates is not None:
            raise InputError("candidates is for family='auto'")
        return (as_family(family, ("auto",)),)
    listed = DEFAULT_CANDIDATES if candidates is None else candidates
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
        if sum(fixed.get(name, 0) for name in model.split(model.names)[0]) >= 1:
            raise InputError("the fixed alphas must add up to less than 1")
    return {name: float(value) for name, value in fixed.items()}
