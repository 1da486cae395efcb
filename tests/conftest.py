import os
from pathlib import Path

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
