"""`inarjax fit` on a folder of Parquet files, or with a Dask scheduler."""

from __future__ import annotations

import os
import secrets
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from inarjax.cli.job import Job
from inarjax.cluster import fit_dask
from inarjax.errors import InputError
from inarjax.runtime.extras import require

_CONNECT_SECONDS = 10


def _checked_folder(output: str | None, source: str) -> Path:
    if output in (None, "-"):
        raise InputError("with Dask the results are partitioned: name a new folder with -o")
    folder = Path(str(output)).resolve()
    if folder.is_relative_to(Path(source).resolve()):
        raise InputError(f"Will not write into the input {source}. Choose another name.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{output} exists already: with Dask, -o names a new folder")
    if folder.suffix in (".csv", ".tsv", ".json"):
        raise InputError(f"with Dask, -o names a folder of Parquet files, not {output}")
    if not folder.parent.is_dir():
        raise InputError(f"Cannot write {output}: the folder {folder.parent} does not exist.")
    return folder


def fit_on_cluster(
    job: Job, source: str, output: str | None, scheduler: str | None, options: dict[str, Any]
) -> None:
    require("dask")
    from distributed import Client

    folder = _checked_folder(output, source)
    # The folder gets its name only when every partition is there.
    unfinished = folder.with_name(f".{secrets.token_hex(6)}-{folder.name}")
    with ExitStack() as stack:
        if scheduler is not None:
            try:
                stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS))
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach the scheduler {scheduler}: {error}") from None
        stack.callback(shutil.rmtree, unfinished, ignore_errors=True)
        results = fit_dask(source if "://" in source else os.path.abspath(source), **options)
        job.note(f"Fitting {source} in {results.npartitions:,} partitions.")
        results.to_parquet(unfinished, write_index=False)
        unfinished.replace(folder)
    job.note(f"Wrote the results to {output}.")
