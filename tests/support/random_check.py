"""jaxepi against the oracle on random models.

`python tests/support/random_check.py 0 100` prints a line for each of the seeds 0 to 99, and
`python tests/support/random_check.py 7` prints that model and the error of each of its series.
"""

import sys
import time
import warnings
from pprint import pprint
from typing import NamedTuple

import jax
import numpy as np
import oracle
from random_builds import model_of, start_of
from random_models import draw

import jaxepi as je

TOLERANCE = 1e-4  # jaxepi's default


class Comparison(NamedTuple):
    errors: dict  # the true error of each series
    stated: float  # `run.error`
    oracle_error: float
    warned: list
    seconds: float  # jaxepi's, with compiling

    @property
    def error(self):
        return float(np.max(list(self.errors.values())))


def simulated(data):
    model, times = model_of(data), np.array(data["times"])
    start, split = start_of(data, model), data.get("continued_from", 0)
    if split:
        # The second run cannot know the first one's error, so that is kept out of the way.
        start = je.simulate(model, start, times[: split + 1], tolerance=TOLERANCE / 10)
    return je.simulate(model, start, times[split:])


def compare(data):
    whole, split = oracle.solve(data), data.get("continued_from", 0)
    for finer in (2, 4):  # a source that runs dry does so off the mesh, which leaves an error of second order
        if whole.error >= TOLERANCE / 20:
            whole = oracle.solve(data, [finer * count for count in oracle.CELLS_PER_UNIT])
    people = {name: series[split:] for name, series in whole.people.items()}
    events = {name: series[split:] for name, series in whole.events.items()}
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = simulated(data)
    seconds = time.perf_counter() - began
    found = oracle.Solution(
        {name: np.asarray(run[name]) for name in people},
        {name: np.asarray(run.incidence(name)) for name in events},
    )
    errors = oracle.errors(found, oracle.Solution(people, events))
    return Comparison(errors, float(run.error), whole.error, [str(each.message) for each in caught], seconds)


def print_table(seeds):
    print("seed    error  run.error   oracle  seconds  worst series    warnings")
    passed = 0
    for seed in seeds:
        try:
            found = compare(draw(seed))
        except je.JaxepiError as error:
            print(f"{seed:4}  {type(error).__name__}: {error}", flush=True)
            continue
        passed += found.error <= 2 * TOLERANCE and not found.warned
        figures = f"{found.error:7.1e}  {found.stated:9.1e}  {found.oracle_error:7.1e}  {found.seconds:7.1f}"
        worst = max(found.errors, key=found.errors.get)
        print(f"{seed:4}  {figures}  {worst:14}  {' | '.join(found.warned) or 'none'}", flush=True)
    print(f"{passed} of {len(seeds)} are within twice the tolerance with no warning")


def print_one(seed):
    pprint(draw(seed), width=110, sort_dicts=False, compact=True)
    pprint(compare(draw(seed))._asdict(), sort_dicts=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    match [int(argument) for argument in sys.argv[1:]]:
        case [first, stop]:
            print_table(range(first, stop))
        case [seed]:
            print_one(seed)
        case _:
            sys.exit(__doc__)
