"""Thinning operators: how many of a period's units are counted again at a lag."""

from __future__ import annotations

from inarjax.errors import InputError
from inarjax.thinnings.base import Thinning
from inarjax.thinnings.beta_binomial import BetaBinomial
from inarjax.thinnings.binomial import Binomial
from inarjax.thinnings.checks import check_definition
from inarjax.thinnings.negative_binomial import NegativeBinomialThinning
from inarjax.thinnings.poisson import PoissonThinning

ThinningLike = str | Thinning

DEFAULT = Binomial()  # tables and summaries name any other

BUILT_IN: dict[str, type[Thinning]] = {
    each.name: each for each in (Binomial, PoissonThinning, NegativeBinomialThinning, BetaBinomial)
}


def as_thinning(thinning: ThinningLike) -> Thinning:
    """The operator that a name, a class or an instance stands for."""
    if isinstance(thinning, type) and issubclass(thinning, Thinning):
        thinning = thinning()
    if isinstance(thinning, Thinning):
        if type(thinning) not in BUILT_IN.values():
            check_definition(thinning)
        return thinning
    if isinstance(thinning, str) and (name := thinning.lower().replace("-", "_")) in BUILT_IN:
        return BUILT_IN[name]()
    known = ", ".join(BUILT_IN)
    raise InputError(f"thinning must be one of {known} or an inarjax.Thinning, not {thinning!r}")
