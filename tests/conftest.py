import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and sample files."""
    folder = Path(os.environ.get("JAXSDDP_DATA", Path(__file__).resolve().parents[2] / "shared"))
    if not (folder / "data" / "brazil").is_dir():
        pytest.skip(f"no public data in {folder}: set JAXSDDP_DATA")
    return folder


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
