"""The checks that other tests and CI rely on can fail."""

import os
import runpy
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import outbreaks
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("lower", "upper", "held"),
    [
        (1.5, 2.5, True),
        (2.1, 2.5, False),
        (1.5, 1.9, False),
        (0, np.inf, False),
        (1.5, np.inf, False),
        (0, 2.5, False),
        (1e-3, 1e3, False),
        (np.nan, np.nan, False),
    ],
)
def test_only_an_informative_interval_holds_the_truth(lower, upper, held):
    table = pd.DataFrame({"lower": lower, "upper": upper}, ["rate"])
    result = types.SimpleNamespace(converged=True, summary=lambda level: table)
    assert outbreaks.holds(result, {"rate": 2.0}) is held
    calibration = runpy.run_path(str(ROOT / "benchmarks" / "calibration.py"))
    assert calibration["holds"](table, 2.0).tolist() == [held]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "status", "outcome"), [("", 0, "3 skipped"), ("1", 1, "1 failed, 2 errors")]
)
def test_a_skip_fails_where_none_is_allowed(tmp_path, setting, status, outcome):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_module.py").write_text("import pytest\npytest.importorskip('not_installed')\n")
    (tmp_path / "test_each.py").write_text(
        "import pytest\ndef test_data(public_data): pass\n"
        "def test_extra(): pytest.importorskip('not_installed')"
    )
    settings = {"JAXEPI_TEST_NO_SKIPS": setting, "JAXEPI_TEST_DATA": str(tmp_path / "absent")}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-ra", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == status and outcome in done.stdout.splitlines()[-1], done.stdout
    assert "needs the public data files" in done.stdout
