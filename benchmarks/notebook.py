"""A session in a notebook: the CPU seconds and the compilations of each step, in a fresh process.

    python benchmarks/notebook.py [--against DIR] [--rounds 3]

No cache on disk is used. An edit keeps the structure of the model, so it should compile nothing. `--against`
names a folder that holds another version of the package `jaxepi`, which then takes turns with this one and
must give the same answers. The counts that are fitted are synthetic.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import timing

import jaxepi as je

TARGET = 1e-4
AGREEMENT = 5e-3  # of the largest number in an answer
POPULATION = [200_000, 800_000]
REPORTED = pd.Series(
    [3, 9, 21, 58, 139, 305, 520, 571, 377, 168, 66, 21, 8, 2],
    index=pd.date_range("2024-01-01", "2024-04-01", freq="7D"),
)


class Step(NamedTuple):
    seconds: float
    compilations: int
    answer: np.ndarray


def relapsing(latency: float = 4.0, forcing: Any = None) -> "je.SEIR":
    return je.SEIR(
        transmission=je.Contacts([[12, 6], [1.5, 9]], POPULATION, 0.04),
        progression=je.Gamma(latency, 4),
        recovery=0.25,
        relapse=je.Hump(0.002, 0.01, 60, 25),
        recruitment=[20, 80],
        mortality=1e-4,
        **({} if forcing is None else {"forcing": forcing}),
    )


def solved(model: "je.SEIR", days: int = 365, every: int = 7) -> "je.Run":
    run = je.simulate(model, je.Initial(population=POPULATION, I=10), np.arange(0, days, every))
    if not run.error <= TARGET:
        raise SystemExit(f"a solve has an error of {run.error:.1e}")
    return run


def locked_down(begins: int, ends: int) -> "je.Run":
    return solved(relapsing(forcing=je.Piecewise((begins, ends), [1, 0.5, 1])))


def fitted(weeks: int) -> "je.FitResult":
    model = je.SEIR(transmission=je.Free(5e-6), progression=je.Gamma(3, 4), recovery=0.25)
    start = je.Initial(population=1e5, I=je.Free(10.0))
    counts = je.Counts("onset", REPORTED.iloc[:weeks], reporting=je.Free(0.05, upper=1))
    result = je.fit(model, je.Surveillance(start, counts), progress=False)
    if not result.converged:
        raise SystemExit(f"the fit of {weeks} weeks did not converge")
    return result


def session() -> Iterator[tuple[str, Any]]:
    """Takes each step, and gives its name and some numbers of its answer."""
    yield "first simulate", solved(relapsing(latency=5.0))["I"]
    yield "edit a value", solved(relapsing())["I"]
    yield "edit the horizon", solved(relapsing(), days=500)["I"]
    yield "edit to daily outputs", solved(relapsing(), days=400, every=1)["I"]
    yield "add seasons", solved(relapsing(forcing=je.Seasonal(0.2, 365, 0)))["I"]
    yield "add a lockdown", locked_down(30, 60)["I"]
    yield "edit its dates", locked_down(33, 64)["I"]
    run = locked_down(35, 63)
    yield "edit them onto outputs", run["I"]
    yield "density by age", np.asarray(run.density("R", np.arange(100.0))).sum(-1)
    yield "R0", je.r0(relapsing())
    yield "growth rate", je.growth_rate(relapsing())
    yield "equilibrium", je.equilibrium(relapsing())["I"]
    yield "elasticities", je.elasticities(relapsing())
    yield "first fit", fitted(13).log_likelihood
    result = fitted(14)
    yield "edit: one more week of data", result.log_likelihood
    yield "R0 of the fit", result.r0()
    yield "multi-start", result.multi_start(8).best.log_likelihood
    yield "forecast", next(iter(result.forecast("2024-05-20").values()))["expected"]


def measured() -> dict[str, Step]:
    jax.config.update("jax_enable_x64", True)
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    began = time.process_time()
    steps = {"imports": Step(began, 0, np.ones(1))}
    for name, answer in session():
        numbers = np.asarray(answer, float)  # which waits for them
        ended = time.process_time()
        steps[name] = Step(ended - began, sum("backend_compile" in event for event in events), numbers)
        events.clear()
        began = ended
    return steps


def show(sessions: list[list[dict[str, Step]]]) -> None:
    """`sessions` holds each round of this version, and then of the other, if there is one."""

    def line(title: str, names: list[str]) -> None:
        seconds = [np.median([sum(each[name].seconds for name in names) for each in own]) for own in sessions]
        counts = [max(sum(each[name].compilations for name in names) for each in own) for own in sessions]
        cells = "".join(f"{each:10.2f} s{count:14}" for each, count in zip(seconds, counts, strict=True))
        print(f"{title:30}{cells}" + "".join(f"{other / seconds[0]:9.1f}×" for other in seconds[1:]))

    ours = sessions[0][0]
    print(
        f"{'':30}{'CPU':>12}{'compilations':>14}" + f"{'against':>12}{'compilations':>14}" * len(sessions[1:])
    )
    for name in ours:
        line(name, [name])
    line("the edits", [name for name in ours if name.startswith("edit")])
    line("in all", list(ours))
    for other, *_ in sessions[1:]:
        print("× is the other version's time over this one's.")
        for name, step in ours.items():
            if not np.abs(other[name].answer - step.answer).max() < AGREEMENT * np.abs(step.answer).max():
                raise SystemExit(f'the two versions disagree on "{name}"')


def main() -> None:
    if timing.serve(lambda _: measured()):
        return
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", type=Path, metavar="DIR")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.against and not (arguments.against / "jaxepi" / "__init__.py").is_file():
        parser.error(f"{arguments.against} holds no package jaxepi")
    print(timing.machine())
    versions = [None, arguments.against] if arguments.against else [None]
    sessions: list[list[dict[str, Step]]] = [[] for _ in versions]
    for _ in range(arguments.rounds):
        for own, folder in zip(sessions, versions, strict=True):
            own.append(timing.in_fresh_process(__file__, None, folder))
    show(sessions)


if __name__ == "__main__":
    main()
