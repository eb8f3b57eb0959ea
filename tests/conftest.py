import os
from pathlib import Path

import pytest

from jaxsddp.runtime import prepare_jax

# As the command line does, but with a cache of the checkout's own, which the tests' subprocesses share.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).resolve().parents[1] / ".jax_cache"))
# Otherwise the first process takes most of a GPU's memory, and leaves none to the other workers and subprocesses.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
prepare_jax()

import jax  # noqa: E402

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
