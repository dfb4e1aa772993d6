"""Write `reference.md` from the docstrings of the public names. With `--check`, only compare."""

import ast
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxepi as je

PAGE = Path(__file__).with_name("reference.md")
# Functions return these. Their constructors are not part of the interface.
RESULTS = {"Run", "Equilibrium", "Components", "FitResult", "Estimate", "Ensemble", "SobolIndices", "Study"}
RESULTS |= {"Forecast", "LogDensity", "Optima", "Posterior", "ProfileLikelihood"}
SECTIONS = {
    "models": "Models",
    "profiles": "Profiles",
    "solver": "Simulation",
    "analysis": "Analysis",
    "parameters": "Parameters",
    "data": "Data",
    "evidence": "Evidence",
    "inference": "Fits",
    "likelihood": "Fits",
    "estimation": "Fits",
    "uncertainty": "Uncertainty",
    "ensembles": "Ensembles",
    "study": "Studies",
    "report": "Reports",
    "plots": "Pictures",
    "errors": "Errors",
}


def signature(name: str, thing: Any) -> str:
    """The call without its annotations, whose text differs between versions of JAX."""

    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        return parameter.replace(annotation=inspect.Parameter.empty)

    given = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters.values()
    given = [each for each in given if not each.name.startswith("_")]
    shown = [plain(each) for each in given if each.name != "self"]
    return f"{name}{inspect.Signature(shown)}"


def markdown(docstring: str) -> str:
    """A docstring with its sections as lists, and its indented equations left as code."""
    lines, in_section = [], False
    for line in inspect.cleandoc(docstring).splitlines():
        if re.fullmatch(r"(Args|Attributes|Returns|Raises):", line):
            in_section = True
            lines += [f"{line.replace('Args', 'Arguments')}", ""]
        elif in_section and (entry := re.fullmatch(r" {4}([*\w, ]+): (.*)", line)):
            lines.append(f"- `{entry[1].replace(', ', '`, `')}`: {entry[2]}")
        elif in_section and line.startswith("    "):
            lines.append(f"  {line.strip()}")
        else:
            in_section = in_section and not line
            lines.append(line)
    return "\n".join(lines)


def functions(module: Any) -> Iterator[str]:
    for name in module.__all__:
        function = getattr(module, name)
        yield f"#### `{signature(name, function)}`\n\n{markdown(function.__doc__)}"


def members(cls: type) -> Iterator[str]:
    for name in sorted(set(dir(cls))):
        value = inspect.getattr_static(cls, name)
        ours = any(name in vars(base) and base.__module__.startswith("jaxepi") for base in cls.__mro__)
        shared = cls is not je.AbstractModel and hasattr(je.AbstractModel, name)
        # What an abstract class that is not exported defines is for the engine.
        hidden = [base for base in cls.__mro__ if base.__name__.startswith("Abstract")]
        internal = any(name in vars(base) for base in hidden if base not in (je.AbstractModel, cls))
        internal = internal or (value.__doc__ or "").startswith("Not public")
        if name.startswith("_") or not ours or shared or internal:
            continue
        if isinstance(value, property) or hasattr(value, "attrname"):
            yield f"#### `.{name}`\n\n{markdown(value.__doc__ or '')}"
        elif callable(method := getattr(cls, name)) and method.__doc__ and not inspect.isclass(method):
            yield f"#### `.{signature(name, inspect.unwrap(method))}`\n\n{markdown(method.__doc__)}"


def alias_docstring(module: str, name: str) -> str:
    """The string that follows an assignment, which Python does not keep."""
    body = ast.parse(
        Path(je.__file__).parent.joinpath(*module.split(".")).with_suffix(".py").read_text()
    ).body
    index = next(i for i, node in enumerate(body) if getattr(getattr(node, "target", None), "id", "") == name)
    return ast.literal_eval(body[index + 1].value)


def page() -> str:
    stub = ast.parse(Path(je.__file__).with_suffix(".pyi").read_text())
    homes = {
        alias.name: node.module or alias.name
        for node in stub.body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    parts = [
        "# Reference",
        "Every public name, from its docstring. `python docs/build_reference.py` writes this page.\n"
        "A class that is shown without a call is one that functions return; its constructor is internal.",
    ]
    sections = {
        title: sorted(n for n, home in homes.items() if SECTIONS.get(home.split(".")[0]) == title)
        for title in SECTIONS.values()
    }
    sections = {title: names for title, names in sections.items() if names}
    if missed := set(homes) - {name for names in sections.values() for name in names}:
        raise SystemExit(f"no section for {missed}")
    parts.append(
        "\n".join(
            f"- **{t}**: " + ", ".join(f"[{n}](#{n.lower()})" for n in names) for t, names in sections.items()
        )
    )
    for title, names in sections.items():
        parts.append(f"## {title}")
        for name in names:
            thing = getattr(je, name)
            parts.append(f"### {name}")
            if inspect.ismodule(thing):
                parts += [markdown(thing.__doc__ or ""), *functions(thing)]
                continue
            if not getattr(thing, "__module__", "").startswith("jaxepi"):
                parts.append(markdown(alias_docstring(homes[name], name)))
                continue
            if name not in RESULTS and not (inspect.isclass(thing) and issubclass(thing, Exception)):
                parts.append(f"`{signature(name, thing)}`")
            parts += [markdown(thing.__doc__), *(members(thing) if inspect.isclass(thing) else ())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        raise SystemExit("docs/reference.md is out of date; run python docs/build_reference.py")
