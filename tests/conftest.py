import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public models and meshes, which is not part of the repository."""
    folder = os.environ.get("LOWRANK_LYAP_DATA")
    if not folder:
        pytest.skip("set LOWRANK_LYAP_DATA to the folder of public models and meshes")
    return Path(folder)
