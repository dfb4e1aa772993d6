"""Random models with kernels and without, which must agree; and XLA must not abort.

    python tests/staging/fuzz.py FIRST STOP

Each seed takes its turn with a solve, a gradient or a `vmap`, of a model with ages or without.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import random_ageless
import random_models
from random_builds import model_of, start_of

import jaxepi as je
from jaxepi.staging import emitting

TASKS = {"solve": lambda f: f, "gradient": jax.grad, "vmap": lambda f: lambda x: jax.vmap(f)(x * np.ones(3))}


def score_of(seed):
    """A function of a factor on a third of the model's numbers; `None` for a start that is solved for."""
    data = (random_models if seed % 2 else random_ageless).draw(seed)
    if data["start"]["kind"] != "Initial":
        return None
    model = model_of(data)
    arrays, rest = eqx.partition((model, start_of(data, model)), eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(arrays)
    chosen = np.random.default_rng(seed).random(len(leaves)) < 0.3
    times = np.array(data["times"]) if seed % 2 else 0.5 * np.arange(5)

    def score(factor):
        varied = [factor * leaf if pick else leaf for leaf, pick in zip(leaves, chosen, strict=True)]
        problem = eqx.combine(jax.tree.unflatten(structure, varied), rest)
        run = je.simulate(*problem, times, resolution=je.Resolution(2, 2, 1 + seed % 5, points=4))
        return sum(jnp.sum(run.incidence(flow) ** 2) for flow in list(run.flows)[:2])

    return score


def main(first, stop):
    wrong = 0
    for seed in range(first, stop):
        if (score := score_of(seed)) is None:
            continue
        name, task = list(TASKS.items())[seed % 3]
        found = []
        for emitting.KNOWN in (True, False):
            jax.clear_caches()
            found.append(np.asarray(jax.jit(task(score))(1.0)))
        agree = np.allclose(*found, rtol=1e-8, equal_nan=True)
        wrong += not agree
        print(f"{seed:4} {name:9}{'agree' if agree else 'DIFFER':7}", *found, flush=True)
    return wrong


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(*map(int, sys.argv[1:])))
