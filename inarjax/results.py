"""`Fit`: what `inarjax.fit` returns. The work behind each method loads on first use."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from jaxtyping import Float

from inarjax import tables
from inarjax.columns import family_names, fit_columns, series_names
from inarjax.estimates import Estimates
from inarjax.inputs import FileOptions
from inarjax.status import STATUS_NAMES, tally

if TYPE_CHECKING:
    from inarjax.checks import Diagnostics
    from inarjax.forecasting import Forecast


class Fit:
    """Estimates, standard errors and a status for each series.

    For a panel, every attribute has the series on its first axis; for one series it has no such
    axis. `fit["Ohio"]` and `fit[3]` give one series, and a list, slice or mask gives several.
    """

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates

    def _shaped(self, values: np.ndarray) -> Any:
        if not self._estimates.panel.single:
            view = values.view()
            view.flags.writeable = False
            return view
        return values[0].copy() if values.ndim > 1 else values[:1].tolist()[0]

    @property
    def param_names(self) -> tuple[str, ...]:
        """What the last axis of `params` and `bse` holds."""
        return self._estimates.spec.names

    @property
    def params(self) -> Float[np.ndarray, "*series k"]:
        """The estimates, in the order alpha, mu, phi."""
        return self._shaped(self._estimates.params)

    @property
    def bse(self) -> Float[np.ndarray, "*series k"]:
        """Standard errors: NaN for a parameter that is on an edge, fixed or not identified."""
        return self._shaped(self._estimates.bse)

    @property
    def cov(self) -> Float[np.ndarray, "*series k k"]:
        """The covariance matrix of the estimates."""
        return self._shaped(self._estimates.cov)

    @property
    def llf(self) -> Any:
        """The log-likelihood, given the first count."""
        return self._shaped(self._estimates.llf)

    @property
    def aic(self) -> Any:
        """-2 llf + 2 k, for k free parameters."""
        return self._shaped(self._estimates.criterion("aic"))

    @property
    def bic(self) -> Any:
        """-2 llf + k log(nobs)."""
        return self._shaped(self._estimates.criterion("bic"))

    @property
    def nobs(self) -> Any:
        """The number of observed values."""
        return self._shaped(self._estimates.nobs)

    @property
    def status(self) -> Any:
        """ok, boundary, unidentified, inadmissible, not_converged, constant, too_short, invalid."""
        return self._shaped(STATUS_NAMES[self._estimates.status])

    @property
    def message(self) -> Any:
        """The reason for a status other than ok."""
        return self._shaped(self._estimates.message)

    @property
    def series(self) -> Any:
        """The name of each series."""
        return self._shaped(series_names(self._estimates.panel))

    @property
    def family(self) -> Any:
        """The name of each series' family."""
        return self._shaped(family_names(self._estimates))

    @property
    def method(self) -> str:
        """cml, yw or cls."""
        return self._estimates.spec.method

    def __len__(self) -> int:
        return len(self._estimates)

    def __iter__(self) -> Iterator[Fit]:
        return (self[row] for row in range(len(self)))

    def __contains__(self, name: object) -> bool:
        return name in self._row_of

    def __repr__(self) -> str:
        families = ", ".join(model.family.name for model in self._estimates.spec.models)
        return f"<Fit: {families} by {self.method}, {tally(self._estimates.status)}>"

    @cached_property
    def _row_of(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(series_names(self._estimates.panel))}

    def _row(self, key: Any) -> int:
        if isinstance(key, Integral):
            if not -len(self) <= int(key) < len(self):
                raise IndexError(f"position {key} is outside {len(self):,} series; names are text")
            return int(key) % len(self)
        if key not in self._row_of:
            raise KeyError(f"there is no series called {key!r}")
        return self._row_of[key]

    def __getitem__(self, key: str | int | slice | Sequence[str | int] | np.ndarray) -> Fit:
        if single := isinstance(key, str | Integral):
            rows = np.array([self._row(key)])
        elif isinstance(key, slice):
            rows = np.arange(len(self))[key]
        elif np.asarray(key).dtype == bool:
            rows = np.arange(len(self))[np.asarray(key)]
        else:
            rows = np.array([self._row(each) for each in np.asarray(key, object)], int)
        chosen = self._estimates.take(rows)
        return Fit(replace(chosen, panel=replace(chosen.panel, single=single)))

    def to_frame(self) -> Any:
        """One row a series, in input order, in the kind of data frame that came in."""
        return tables.to_frame(fit_columns(self._estimates), self._estimates.panel.frame_kind)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, which `inarjax.load` opens."""
        from inarjax.storage import write_estimates

        write_estimates(self._estimates, path)

    def forecast(
        self,
        h: int,
        *,
        data: Any = None,
        exog: Any = None,
        exposure: Any = None,
        parameter_draws: int = 0,
        seed: int | None = 0,
        tol: float = 1e-12,
        **layout: Unpack[FileOptions],
    ) -> Forecast:
        """The exact distribution of each of the next `h` counts.

        Args:
            h: The number of periods ahead.
            data: Newer observations to forecast from, without refitting.
            exog: The covariates' values in those `h` periods, in any form that `fit` takes.
            exposure: The exposure in those periods.
            parameter_draws: Average over this many draws of the parameters, to add their
                uncertainty. With 0 the estimates are taken as known.
            seed: For those draws.
            tol: The probability that may be left outside each distribution's support.
            **layout: How to read `data`.
        """
        from inarjax.forecasting import forecast

        return forecast(
            self._estimates,
            h,
            data=data,
            exog=exog,
            exposure=exposure,
            parameter_draws=parameter_draws,
            seed=seed,
            tol=tol,
            **layout,
        )

    def diagnostics(self) -> Diagnostics:
        """Fitted values, residuals, and checks of the one-step distributions."""
        from inarjax.checks import Diagnostics

        return Diagnostics(self._estimates)
