import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data (`published/` and `exports/`), which the repository does not hold."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXEPI_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("needs the public data files, which are not ours to ship; set JAXEPI_TEST_DATA")
    return folder
