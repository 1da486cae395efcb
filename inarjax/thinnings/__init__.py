"""Thinning operators: how many of a period's units are counted again at a lag."""

from __future__ import annotations

from inarjax.errors import InputError
from inarjax.thinnings.base import Thinning
from inarjax.thinnings.binomial import Binomial

ThinningLike = str | Thinning

BUILT_IN: dict[str, type[Thinning]] = {each.name: each for each in (Binomial,)}


def as_thinning(thinning: ThinningLike) -> Thinning:
    """The operator that a name, a class or an instance stands for."""
    if isinstance(thinning, type) and issubclass(thinning, Thinning):
        thinning = thinning()
    if isinstance(thinning, Thinning):
        return thinning
    if isinstance(thinning, str) and (name := thinning.lower().replace("-", "_")) in BUILT_IN:
        return BUILT_IN[name]()
    known = ", ".join(BUILT_IN)
    raise InputError(f"thinning must be one of {known} or an inarjax.Thinning, not {thinning!r}")
