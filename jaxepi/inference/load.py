"""`load`: a saved result, of any format that jaxepi has ever written."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .. import __version__
from ..archive import MALFORMED, damaged, read_archive
from ..errors import InputError
from ..estimation.loop import Optimum, Settings
from ..estimation.record import FitRecord
from ..estimation.small_samples import Scatter
from ..evidence.noise.links import KEYS
from ..fingerprint import fingerprint
from ..likelihood.cohort_term import Hazards
from ..likelihood.observation_term import Prediction
from ..likelihood.problem import Discretisation, FitProblem
from ..serialise.decode import Decoder
from ..serialise.encode import name_of, numbered
from ..solver.external.choice import ExternalSolver
from .result import FitResult
from .save import CONTENT, FORMAT, as_path

_KIND = "saved jaxepi result"
# Loose enough for a result that was saved in one precision and is loaded in the other.
_SAME_ESTIMATE = 1e-4
_SAME_START = 1e-5


def _prediction(expected: dict[str, Any]) -> Hazards | tuple[Prediction, ...]:
    if "cohort" in expected:
        return Hazards(log_rate=expected["cohort"]["log_hazard"], rise=expected["cohort"]["cumulative_rise"])
    predictions = []
    for each in expected["observations"]:
        rest = {key: values for key, values in each.items() if values is not None}
        (linked,) = (rest.pop(key) for key in KEYS if key in rest)
        predictions.append(Prediction(linked, {key.removeprefix("log_"): logs for key, logs in rest.items()}))
    return tuple(predictions)


def load(
    path: str | os.PathLike[str], *own: Callable[..., object] | Mapping[str, Callable[..., object]]
) -> FitResult:
    """Read what `FitResult.save` wrote. No code in the file is run, and nothing is fitted again.

    Args:
        own: your own model classes and functions that the fit used, which a file cannot hold:
            `load(path, SIRS, waning)`. They are matched by name, and lambdas by order. A mapping
            `{saved name: class or function}` hands in one that has been renamed. The error for a
            missing one lists the names.
    """
    path = as_path(path)
    content = read_archive(path, _KIND)
    try:
        if content.get("content") != CONTENT:
            raise ValueError("it holds something else")
        if content["format"] != FORMAT:
            raise InputError(
                f"it has format {content['format']}, from jaxepi {content['versions']['jaxepi']}, and this "
                f"jaxepi {__version__} reads up to format {FORMAT}; upgrade it"
            )
        code = _handed_in(own, list(content["own"]))
        fit = _rebuilt(content, Decoder(code))
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    except MALFORMED as error:
        raise damaged(path, _KIND, error) from error
    changed = [name for name, digest in content["own"].items() if fingerprint(code[name]).digest != digest]
    if changed:  # code that reads differently may still compute the same
        fault = f"{', '.join(changed)} is not what {path} was fitted with"
        fit.check_likelihood(fault, "Hand in the earlier code")
    return FitResult(fit)


def _handed_in(own: Iterable[object], needed: list[str]) -> dict[str, Any]:
    code: dict[str, Any] = {}
    for each in own:
        if isinstance(each, Mapping):
            code |= each
        elif isinstance(each, list | tuple):
            code |= _handed_in(each, [])
        else:
            code[numbered(name_of(each), code)] = each
    missing = [name for name in needed if name not in code]
    if missing:
        raise InputError(
            f"the fit used your own {', '.join(missing)}, which a file cannot hold; hand "
            f'{"it" if len(missing) == 1 else "them"} in after the path, or as {{"{missing[0]}": ...}}'
        )
    return code


def _rebuilt(content: dict[str, Any], decode: Decoder) -> FitRecord:
    given = content["settings"]
    saved = content["parameters"]
    origin = None if given["origin"] is None else given["origin"][()]
    unit: Any = decode(given["time_unit"])
    if getattr(unit, "shape", None) == ():
        unit = unit[()]
    external = _external(content.get("solver"))
    problem = FitProblem(decode(content["model"]), decode(content["evidence"]), origin, unit, external)
    order = _order(problem, saved["names"], saved["start"])
    optimum = _optimum(content, order, decode)
    settings = Settings(
        tolerance=float(given["tolerance"]),
        resolution=decode(given["resolution"]),
        max_iterations=None if given["max_iterations"] is None else int(given["max_iterations"]),
    )
    fit = FitRecord(problem, settings, optimum, decode(content["seed"]))
    estimates = np.asarray(saved["estimates"])[order]
    if not np.allclose(fit.values, estimates, rtol=_SAME_ESTIMATE, atol=0, equal_nan=True):
        raise ValueError("its estimates do not agree with its parameters")
    return fit


def _external(saved: dict[str, Any] | None) -> ExternalSolver | None:
    if saved is None or saved["name"] is None:
        return None
    from ..solver.external.stepping import external_solver, solver_named

    return external_solver(solver_named(saved["name"]), float(saved["tolerance"]))


def _optimum(content: dict[str, Any], order: np.ndarray, decode: Decoder) -> Optimum:
    saved = content["parameters"]
    solved = content["solved"]
    limits = saved.get("real_limits")
    square = np.ix_(order, order)
    discretisation = solved and Discretisation(
        resolutions=tuple(decode(solved["resolutions"])),
        planned=solved["steps_position"][order],
        anchor=solved["grids_position"][order],
        roughness=solved["roughness"],
    )
    return Optimum(
        discretisation=discretisation,
        position=saved["position"][order],
        log_likelihood=float(content["log_likelihood"]),
        gradient=saved["gradient"][order],
        hessian=saved["curvature"][square],
        information=saved["information"][square],
        predictions=[_prediction(each) for each in content["expected"]],
        status=str(content["status"]),
        reason=str(content["reason"]),
        iterations=int(content["iterations"]),
        error=float(solved["error"]) if solved else np.nan,
        real_limits=None if limits is None else limits[:, order],
        scatters=tuple(
            Scatter(
                order.tolist().index(each["entry"]),
                each["power"],
                each["values"],
                each["information"][square],
            )
            for each in saved.get("scatters", [])
        ),
    )


def _order(problem: FitProblem, names: list[str], start: np.ndarray) -> np.ndarray:
    """Where each parameter stands in the file: by name, or where names differ, by its starting value."""
    space = problem.space
    if sorted(names) == sorted(space.names):
        places = {name: index for index, name in enumerate(names)}
        return np.array([places[name] for name in space.names])
    if start.shape == space.initial.shape and np.allclose(
        start, space.initial, rtol=_SAME_START, atol=_SAME_START
    ):
        return np.arange(space.size)
    differing = sorted(set(names) ^ set(space.names))
    raise InputError(f"its parameters are not those of its model as handed in: {', '.join(differing[:5])}")
