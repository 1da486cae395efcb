"""Innovation laws. No code outside this package asks which one it has."""

from __future__ import annotations

from inarjax.errors import InputError
from inarjax.families.base import Family
from inarjax.families.double_poisson import DoublePoisson
from inarjax.families.generalized_poisson import GeneralizedPoisson
from inarjax.families.negative_binomial import Geometric, NegativeBinomial
from inarjax.families.normalization import check_typical_sums
from inarjax.families.parameter import Parameter
from inarjax.families.poisson import Poisson
from inarjax.families.semiparametric import Semiparametric
from inarjax.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

FamilyLike = str | Family

BUILT_IN: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Poisson,
        DoublePoisson,
        GeneralizedPoisson,
        NegativeBinomial,
        Geometric,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
        Semiparametric,
    )
}
SHORT_NAMES = {
    "dp": DoublePoisson.name,
    "gp": GeneralizedPoisson.name,
    "nb": NegativeBinomial.name,
    "zip": ZeroInflatedPoisson.name,
    "zinb": ZeroInflatedNegativeBinomial.name,
}
DEFAULT_CANDIDATES = (Poisson.name, DoublePoisson.name, GeneralizedPoisson.name)
# These keep forecasts with a level exact. Pooling shrinks the negative binomial to Poisson where
# the data ask for it, and on real panels its tails forecast better than generalized Poisson's.
POOLED_CANDIDATES = (NegativeBinomial.name,)
MOVING_CANDIDATES = (Poisson.name, NegativeBinomial.name)


def _check_definition(family: Family) -> None:
    kind = type(family).__name__
    if not isinstance(getattr(family, "name", None), str):
        raise InputError(f"{kind} must set `name` to a string")
    parameters = getattr(family, "parameters", None)
    if not (
        isinstance(parameters, tuple)
        and parameters
        and all(isinstance(each, Parameter) for each in parameters)
    ):
        raise InputError(f"{kind} must set `parameters` to a tuple of inarjax.Parameter")
    names = [each.name for each in parameters]
    if len(set(names)) < len(names) or any(n.split("_")[0] == "alpha" for n in names):
        raise InputError(f"{kind}'s parameters need distinct names, none of them alpha: {names}")


def claims_normalized(family: Family) -> bool:
    """Whether only a user's word says that the weights add up to 1."""
    return family.normalized and type(family) not in BUILT_IN.values()


def is_built_in(family: Family) -> bool:
    return type(family) in BUILT_IN.values()


def as_family(family: FamilyLike, others: tuple[str, ...] = ()) -> Family:
    """The family that a name, a class or an instance stands for. The caller also takes `others`."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if isinstance(family, Family):
        _check_definition(family)
        if claims_normalized(family):
            check_typical_sums(family)
        return family
    name = family.lower().replace("-", "_") if isinstance(family, str) else ""
    if (name := SHORT_NAMES.get(name, name)) in BUILT_IN:
        return BUILT_IN[name]()
    known = ", ".join([*others, *BUILT_IN, *SHORT_NAMES])
    raise InputError(f"family must be one of {known} or an inarjax.Family, not {family!r}")
