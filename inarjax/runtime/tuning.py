"""XLA's options for the package's programs on a processor. They override those of XLA_FLAGS."""

from __future__ import annotations

import secrets
from functools import cache
from typing import Any

import jax

from inarjax.numerics import fusion
from inarjax.runtime.checks import warn_once

# This changes a result. Fast math reorders sums, which are written so as not to cancel.
_EXACT: dict[str, Any] = {"xla_cpu_enable_fast_math": False}

# These change only speed.
_TUNED: dict[str, Any] = {
    # The package runs a thread on each core itself, so a program keeps to one.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,  # eight doubles at a time, where the processor can
}
_LEVEL = {"xla_backend_optimization_level": 2}  # 3 unrolls 64 lanes in place of vectorising them
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # which compile sooner, up to JAX 0.10
_UNKNOWN = "this JAX does not know an option that inarjax compiles with, so fits may be slower"


def cpu_options() -> dict[str, Any]:
    options = _EXACT | _TUNED
    if not jax.config.read("jax_disable_most_optimizations"):
        options |= _LEVEL
    if fusion.JAXLIB < (0, 11):
        options |= _OLDER_EMITTERS
    return _known(tuple(options.items()))


@cache
def _known(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those that this XLA accepts. It names the one that it refuses."""

    def nothing() -> None:
        pass

    nothing.__name__ += f"_{secrets.token_hex(8)}"  # so that the cache on disk does not keep it
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        empty = jax.jit(nothing).lower()
    known = dict(options)
    while known:
        try:
            empty.compile(known)
            break
        except Exception as error:
            refused = [name for name in known if name in str(error)] or list(known)
            known = {name: value for name, value in known.items() if name not in refused}
            warn_once(_UNKNOWN, error)
    return known
