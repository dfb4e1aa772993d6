import os
from importlib.metadata import version
from pathlib import Path

# Compiling is most of the tests' time, and these settings cut it to a third. They change no result.
FLAGS = ["--xla_backend_optimization_level=1"]
if version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*FLAGS, os.environ.get("XLA_FLAGS", "")]).strip()
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


def refuse_a_skip(report):
    """Where every test has what it needs, as in CI, `JAXEPI_TEST_NO_SKIPS=1` makes a skip a failure."""
    if os.environ.get("JAXEPI_TEST_NO_SKIPS") == "1" and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"no test may skip here. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return refuse_a_skip((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return refuse_a_skip((yield))


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data (`published/` and `exports/`), which the repository does not hold."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXEPI_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("needs the public data files, which are not ours to ship; set JAXEPI_TEST_DATA")
    return folder


@pytest.fixture(scope="module", autouse=True)
def bounded_memory():
    """Keeps the programs that tests compile for themselves within the process's memory maps."""
    yield
    from jaxepi import process

    if process.maps_in_use() > 0.4:
        jax.clear_caches()
