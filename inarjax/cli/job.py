"""The steps that subcommands share: check the output, read, fit, write."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from inarjax.cli.options import Alarms, Reading, Session
from inarjax.cli.terminal import show_table, tell, until_pipe_closes
from inarjax.errors import FitWarning, InputError, InputWarning
from inarjax.estimation.options import FitOptions
from inarjax.estimation.presets import USUAL_FAMILY
from inarjax.outputs import writing
from inarjax.runtime import progress
from inarjax.runtime.cache import drop_unreadable, enable_compilation_cache, tidy

if TYPE_CHECKING:
    from inarjax.estimation.request import Request
    from inarjax.inputs.regressors import Regressors
    from inarjax.panels.panel import Panel
    from inarjax.prediction.monitoring.monitor import Monitor
    from inarjax.results import Fit


@dataclass
class Job:
    inputs: list[str]
    output: str | None
    quiet: bool
    said: list[str] = field(default_factory=list)

    def note(self, *lines: str) -> None:
        self.said += lines
        for line in () if self.quiet else lines:
            tell(line)

    def read(
        self, file: str, reading: Reading, model: Mapping[str, Any]
    ) -> tuple[Panel, Regressors, Request]:
        from inarjax.estimation.request import Request

        request = Request.of(FitOptions, {**model, **reading.arguments()})
        panel, regressors = request.load(file)
        self.note(*panel.notes)
        return panel, regressors, request

    def fit(
        self, file: str, reading: Reading, family: str | None, model: Mapping[str, Any], *later: str
    ) -> Fit:
        """Fit the file's data, or open it if it is a saved fit, which takes the options `later`."""
        from inarjax.estimation.batch import estimate
        from inarjax.models.status import announce, tally
        from inarjax.outputs.saved_fits import is_saved_fit
        from inarjax.results import Fit, load

        if is_saved_fit(file):
            if family or set(model) - {"device", "cov_type", *later}:
                raise InputError(f"{file} is a saved fit, so options for the model do not apply")
            fit = load(file)
            self.note(f"Opened a fit of {tally(fit._estimates.status)}.")
        else:
            panel, regressors, request = self.read(file, reading, model)
            spec = request.specify(regressors, family or USUAL_FAMILY)
            fit = Fit(estimate(panel, spec, request.execution))
            with warnings.catch_warnings(action="ignore", category=FitWarning):  # the tally follows
                announce(panel, fit._estimates.status, fit._estimates.message)
            self.note(f"Fitted {tally(fit._estimates.status)}.")
        return fit

    def newer(self, fit: Fit, file: str, reading: Reading, given: Mapping[str, Any]) -> Panel:
        from inarjax.inputs.regressors.later import Later
        from inarjax.prediction.continuation import read_newer

        later = Later.of(
            fit._estimates.spec.regressors,
            *(given[name] for name in ("closed", "available", "censored")),
        )
        panel = read_newer(file, fit._estimates.panel, later, reading.arguments())
        self.note(*panel.notes)
        return panel

    def monitor(
        self, fit: Fit, file: str, reading: Reading, alarms: Alarms, later: dict[str, Any]
    ) -> Monitor:
        newer, layout = self.newer(fit, file, reading, later), reading.arguments()
        result = fit.monitor(newer, **later, **alarms.arguments(), **layout)
        self.note(f"{result._tally()}.")
        return result

    def write(self, columns: Mapping[str, np.ndarray]) -> None:
        if self.output is None and sys.stdout.isatty():
            show_table(columns)
            return
        writing.write_table(columns, self.output, inputs=self.inputs)
        if self.output not in (None, "-"):
            self.note(f"Wrote {len(next(iter(columns.values()))):,} rows to {self.output}.")


@contextmanager
def start(
    session: Session, output: str | None, *inputs: str | None, table: bool = True
) -> Iterator[Job]:
    job = Job([each for each in inputs if each], output, session.quiet)
    writing.check_destination(output, job.inputs, table=table)
    folder = None if session.no_cache else enable_compilation_cache()
    with (
        warnings.catch_warnings(record=True) as caught,
        until_pipe_closes(),
        progress.hidden(job.quiet),
    ):
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", FitWarning)
        try:
            yield job
        finally:
            tidy()
    for text in dict.fromkeys(str(each.message) for each in caught):
        if folder and "persistent compilation cache" in text:
            drop_unreadable(folder, text)
        # The notes on the data have said most of what reading warns of.
        elif text := reduce(lambda rest, note: rest.replace(note, ""), job.said, text).strip():
            job.note(f"warning: {text}")
