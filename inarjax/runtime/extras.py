"""Optional dependencies."""

from __future__ import annotations

from importlib.util import find_spec

_NEEDS = {
    "plot": (("matplotlib",), "matplotlib"),
    "dask": (("dask", "distributed"), '"dask[dataframe,distributed]"'),
}


class MissingExtraError(ImportError):
    """An optional feature's packages are not installed."""


def require(extra: str) -> None:
    modules, packages = _NEEDS[extra]
    if not all(map(find_spec, modules)):
        raise MissingExtraError(f"this needs the extra inarjax[{extra}]: pip install {packages}")
