"""What the search behind a plain `simulate` costs, in CPU seconds with tracing and compiling.

`python benchmarks/searching.py` measures small edits of one model, the diffusive reference cases, and the 100
random models that the oracle checks. Give `edits`, `diffusive` or `random` for one of them, and any
seeds after `random`.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxepi as je

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import cases
from random_builds import model_of, start_of
from random_models import draw

PEOPLE = [3e5, 7e5]
WEEKS = np.arange(0, 365, 7)
compilations = []


def note(event: str, seconds: float, **details: object) -> None:
    if "backend_compile" in event:
        compilations.append(seconds)


def measured(name: str, model: je.AbstractModel, start: object, times: np.ndarray) -> float:
    began, before = time.process_time(), len(compilations)
    run = je.simulate(model, start, times)
    seconds = time.process_time() - began
    print(
        f"{name:22}{seconds:7.2f} s{len(compilations) - before:4} compilations  {run.resolution}", flush=True
    )
    return seconds


def edits() -> None:
    def edit(name: str, times: np.ndarray = WEEKS, latency: float = 4.0, **options: je.Rate) -> None:
        contacts, relapse = je.Contacts([[11, 7], [3, 8]], PEOPLE, 0.04), je.Hump(0.002, 0.01, 70, 20)
        model = je.SEIR(contacts, je.Gamma(latency, 3), 0.25, relapse, **options)
        measured(name, model, je.Initial(PEOPLE, I=10), times)

    edit("first")
    edit("a value", latency=5.0)
    edit("ten years", np.arange(0, 3650, 7))
    edit("uneven times", np.cumsum(np.random.default_rng(0).uniform(1, 9, 60)))
    edit("with seasons", forcing=je.Seasonal(0.2, 365, 0))
    edit("with a lockdown", forcing=je.Piecewise([30, 60], [1, 0.5, 1]))
    edit("its dates", forcing=je.Piecewise([35, 64], [1, 0.5, 1]))


def diffusive() -> None:
    for name in cases.NAMES:
        if name.startswith("diffusive"):
            jax.clear_caches()
            measured(name, *cases.build(name))


def random(*seeds: str) -> None:
    """Of a model that continues a run, the second call is measured."""
    seconds = {}
    for seed in map(int, seeds or range(100)):
        data = draw(seed)
        model, times, split = model_of(data), np.array(data["times"]), data.get("continued_from", 0)
        start = start_of(data, model)
        if split:
            start = je.simulate(model, start, times[: split + 1])
        seconds[seed] = measured(f"seed {seed}", model, start, times[split:])
    median, worst = np.median(list(seconds.values())), max(seconds, key=seconds.get)
    print(f"Median {median:.1f} s; the slowest, seed {worst}, takes {seconds[worst] / median:.1f} times that")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.monitoring.register_event_duration_secs_listener(note)
    parts = {"edits": edits, "diffusive": diffusive, "random": random}
    if len(sys.argv) > 1 and sys.argv[1] not in parts:
        sys.exit(__doc__)
    for name in sys.argv[1:2] or parts:
        parts[name](*sys.argv[2:])
