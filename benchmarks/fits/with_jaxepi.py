"""`jaxepi.fit`, at the resolution given as JSON, or else at one that it finds and checks itself."""

import json
import sys
from typing import Any

import jax
import numpy as np

import jaxepi as je

from .problem import FIRST, FLOWS, GROUPS, KNOTS, PEOPLE, TRUTH, counts, report


def model(numbers: np.ndarray, kind: Any = np.asarray) -> je.SEIR:
    relapse = je.Spline(KNOTS, kind(numbers[16:]), ends="free")
    return je.SEIR(kind(numbers[:16].reshape(4, 4)), je.Gamma(5, 4), 0.25, relapse, groups=GROUPS)


def start(seeded: str) -> je.Initial:
    return je.Initial(PEOPLE, I={seeded: TRUTH["seeded"]})


def fit(resolution: je.Resolution | None = None) -> tuple[np.ndarray, float]:
    outbreaks = [
        je.Surveillance(start(seeded), *map(je.Counts, FLOWS, tables))
        for seeded, tables in zip(GROUPS, counts(), strict=True)
    ]
    result = je.fit(model(FIRST, je.Free), *outbreaks, resolution=resolution)
    if not result.converged:
        raise SystemExit(result.advice)
    return np.append(result.model.transmission, result.model.relapse.values), result.log_likelihood


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report(*fit(je.Resolution(*json.loads(sys.argv[1])) if sys.argv[1:] else None))
