"""Shared parameters and pooling across partitions, which stay on the workers between steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, cast
from uuid import uuid4

import numpy as np

from inarjax.cluster.jobs import Fitted, Fitting
from inarjax.estimation.batch import coupled_effort
from inarjax.estimation.coupled import Block, Shared, completed, fit_together, screened
from inarjax.estimation.methods import for_shape
from inarjax.joint.map_reduce import Change, MapReduce, Measure, OnThreads, Part, Sums, added
from inarjax.runtime.blas import one_blas_thread
from inarjax.runtime.schedule import Compiled, map_items, on_one_thread


@on_one_thread()
def _stepped(step: Callable[[Any], Any], block: Any, compiled: Compiled = False) -> Any:
    with one_blas_thread():
        (result,) = map_items(step, [block], compiled=compiled)
    return result


def _stepped_again(step: Callable[[Any], Any], done: tuple[Any, Any], compiled: Compiled) -> Any:
    return _stepped(step, done[0], compiled)


@dataclass(frozen=True)
class _OnWorkers:
    """Each of the `futures` is a block with its last sums. A lost one is found by its steps again.

    A graph for each step would cost more than most steps do.
    """

    futures: Sequence[Any]
    compiled: Compiled

    def each(self, step: Callable[[Any], tuple[Any, Sums]]) -> tuple[_OnWorkers, Any]:
        client = self.futures[0].client
        task = partial(_stepped_again, step, compiled=self.compiled)
        done = client.map(task, self.futures, key=f"step-{uuid4().hex}", pure=False)
        if isinstance(step, Change):
            sums = [None]
        elif isinstance(step, Measure):
            sums = [each for _, each in client.gather(done)]
        else:
            sums = client.gather(client.map(itemgetter(1), done, pure=False))
        return replace(self, futures=done), added(sums)


def _blocks(parts: Sequence[Any], compiled: Compiled) -> MapReduce:
    """From parts that were persisted: on a cluster, or else in this process."""
    import dask
    from distributed import futures_of

    if futures := [future for part in parts for future in futures_of(part)]:
        return _OnWorkers(futures[0].client.map(_without_sums, futures, pure=False), compiled)
    return OnThreads(dask.compute(*parts), compiled=compiled)


def _without_sums(block: Any) -> tuple[Any, None]:
    return block, None


def _delayed_blocks(blocks: MapReduce) -> list[Any]:
    from dask import delayed

    if isinstance(blocks, _OnWorkers):
        return [delayed(itemgetter(0))(future) for future in blocks.futures]
    return [delayed(block, traverse=False) for block in cast(OnThreads, blocks).blocks]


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
        blocks = _blocks([parts[at] for at in taking_part], compiled)
        blocks, shared = fit_together(spec, blocks, fitting.calendar.placed.axis)
        done = dict(zip(taking_part, _delayed_blocks(blocks), strict=True))
    fitted, whole = dask.delayed(_fitted), dask.delayed(shared, traverse=False)
    return [fitted(job, table._meta, part, done.get(at), whole) for at, part in enumerate(parts)]
