"""Fit INAR models to thousands of count time series at once, on JAX.

Names load on first use, so importing the package imports nothing else.
"""

from importlib import import_module as _import_module

__version__ = "0.1.0"

_PUBLIC = {
    "cache": ("enable_compilation_cache",),
    "cluster": ("fit_dask",),
    "errors": ("FitWarning", "InputError", "InputWarning"),
    "example": ("horse_kicks",),
    "families": (
        "DoublePoisson",
        "Family",
        "GeneralizedPoisson",
        "Geometric",
        "NegativeBinomial",
        "Parameter",
        "Poisson",
        "ZeroInflatedNegativeBinomial",
        "ZeroInflatedPoisson",
    ),
    "fitting": ("fit",),
    "inference.comparison": ("compare",),
    "inference.hypotheses": ("HypothesisTest", "dispersion_test", "lr_test"),
    "inference.summary": ("Summary",),
    "inputs": ("read",),
    "panel": ("Panel",),
    "prediction.backtests": ("Backtest", "backtest"),
    "prediction.checks": ("Diagnostics",),
    "prediction.forecasts": ("Forecast",),
    "pure": ("loglik",),
    "results": ("Fit", "load"),
    "theory.efficiency": ("asymptotic_covariance", "relative_efficiency"),
    "theory.information": (
        "conditional_information",
        "expected_information",
        "observed_information",
        "opg_information",
    ),
    "theory.process": ("Process",),
    "theory.simulation": ("sample_path", "simulate"),
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name == "plot":
        return _import_module("inarjax.plot")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'inarjax' has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(f"inarjax.{_MODULE_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
