"""A command on a folder of Parquet files, or with a Dask scheduler."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from inarjax.cli.job import Job, start
from inarjax.cli.options import Session
from inarjax.errors import InputError, InputWarning
from inarjax.outputs.writing import reason_for
from inarjax.runtime.extras import require

_CONNECT_SECONDS = 10
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _checked_folder(output: str | None, sources: list[str]) -> Path:
    if output in (None, "-"):
        raise InputError("with Dask the results are Parquet files: name a new folder with -o")
    folder = Path(os.path.expanduser(str(output))).resolve()
    for source in sources:
        if folder.is_relative_to(Path(source).resolve()):
            raise InputError(f"Will not write into the input {source}. Choose another name.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{output} exists already: with Dask, -o names a new folder")
    if folder.suffix in (".csv", ".tsv", ".json"):
        raise InputError(f"with Dask, -o names a folder of Parquet files, not {output}")
    if not folder.parent.is_dir():
        raise InputError(f"Cannot write {output}: the folder {folder.parent} does not exist.")
    return folder


def _publish(finished: Path, folder: Path) -> None:
    """Give the results their place. Whatever goes wrong, they are kept."""
    try:
        if finished.parent != folder:
            finished.rename(folder)
            return
        if any(each != finished for each in folder.iterdir()):
            raise OSError(errno.ENOTEMPTY, "filled in the meantime")
        for part in list(finished.iterdir()):
            part.rename(folder / part.name)
        finished.rmdir()
    except OSError as error:
        raise InputError(
            f"Cannot move the results to {folder}: {reason_for(error)}. "
            f"Those not moved are kept in {finished}."
        ) from None


def wants_cluster(file: str, scheduler: str | None) -> bool:
    return scheduler is not None or os.path.isdir(os.path.expanduser(file))


def run_on_cluster(
    session: Session,
    output: str | None,
    scheduler: str | None,
    plan: Callable[..., Any],
    *files: str | None,
) -> None:
    """Write the lazy table that `plan` makes of the `files`."""
    with start(session, None) as job:
        _run(job, output, scheduler, plan, [os.path.expanduser(each) for each in files if each])


def _run(
    job: Job, output: str | None, scheduler: str | None, plan: Callable[..., Any], files: list[str]
) -> None:
    require("dask")
    from distributed import Client

    folder = _checked_folder(output, files)
    # The results appear only when every partition is there. A folder that exists is filled from
    # within: nothing can be renamed onto a mount point, or on Windows onto any folder.
    hidden = f".{secrets.token_hex(6)}-{folder.name}"
    unfinished = (folder if folder.exists() else folder.parent) / hidden
    warnings.simplefilter("default", InputWarning)  # no notes come back to say the same
    with ExitStack() as stack:
        if scheduler is not None:
            try:
                stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS))
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach the scheduler {scheduler}: {error}") from None
        cleanup = stack.enter_context(ExitStack())
        cleanup.callback(shutil.rmtree, unfinished, ignore_errors=True)
        results = plan(*(each if "://" in each else os.path.abspath(each) for each in files))
        job.note(f"Fitting {files[0]} in {results.npartitions:,} partitions.")
        try:
            results.to_parquet(unfinished, write_index=False)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            what = f"{output} or Dask's temporary files"
            raise InputError(f"Cannot write {what}: {reason_for(error)}.") from None
        cleanup.pop_all()
        _publish(unfinished, folder)
    job.note(f"Wrote the results to {output}.")
