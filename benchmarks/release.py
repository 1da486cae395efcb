"""The last release, unpacked from git, and a way to time it beside today's code.

It runs on this Python, or on the one that RELEASE_PYTHON names, which may have another JAX.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

COMMIT = "e11f082"
TODAY = Path(__file__).parents[1]

_SERVE = """
import sys, warnings, numpy as np, inarjax as ij
warnings.simplefilter("ignore")
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""


@cache
def scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


@cache
def last_release() -> Path:
    command = ["git", "-C", TODAY, "archive", COMMIT, "inarjax"]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    folder = Path(scratch().name, COMMIT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    # As after an install.
    subprocess.run(
        [sys.executable, "-m", "compileall", "-q", folder, TODAY / "inarjax"], check=True
    )
    return folder


def settings(code: Path, **variables: str) -> dict:
    """For a process that imports inarjax from `code`, with no cache."""
    environment = os.environ | {"PYTHONPATH": str(code), "INARJAX_CACHE": "off"} | variables
    return {"env": environment, "cwd": scratch().name}


def _python(code: Path) -> str:
    return sys.executable if code == TODAY else os.environ.get("RELEASE_PYTHON", sys.executable)


def whole_process(code: Path, *arguments: object, **variables: str) -> None:
    command = [_python(code), "-W", "ignore", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **settings(code, **variables))


@contextmanager
def session(code: Path, cores: int | None = None, **variables: str) -> Iterator:
    """A function that runs a line of Python in a process that stays warm."""
    limit = f"import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])"
    command = [_python(code), "-c", (limit if cores else "") + _SERVE]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **settings(code, **variables)) as process:

        def run(line: str) -> None:
            print(line, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise SystemExit(f"This failed: {line}")

        yield run
