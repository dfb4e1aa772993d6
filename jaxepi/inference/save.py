"""Saved results. The format is described in the manual, and a test keeps a file of each version."""

import importlib.metadata
import os
import platform
from collections.abc import Sequence
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .. import __version__
from ..archive import write_archive
from ..arrays import float_type
from ..errors import InputError
from ..estimation.record import FitRecord
from ..fingerprint import fingerprint
from ..likelihood.cohort_term import Hazards
from ..likelihood.observation_term import Prediction
from ..likelihood.surveillance_term import SurveillanceTerm
from ..likelihood.term import AbstractTerm
from ..serialise.encode import Encoder
from ..solver.external.choice import ExternalSolver

FORMAT = 1
CONTENT = "jaxepi fit"


def versions() -> dict[str, str]:
    """Of jaxepi, Python, and the libraries on which its numbers depend."""
    libraries = ("jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "numpyro")
    found = {name: importlib.metadata.version(name) for name in libraries}
    return {"jaxepi": __version__, "python": platform.python_version()} | found


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not Path(path).name or "\0" in str(path):
        raise InputError(f"path must name a file, got {path!r:.200}")
    return Path(path).expanduser()


def save(fit: FitRecord, path: object, overwrite: bool) -> Path:
    path = as_path(path)
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; give another path, or overwrite=True to replace it")
    write_archive(path, _content(fit))
    return path


def _content(fit: FitRecord) -> dict[str, object]:
    problem = fit.problem
    settings = fit.settings
    optimum = fit.optimum
    discretisation = optimum.discretisation
    encode = Encoder()
    content = {
        "content": CONTENT,
        "format": FORMAT,
        "versions": versions(),
        "precision": str(float_type()),
        "seed": encode(fit.seed),
        "status": optimum.status,
        "reason": optimum.reason,
        "log_likelihood": optimum.log_likelihood,
        "iterations": optimum.iterations,
        "parameters": {
            "names": problem.space.names,
            "estimates": np.asarray(problem.space.constrain(optimum.position), float).tolist(),
            "start": problem.space.initial,
            "position": optimum.position,
            "gradient": optimum.gradient,
            "curvature": optimum.hessian,
            "information": optimum.information,
            "real_limits": optimum.real_limits,
            "scatters": [each._asdict() for each in optimum.scatters],
        },
        "settings": {
            "tolerance": settings.tolerance,
            "resolution": encode(settings.resolution),
            "optimizer": "default" if settings.optimizer is None else "own",
            "max_iterations": encode(settings.max_iterations),
            "origin": encode(problem.clock.origin),
            "time_unit": encode(problem.time_unit),
        },
        "model": encode(problem.model),
        "evidence": encode(list(problem.evidence)),
        "expected": list(map(_expected, problem.terms, optimum.predictions)),
        "solved": discretisation
        and {
            "resolutions": encode(list(discretisation.resolutions)),
            "error": optimum.error,
            "roughness": discretisation.roughness,
            "steps_position": discretisation.planned,
            "grids_position": discretisation.anchor,
        },
    }
    if problem.external is not None:
        content["solver"] = _solver(problem.external)
    content["own"] = {name: fingerprint(code).digest for name, code in encode.own.items()}
    return content


def _solver(external: ExternalSolver) -> dict[str, object]:
    """Its name; or none if that does not build it again, and a loaded fit then solves by our own method."""
    from ..solver.external.stepping import solver_named

    name = type(external.solver).__name__
    same = eqx.tree_equal(solver_named(name), external.solver)
    return {"name": name if same else None, "tolerance": float(external.tolerance)}


def _expected(term: AbstractTerm, prediction: Hazards | Sequence[Prediction]) -> dict[str, object]:
    if isinstance(prediction, Hazards):
        return {"cohort": {"log_hazard": prediction.log_rate, "cumulative_rise": prediction.rise}}
    assert isinstance(term, SurveillanceTerm)
    pairs = zip(term.observations, prediction, strict=True)
    return {"observations": [_linked(own.noise.link.key, each) for own, each in pairs]}


def _linked(key: str, prediction: Prediction) -> dict[str, Array | None]:
    """The format always has the key `log_k`, also for a noise without that parameter."""
    noise = {f"log_{name}": values for name, values in prediction.log_noise.items()}
    return {key: prediction.linked, "log_k": None} | noise
