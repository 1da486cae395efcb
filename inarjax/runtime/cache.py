"""Keeping compiled programs between processes."""

from __future__ import annotations

import atexit
import contextlib
import hashlib
import os
import platform
import re
import secrets
import time
from functools import cache
from pathlib import Path

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")
# Our programs, our half-written files, and JAX's entries.
_ENTRY = re.compile(r"program-[0-9a-f]{64}|\.[0-9a-f]{16}|jit_\w*-[0-9a-f]{64}-cache")
# JAX also stores the programs that were compiled under a random name, which nothing asks for again.
_UNREACHABLE = re.compile(r"jit_\w*_[0-9a-f]{16}-.*")
_HOUR = 3600
_UNUSED_FOR = 30 * 24 * _HOUR
_enabled: list[Path] = []


def _default_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".cache") / "inarjax" / platform.machine()


def _is_private(folder: Path) -> bool:
    """Entries are machine code that gets run, so nobody else may be able to put one there."""
    if not hasattr(os, "getuid"):
        return True
    found = folder.stat()
    return found.st_uid == os.getuid() and not found.st_mode & 0o022


def _closed_to_others(folder: Path) -> Path:
    """JAX writes its entries under the umask, so only the folder can protect them from the start.

    A folder that holds other things keeps its permissions, and gets one of ours inside it.
    """
    if hasattr(os, "getuid") and folder.stat().st_mode & 0o077:
        if not all(_ENTRY.fullmatch(name) for name in os.listdir(folder)):
            (folder := folder / "inarjax").mkdir(mode=0o700, exist_ok=True)
        for entry in folder.iterdir():
            if _ENTRY.fullmatch(entry.name) and entry.lstat().st_mode & 0o022:
                entry.unlink()  # another user may have changed it
        folder.chmod(0o700)
    return folder


@atexit.register
def tidy() -> None:
    """Keep the entries to their owner, and delete those that will not be used again."""
    for folder in _enabled:
        with contextlib.suppress(OSError):
            for entry in filter(lambda each: _ENTRY.fullmatch(each.name), list(folder.iterdir())):
                with contextlib.suppress(OSError):
                    found = entry.lstat()
                    idle = time.time() - max(found.st_atime, found.st_mtime)
                    longest = _HOUR if entry.name.startswith(".") else _UNUSED_FOR
                    if idle > longest or _UNREACHABLE.fullmatch(entry.name):
                        entry.unlink()
                    elif found.st_mode & 0o077 and not entry.is_symlink():
                        entry.chmod(0o600)


def enable_compilation_cache(path: str | os.PathLike[str] | None = None) -> Path | None:
    """Store compiled programs on disk, so that later processes start faster.

    A later process then neither traces nor compiles the search for a built-in family. This also
    sets JAX's own cache, for the whole process, and works best before the first fit.

    Args:
        path: The folder. By default INARJAX_CACHE, or else `inarjax` in the user's cache folder.

    Returns:
        The folder, or None if there is no cache: INARJAX_CACHE is "off", or the folder cannot
        be made, or other users can write to it.
    """
    chosen = path or os.environ.get("INARJAX_CACHE")
    if chosen == "off":
        return None
    try:
        folder = Path(chosen).expanduser() if chosen else _default_folder()
        for each in (*reversed(folder.parents), folder):
            if not each.is_dir():
                each.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(folder) or not _is_private(folder := _closed_to_others(folder)):
            return None
    except (OSError, RuntimeError):
        return None
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
    _enabled[:] = [folder]
    tidy()
    return folder


def drop_unreadable(folder: Path, warning: str) -> None:
    """Delete the entries that a warning of JAX's is about, which it would never replace."""
    if found := _UNREADABLE.match(warning):
        for entry in folder.glob(f"{found[1]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()


@cache
def _surroundings() -> str:
    """All that a stored program depends on besides its own description."""
    import jax
    import jaxlib

    package = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in package)).hexdigest()
    processor = platform.processor() or platform.node()
    with contextlib.suppress(OSError):
        processor = str(
            re.findall(r"(?m)^(?:flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text())[:1]
        )
    versions = platform.python_version(), jax.__version__, jaxlib.__version__
    flags = os.environ.get("XLA_FLAGS"), jax.config.values.get("jax_disable_most_optimizations")
    return repr((source, processor, platform.machine(), versions, flags))


def _seal(description: str, content: bytes = b"") -> bytes:
    return hashlib.sha256(f"{_surroundings()}{description}".encode() + content).digest()


def _entry(description: str) -> Path:
    return _enabled[0] / f"program-{_seal(description).hex()}"


def fetch(description: str) -> bytes | None:
    """What was stored under this description, by this code on such a machine, if it is whole."""
    with contextlib.suppress(OSError):
        if _enabled and _is_private(_enabled[0]):
            stored = _entry(description).read_bytes()
            if stored[:32] == _seal(description, stored[32:]):
                with contextlib.suppress(OSError):
                    os.utime(_entry(description))  # it is still in use
                return stored[32:]
    return None


def is_enabled() -> bool:
    return bool(_enabled)


def store(description: str, content: bytes) -> None:
    partial = _enabled[0] / f".{secrets.token_hex(8)}"
    try:
        partial.touch(mode=0o600)
        partial.write_bytes(_seal(description, content) + content)
        partial.replace(_entry(description))
    finally:
        partial.unlink(missing_ok=True)
    tidy()
