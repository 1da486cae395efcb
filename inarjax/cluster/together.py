"""Shared parameters and pooling across partitions, which stay on the workers between steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from inarjax.cluster.jobs import Fitted, Fitting
from inarjax.estimation.batch import coupled_effort
from inarjax.estimation.coupled import Block, Shared, completed, fit_together, screened
from inarjax.estimation.methods import for_shape
from inarjax.joint.map_reduce import Part, Sums, added
from inarjax.runtime.blas import one_blas_thread
from inarjax.runtime.schedule import Compiled, map_items, on_one_thread


@on_one_thread()
def _stepped(step: Callable[[Any], Any], block: Any, compiled: Compiled = False) -> Any:
    with one_blas_thread():
        (result,) = map_items(step, [block], compiled=compiled)
    return result


@dataclass(frozen=True)
class _OnDask:
    blocks: Sequence[Any]
    compiled: Compiled

    def each(self, step: Callable[[Any], tuple[Any, Sums]]) -> tuple[_OnDask, Sums]:
        import dask

        # A function that is passed on as a value must not be taken for a task.
        step = dask.delayed(step, traverse=False)
        task = dask.delayed(partial(_stepped, compiled=self.compiled))
        done = dask.persist(*(task(step, block) for block in self.blocks))
        sums = added(dask.compute(*(each[1] for each in done)))
        return replace(self, blocks=[each[0] for each in done]), sums


def _screened(fitting: Fitting, rows: Any) -> Part | None:
    if (panel := fitting.panel(rows)) is None:
        return None
    return _stepped(lambda rows: screened(fitting.spec, panel, rows), np.arange(len(panel)))


def _size(part: Part | None) -> int:
    return 0 if part is None else len(part.sample)


def _compiled(part: Part, series: int) -> Compiled:
    """What so many series like these repay compiling."""
    estimates = part.origin.estimates
    return coupled_effort(estimates.spec, estimates.panel, None, series / len(estimates)).compiled


def _fitted(
    fitting: Fitting, empty: Any, part: Part | None, done: Block | None, shared: Shared | None
) -> Fitted:
    if part is None:
        return fitting.estimates(empty)
    estimates = part.origin.estimates if done is None else done.estimates
    stand_ins = [] if done is None else [(np.arange(len(estimates)), done.stand_ins)]
    return Fitted(completed(estimates, shared, stand_ins) if shared else estimates, True)


def fitted_together(fitting: Fitting, table: Any) -> list[Any]:
    """A delayed `Fitted` for each partition. The search itself runs now."""
    import dask

    job = dask.delayed(fitting, traverse=False)
    parts = dask.persist(*(dask.delayed(_screened)(job, rows) for rows in table.to_delayed()))
    sizes = dask.compute(*map(dask.delayed(_size), parts))
    done, shared = {}, None
    if taking_part := np.flatnonzero(sizes).tolist():
        spec = for_shape(fitting.spec, sum(sizes), [fitting.calendar.placed.length])
        compiled = dask.delayed(_compiled)(parts[np.argmax(sizes)], sum(sizes)).compute()
        blocks = _OnDask([parts[at] for at in taking_part], compiled)
        workers, shared = fit_together(spec, blocks, fitting.calendar.placed.axis)
        done = dict(zip(taking_part, cast(_OnDask, workers).blocks, strict=True))
    fitted, whole = dask.delayed(_fitted), dask.delayed(shared, traverse=False)
    return [fitted(job, table._meta, part, done.get(at), whole) for at, part in enumerate(parts)]
