"""The shape of the package: its layers, what it exports, and what it loads."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import jaxepi as je

SOURCE = Path(je.__file__).parent
LAYERS = """
    __main__ cli study report inference ensembles uncertainty estimation likelihood serialise evidence
    analysis solver free models profiles data plots staging
""".split()  # noqa: SIM905


def imports(path):
    """The modules of the package that a file imports, anywhere in it."""
    tree, package = ast.parse(path.read_text()), path.relative_to(SOURCE).parts[:-1]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("jaxepi")):
            parts = tuple(node.module.split(".")) if node.module else ()
            base = package[: len(package) - node.level + 1] + parts if node.level else parts[1:]
            for alias in node.names:
                inner = SOURCE.joinpath(*base, alias.name)
                is_module = inner.is_dir() or inner.with_suffix(".py").exists()
                yield (*base, alias.name) if is_module else base or ("__init__",)


def depth(module):
    """The single files lie below every package, but for the interpreter, which `compiling.py` uses."""
    if module[0] == "interpreting":
        return len(LAYERS) + 1
    return LAYERS.index(module[0]) if len(module) > 1 or module[0] in LAYERS else len(LAYERS)


@pytest.fixture(scope="module")
def graph():
    return {
        path.relative_to(SOURCE).with_suffix("").parts: list(imports(path)) for path in SOURCE.rglob("*.py")
    }


def test_imports_point_down_the_layers(graph):
    pairs = [(module, other) for module, others in graph.items() for other in others]
    assert len(pairs) > 100
    assert [(a, b) for a, b in pairs if depth(b) < depth(a)] == []


def test_no_modules_import_each_other_in_a_circle(graph):
    """Imports inside functions and those for types count too."""
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_no_folder_holds_more_than_30_files():
    files = [path for root in (SOURCE, Path(__file__).parent) for path in root.rglob("*") if path.is_file()]
    counts = Counter(path.parent for path in files if path.parent.name != "__pycache__")
    assert {folder: count for folder, count in counts.items() if count > 30} == {}


def test_under_8_percent_of_annotated_arguments_are_any():
    nodes = [node for path in SOURCE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    aliases = [node for node in nodes if isinstance(node, ast.AnnAssign | ast.Assign) and node.value]
    untyped = {
        "Any",
        *(re.split("[: ]", ast.unparse(n))[0] for n in aliases if ast.unparse(n.value) == "Any"),
    }
    types = [ast.unparse(node.annotation) for node in nodes if isinstance(node, ast.arg) and node.annotation]
    assert len(types) > 1000 and sum(bool(untyped & set(t.split(" | "))) for t in types) < 0.08 * len(types)


def test_no_file_imports_anothers_name_with_an_underscore():
    nodes = [node for path in SOURCE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    names = [alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names]
    assert [name for name in names if name.startswith("_") and not name.endswith("__")] == []


@pytest.mark.parametrize("name", sorted(set(je.__all__) - {"Rate"}))
def test_every_public_name_and_method_has_a_docstring_of_its_own(name):
    thing = getattr(je, name)
    assert thing.__doc__ and not thing.__doc__.startswith(f"{name}(")
    if inspect.isclass(thing):
        members = {key: value for key, value in vars(thing).items() if not key.startswith("_")}
        methods = [
            key for key, value in members.items() if inspect.isroutine(value) or isinstance(value, property)
        ]
        inherited = {key for base in thing.__mro__[1:] for key in vars(base)}
        assert [
            key for key in methods if key not in inherited and not inspect.getdoc(getattr(thing, key))
        ] == []


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxepi as je
je.SEIR, je.simulate, je.r0, je.fit, je.ensemble
assert all(jax.config.values[name] == value for name, value in before.items())
print(*(name for name in ("matplotlib", "numpyro", "arviz", "diffrax") if name in sys.modules))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == ""


def test_the_reference_page_is_what_the_docstrings_say():
    script = Path(__file__).parents[1] / "docs" / "build_reference.py"
    result = subprocess.run([sys.executable, script, "--check"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
