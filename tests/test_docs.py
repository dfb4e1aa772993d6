"""The README and the docs: their code runs, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_STUDY = """
Path("block.toml").write_text({!r})
study = je.read_study("block.toml")
assert study.fit().converged if study.evidence else study.simulate().ok
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs_in_an_empty_folder(page, tmp_path):
    script = tmp_path / "page.py"
    studies = [RUN_STUDY.format(text) for text in blocks(page, "toml")]
    script.write_text("\n".join(blocks(page, "python") + studies), encoding="utf-8")
    settings = os.environ | {"JAXEPI_DATA": str(tmp_path)}  # so that no address is fetched
    result = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=settings, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "page",
    [*PAGES, *ROOT.glob("fitting/**/*.md"), *ROOT.glob("notebooks/*.md")],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_is_in_a_language_that_goes_unchecked(page):
    languages = set(re.findall(r"^```(\w+)", page.read_text(encoding="utf-8"), re.M))
    # `.ci/run` runs the README's shell commands.
    assert languages <= {"python", "toml", "text"} | ({"sh"} if page.name == "README.md" else set())
