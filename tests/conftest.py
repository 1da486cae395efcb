import gc
import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("INARJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_file():
    """Find a real data file by its path under INARJAX_DATA, or skip the test."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is absent: set INARJAX_DATA to the folder of real data")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def paper_series(data_file):
    return {
        "syphilis": pd.read_csv(data_file("syphilis.csv"))["Mid. Atlantic"].to_numpy(),
        "violence": pd.read_csv(data_file("violence.csv")).iloc[:, 1].to_numpy(),
    }


@pytest.fixture(autouse=True)
def _no_earlier_jobs():
    """Whether a job is compiled or checked depends on those before it, as a test must not."""
    from inarjax.optimize import effort
    from inarjax.runtime import checks

    effort._spent.clear()
    for memory in (checks._confirmed, checks._warned, checks._distrust):
        memory.clear()


@pytest.fixture
def compiled(monkeypatch):
    """Make the search run compiled, however small the job."""
    monkeypatch.setenv("INARJAX_COMPILE", "always")


@pytest.fixture
def optimised(monkeypatch):
    """Compile as for users."""
    import jax

    monkeypatch.setattr("inarjax.runtime.programs._programs", {})
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


def pytest_configure(config):
    # Most of the suite's time is compilation, which workers and later runs can share.
    import jax
    import jaxlib

    # Optimising is most of that, and is left on only where a test asks for `optimised`.
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    # Tracing would record pytest's deep stack for every operation.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers have a core each
    if jaxlib.__version__.startswith("0.10."):  # XLA aborts on a flag that it does not know
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_finish():
    # Traces make many objects and little garbage, and looking for it took a sixth of the time.
    gc.freeze()
    gc.set_threshold(200_000)


def pytest_make_parametrize_id(val):
    # Packed bytes hold the time of day, and every worker must come to the same names.
    return "bytes" if isinstance(val, bytes) else None
