"""Predictors: each period's parameters, from the covariates and the earlier counts."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from inarjax.errors import InputError
from inarjax.predictors.base import Constant, Feedback, MeanPredictor
from inarjax.predictors.custom import Predictor, as_predictor
from inarjax.predictors.ingarch import Ingarch
from inarjax.predictors.level import MOST_LEVELS, Level
from inarjax.predictors.log_linear import LogLinear

__all__ = [
    "MOST_LEVELS",
    "Constant",
    "Feedback",
    "Ingarch",
    "Level",
    "LogLinear",
    "MeanPredictor",
    "Predictor",
    "as_predictor",
]


def as_levels(level: Any) -> int:
    """False, True or a number of levels, as that number."""
    if not (isinstance(level, Integral | np.bool_) and 0 <= int(level) <= MOST_LEVELS):
        raise InputError(f"level must be True, False or up to {MOST_LEVELS} levels, not {level!r}")
    return int(level)


def predictor_for(covariates: tuple[str, ...], linked: bool, levels: int = 0) -> MeanPredictor:
    """`linked` asks for a log link even with no covariate, as an exposure does."""
    if levels:
        return Level(covariates, levels)
    return LogLinear(covariates) if covariates or linked else Constant()
