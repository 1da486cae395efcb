"""The `inarjax` command. JAX loads only once there is something to compute."""

from __future__ import annotations

import gc
import io
import os
import sys
from collections.abc import Sequence

from inarjax.errors import InputError
from inarjax.runtime.extras import MissingExtraError

MISTAKE, UNFITTED, INTERRUPTED, PIPE_CLOSED = 2, 3, 130, 141


def run(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    try:
        from inarjax.cli.commands import app
        from inarjax.cli.terminal import tell

        try:
            app(args=arguments, prog_name="inarjax")
        except (InputError, MissingExtraError, OSError) as error:
            tell(f"error: {error}")
            return MISTAKE
        except MemoryError:
            tell("error: out of memory")
            return 1
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _flushed() -> bool:
    try:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
    except OSError:
        return False
    return True


def main() -> None:
    # Importing and tracing make many objects and little garbage; collecting it costs a tenth.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as standard error has it
    code = run()
    gc.freeze()
    if code in (INTERRUPTED, PIPE_CLOSED) or not _flushed():
        # A normal exit would wait for the threads' current blocks, or repeat the failed write.
        os._exit(code)
    sys.exit(code)
