"""Sixteen ageing bands and two age axes over a hundred years, beside the chain of stages in diffrax."""

from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import timing

import jaxepi as je

BANDS = np.arange(16)
WIDTH = 5.0  # years
MORTALITY = np.where(BANDS < 15, 0.001 * np.exp(BANDS / 4), 0.1)
BIRTHS = np.where(BANDS == 0, 14_000.0, 0)
PEOPLE = np.full(16, 60_000.0)
MIXING = np.exp(-np.abs(BANDS - BANDS[:, None]) / 2) + 0.1
SEED = 100.0
TIMES = np.arange(101.0)
STAGES = 4  # of the latency, and of immunity


class Case(NamedTuple):
    """Mean times in years."""

    latency: float
    illness: float
    immunity: float
    r0: float  # roughly

    @property
    def transmission(self) -> np.ndarray:
        return self.r0 / self.illness * MIXING / MIXING.sum(1, keepdims=True) / PEOPLE


CASES = {"slow": Case(2.0, 1.0, 10.0, 3.0), "acute": Case(8 / 365, 7 / 365, 1.0, 1.5)}


class SEIRS(je.AbstractModel):
    transmission: jax.Array
    latency: je.Rate
    recovery: je.Rate
    immunity: je.Rate

    def flows(self) -> dict:
        return {
            "infection": je.Infection("S", "E", "I", self.transmission),
            "onset": je.Transition("E", "I", self.latency),
            "recovery": je.Transition("I", "R", self.recovery),
            "waning": je.Transition("R", "S", self.immunity),
            "birth": je.Birth("S", BIRTHS),
            "death": je.Death(tuple("SEIR"), MORTALITY),
            "ageing": je.Ageing(tuple("SEIR"), WIDTH),
        }


def ours(case: Case, transmission: jax.Array, **options: object) -> je.Run:
    waits = je.Gamma(case.latency, STAGES), 1 / case.illness, je.Gamma(case.immunity, STAGES)
    return je.simulate(SEIRS(transmission, *waits), je.Initial(S=PEOPLE, I=SEED), TIMES, **options)


def chain(case: Case, tolerance: float, transmission: jax.Array) -> jax.Array:
    """The yearly onsets. The rows are S, the stages of E, I, the stages of R, and the onsets so far."""
    onward = np.array(
        [0, *[STAGES / case.latency] * STAGES, 1 / case.illness, *[STAGES / case.immunity] * STAGES]
    )

    def field(t: jax.Array, y: jax.Array, args: None) -> jax.Array:
        people = y[:-1]
        leaving = (onward[:, None] * people).at[0].set(people[0] * (transmission @ people[STAGES + 1]))
        older = people / WIDTH * (BANDS < 15)
        change = jnp.roll(leaving, 1, 0) - leaving + jnp.roll(older, 1, 1) - older - MORTALITY * people
        return jnp.concatenate([change.at[0].add(BIRTHS), leaving[STAGES][None]])

    start = jnp.zeros((len(onward) + 1, 16)).at[0].set(PEOPLE).at[STAGES + 1].set(SEED)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        TIMES[0],
        TIMES[-1],
        None,
        start,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        max_steps=10**6,
    )
    return jnp.diff(solution.ys[:, -1], axis=0)


def compare(title: str, case: Case) -> None:
    transmission = jnp.asarray(case.transmission)
    exact = np.asarray(chain(case, 1e-11, transmission))

    def error(onsets: jax.Array) -> float:
        return float(np.max(np.abs(onsets - exact) / exact.max(0)))

    runs = []
    search = timing.once(lambda: runs.append(ours(case, transmission)))
    resolution = runs[0].resolution
    tolerance = next(t for t in 10.0 ** np.arange(-3, -11, -1) if error(chain(case, t, transmission)) <= 1e-4)
    solves = {
        "jaxepi": jax.jit(lambda beta: ours(case, beta, resolution=resolution).incidence("onset")),
        "diffrax": jax.jit(partial(chain, case, tolerance)),
    }
    seconds = timing.in_turn({name: partial(fn, transmission) for name, fn in solves.items()}, rounds=3)
    print(f"{title}: a first plain call takes {search:.0f} s, and finds {resolution}")
    for name, fn in solves.items():
        print(f"  {name:8} {1e3 * seconds[name]:8.1f} ms, error {error(fn(transmission)):.1e}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(timing.machine())
    for title, case in CASES.items():
        compare(title, case)
