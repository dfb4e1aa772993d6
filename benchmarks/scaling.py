"""How the cost of a solve, a gradient and an ensemble grows with the horizon, the groups and the draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import outbreak
import pandas as pd
import timing
from peers.with_jaxepi import Jaxepi

import jaxepi as je

RESOLUTION = je.Resolution(5, {"E": 2, "R": 4}, 3)


def problem(groups: int, weeks: int, *, own_rates: bool) -> tuple[Callable, Any]:
    """The benchmark's epidemic in any number of groups, which may each have a recovery rate of their own."""
    rng = np.random.default_rng(0)
    recovery = rng.uniform(0.2, 0.3, groups) if own_rates else 0.25
    start, times = je.Initial(population=1e5, I=5.0), 7.0 * np.arange(weeks + 1)

    def loss(values: Any) -> Any:
        model = je.SEIR(values[0], je.Gamma(5, 4), recovery, je.Hump(*values[1]))
        run = je.simulate(model, start, times, resolution=RESOLUTION)
        return outbreak.loss(run.incidence("onset"), run.incidence("relapse")).sum()

    return loss, jax.device_put((rng.uniform(0, 1e-5, (groups, groups)) / groups, outbreak.THETA[16:]))


def compare(title: str, *sizes: tuple[Callable, Any]) -> None:
    for task, transform in (("solve", lambda fn: fn), ("gradient", jax.grad)):
        works = {
            index: partial(jax.jit(transform(loss)), values) for index, (loss, values) in enumerate(sizes)
        }
        jax.clear_caches()
        first = [timing.once(work) for work in works.values()]
        small, large = timing.in_turn(works).values()
        if not all(np.isfinite(leaf).all() for work in works.values() for leaf in jax.tree.leaves(work())):
            raise SystemExit(f"a solve failed in: {title}")
        print(
            f"{title:44}{task:10}{1e3 * small:8.2f} → {1e3 * large:8.2f} ms {large / small:5.1f}×"
            f"    compiling {first[0] - small:4.1f} → {first[1] - large:4.1f} s",
            flush=True,
        )


def first_fit(outbreaks: int) -> float:
    """The seconds by which the first fit of so many like outbreaks exceeds the second."""
    model = je.SEIR(je.Free(5e-6), je.Gamma(5, 4), 0.25, je.Hump(*map(je.Free, outbreak.THETA[16:])))
    rng, evidence = np.random.default_rng(0), []
    for seeded in range(5, 5 + outbreaks):
        start = je.Initial(population=1e5, I=seeded)
        onsets = je.simulate(model, start, outbreak.TIMES, resolution=RESOLUTION).incidence("onset")
        counts = pd.DataFrame(rng.poisson(np.maximum(onsets, 0)), outbreak.TIMES[:-1])
        evidence.append(je.Surveillance(start, je.Counts("onset", counts)))
    jax.clear_caches()
    first, second = (timing.once(lambda: je.fit(model, *evidence, resolution=RESOLUTION)) for _ in "ab")
    return first - second


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(timing.machine())
    compare("52 → 520 weeks", *(problem(4, weeks, own_rates=False) for weeks in (52, 520)))
    compare("20 → 200 groups", *(problem(groups, 52, own_rates=False) for groups in (20, 200)))
    compare(
        "20 → 200 groups, each with its own rates",
        *(problem(groups, 52, own_rates=True) for groups in (20, 200)),
    )
    print(
        "2 → 20 → 200 like outbreaks: compiling", " → ".join(f"{first_fit(n):.1f}" for n in (2, 20, 200)), "s"
    )
    solver = Jaxepi(RESOLUTION)
    small, large = timing.in_turn(
        {n: partial(solver.ensemble, outbreak.draws(n)) for n in (1000, 10_000)}, 5
    ).values()
    print(f"1,000 → 10,000 draws: {small:.2f} → {large:.2f} s {large / small:5.1f}×")


if __name__ == "__main__":
    main()
