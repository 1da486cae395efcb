"""What was asked for: the candidate models, and how to estimate them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from jaxtyping import Int

from inarjax.estimation.presets import own_cycles
from inarjax.inputs.regressors import Regressors
from inarjax.joint.wild_counts import Suspects
from inarjax.likelihood.sample import Sample
from inarjax.models.model import Model
from inarjax.panels.panel import Panel
from inarjax.runtime.progress import Progress
from inarjax.runtime.schedule import Devices
from inarjax.theory.information import has_exact_information

SIMULATED = "expected (simulated)"


@dataclass(frozen=True)
class Specification:
    """A checked request, which a saved fit keeps.

    Attributes:
        models: The candidates; one unless each series chooses its own.
        criterion: What they choose by.
        fixed: Parameters held at a value, by name.
        given: Lags that must be observed, besides a model's own, for a period to count.
        shared: Parameters with one value for the panel.
        pool: Whether the others are drawn toward the panel's.
        common: Whether the series have a factor in common.
        preset: The job for which the options that were not given have been chosen.
        departures: Whether a series may leave the panel's model, as in any pooled fit but those
            saved before format version 4.
    """

    models: tuple[Model, ...]
    method: str = "cml"
    cov_type: str = "observed"
    criterion: str = "aic"
    fixed: Mapping[str, float] = field(default_factory=dict)
    given: tuple[int, ...] = ()
    regressors: Regressors = field(default_factory=Regressors)
    shared: tuple[str, ...] = ()
    pool: bool = False
    bias_correction: bool = False
    common: bool = False
    preset: str | None = None
    departures: bool = False

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The candidates' parameters together: alphas, the families', betas."""
        parts = zip(*(model.split(model.names) for model in self.models), strict=True)
        return tuple(dict.fromkeys(name for part in parts for names in part for name in names))

    @property
    def coupled(self) -> bool:
        """Whether a series' estimates depend on the other series."""
        return self.pool or bool(self.shared)

    @property
    def filters(self) -> bool:
        """Whether censored counts go through the exact filter, and are not imputed."""
        return self.models[0].filterable and not self.pool

    @property
    def discounts_outbreaks(self) -> bool:
        return self.preset == "monitor" and self.pool and bool(self.models[0].predictor.levels)

    @property
    def drops_wild_counts(self) -> bool:
        return self.preset == "forecast" and self.departures

    def suspects(self, sample: Sample, panel: Panel) -> Suspects:
        """The counts of some of the panel's series that may be wild."""
        cycles = own_cycles(self.preset, self.regressors, panel.time)
        with np.errstate(all="ignore"):
            return Suspects.of(sample, len(self.regressors.given), panel.shape[1], cycles)

    @property
    def by_moments(self) -> bool:
        return self.method in ("yw", "cls")

    @property
    def cov_label(self) -> str:
        if self.pool:
            return "posterior"
        if self.by_moments:
            return "asymptotic"
        simulated = self.cov_type == "expected" and not has_exact_information(self.models[0])
        return SIMULATED if simulated else self.cov_type

    def columns(self, model: Model) -> Int[np.ndarray, " k"]:
        """Where a candidate's parameters stand among `names`."""
        return np.array([self.names.index(name) for name in model.names])

    def free_count(self, model: Model) -> int:
        """The parameters that a series estimates for itself."""
        return sum(name not in self.fixed and name not in self.shared for name in model.names)


@dataclass(frozen=True)
class Execution:
    """How the work is carried out. It leaves no trace in a saved fit."""

    optimizer: Any = None
    device: Devices = None
    progress: Progress | Literal[False] | None = None
