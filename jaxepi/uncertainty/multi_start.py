"""Fitting from many starts at once, and telling the optima apart.

Each start is a loop of Fisher scoring at the first fit's resolution. It calls the fit's own program, unless
there is enough work to repay compiling the whole loop. An optimum that could rival the best is then handed to
the ordinary fit, which places its grids and checks its tolerance.
"""

import dataclasses
import numbers
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..arrays import Numbers
from ..calls import one_call, warn
from ..errors import InputError
from ..estimation.fisher_scoring import Minimum, minimise
from ..estimation.loop import Descent
from ..estimation.record import FitRecord
from ..estimation.stopping import StoppingRule, rounding
from ..estimation.wald import Wald, quantile
from ..free.priors import seed_of, uniforms, whole
from ..likelihood.objective import Evaluation, Evaluator, Likelihood
from ..likelihood.precision import in_full_precision
from ..parallel import cores, map_chunks
from ..text import listed
from .accuracy import progress_bar

MAX_STARTS = 100_000
_USUAL_SPREAD = 4.0
_RULE = StoppingRule(gain=1e-4, stalled_gain=1e-2, progress=1e-3, patience=24, max_iterations=300)
_MOST_FROM_HOST = 128  # starts, past which Python's share of the iterations costs more than compiling them
_ACCELERATOR_BATCH = 16  # starts; on a CPU a batch would only make each wait for its slowest one
_SAME = 0.05  # of log-likelihood, within which two optima may be one
_RIVAL = 10.0  # of log-likelihood, within which an optimum is fitted properly at once


class LocalOptimum(NamedTuple):
    position: np.ndarray
    value: float  # of the objective
    log_likelihood: float
    standard_errors: np.ndarray
    starts: int  # that led to it
    fit: FitRecord | None = None  # the ordinary fit there, if it has been made


class Search(NamedTuple):
    first: FitRecord
    found: list[LocalOptimum]  # best first
    unfinished: int
    warnings: list[str]


@in_full_precision
def _descend(start: Array, likelihood: Likelihood, optimum: Array) -> Minimum:
    return minimise(likelihood.evaluate, start, likelihood.space.bounds, _RULE, fallback=optimum)


def _optimum_at(
    evaluate: Evaluator, position: np.ndarray, starts: int, fit: FitRecord | None = None
) -> LocalOptimum:
    """`evaluate` is of the first fit."""
    likelihood = evaluate.likelihood
    if fit is not None and fit.likelihood is not likelihood:  # objectives compare only at one roughness
        evaluate = Evaluator(dataclasses.replace(fit.likelihood, roughness=likelihood.roughness))
    here = evaluate(position)
    wald = Wald(here.hessian, here.gradient, likelihood.space, position)
    return LocalOptimum(
        position=position,
        value=float(here.value),
        log_likelihood=float(here.log_likelihood),
        standard_errors=np.where(wald.at_bound == 0, wald.errors, np.inf),
        starts=starts,
        fit=fit,
    )


def _margin(value: float) -> float:
    """The least difference from this objective that counts."""
    return max(_SAME, 2 * rounding(value))


def _coincide(one: LocalOptimum, other: LocalOptimum) -> bool:
    """Whether two optima are as good as each other, and within their errors of each other."""
    near = np.abs(one.position - other.position) <= np.maximum(one.standard_errors, other.standard_errors)
    return abs(one.value - other.value) < _margin(one.value) and bool(near.all())


def _merged(candidates: list[LocalOptimum]) -> list[LocalOptimum]:
    """Best first. Those that coincide become the first of them."""
    found: list[LocalOptimum] = []
    for each in candidates:
        for index, other in enumerate(found):
            if _coincide(each, other):
                found[index] = other._replace(starts=other.starts + each.starts)
                break
        else:
            found.append(each)
    return sorted(found, key=lambda each: each.value)


def polished(first: FitRecord, position: np.ndarray, seed: list[int] | None = None) -> FitRecord:
    """The ordinary fit from `position`."""
    descent = Descent(first.problem, first.settings)
    state = descent.run(descent.begin_at(first.discretisation, position))
    return FitRecord(first.problem, first.settings, descent.optimum(state), seed)


def _is_boxed(first: FitRecord) -> np.ndarray:
    bounds = first.problem.space.bounds
    return np.isfinite(bounds.lower) & np.isfinite(bounds.upper)


def _cure_for_unfinished(first: FitRecord, box: bool) -> str:
    boxed = _is_boxed(first)
    cures = ["narrow the bounds"] if box else []
    if not (box and boxed.all()):
        cures.append("lower spread")
    if not boxed.all():
        cures.append(f"give two bounds to {listed(np.array(first.problem.space.names)[~boxed].tolist())}")
    return ", or ".join(cures)


def _warnings(
    own: LocalOptimum, found: list[LocalOptimum], unfinished: int, starts: int, cure: str
) -> list[str]:
    warnings = []
    best = found[0]
    if own.value > best.value + _margin(best.value):
        warnings.append(
            f"The first fit is not the best: another {'optimum' if best.starts else 'point'} is better by "
            f"{own.value - best.value:,.2f}. Use .best."
        )
    rivals = sum(each.value < best.value + quantile(0.95) ** 2 / 2 for each in found[1:])
    if rivals:
        warnings.append(
            f"{rivals + 1} distinct optima fit about equally well, and the intervals of each leave out the "
            "others."
        )
    if best.starts == 1 < starts:
        warnings.append(f"Only 1 of {starts} starts led to the best optimum, so more may find a better one.")
    if unfinished > starts / 2:
        warnings.append(f"{unfinished} of {starts} starts reached no optimum; {cure}.")
    return warnings


def starting_positions(
    first: FitRecord, starts: int, spread: object, box: object, key: int | Array
) -> np.ndarray:
    """The first is where the fit itself ended."""
    if starts > MAX_STARTS:
        raise InputError(f"starts is {starts:,}, and the limit is {MAX_STARTS:,}")
    if not isinstance(spread, numbers.Real) or not 1 < float(spread) < np.inf:
        raise InputError(f"spread is a factor above 1, such as 4, got {spread!r}")
    if box not in (True, False):
        raise InputError(f"box must be True or False, got {box!r:.100}")
    space = first.problem.space
    boxed = _is_boxed(first) & bool(box)
    if box and not boxed.any():
        raise InputError("box=True draws between two bounds, and no Free has both; give lower= and upper=")
    if boxed.all() and spread != _USUAL_SPREAD:
        raise InputError("with box=True every value is drawn between its bounds, so leave spread= out")
    shares = uniforms(starts, space.size, seed_of(key), "sobol")
    positions = space.inner + np.log(float(spread)) * (2 * shares - 1)
    low, high = np.where(boxed, [space.bounds.lower, space.bounds.upper], [[1], [2]])
    with np.errstate(all="ignore"):
        anywhere = np.where(low > 0, low * (high / low) ** shares, low + (high - low) * shares)
    positions = np.where(boxed, space.unconstrain(anywhere), positions)
    return np.vstack([first.optimum.position, positions[:-1]])


def _compiled_descents(evaluate: Evaluator, positions: np.ndarray, optimum: np.ndarray) -> Iterator[Minimum]:
    batch = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
    for chunk in map_chunks(_descend, positions, evaluate.likelihood, optimum, batch=batch, chunk=batch):
        yield from (Minimum(*row) for row in zip(*chunk, strict=True))


def _host_descents(evaluate: Evaluator, positions: np.ndarray, optimum: np.ndarray) -> Iterator[Minimum]:
    """On threads, whose evaluations run side by side."""
    precise = bool(jax.config.read("jax_enable_x64"))  # as a context, it does not reach other threads
    stopped = False

    def objective(position: Numbers) -> Evaluation:
        if stopped:
            raise CancelledError
        return evaluate(position)

    def descend(start: np.ndarray) -> Minimum:
        try:
            with jax.enable_x64(precise), np.errstate(all="ignore"):
                return minimise(objective, start, evaluate.likelihood.space.bounds, _RULE, fallback=optimum)
        except np.linalg.LinAlgError:  # a Fisher matrix that overflowed
            return Minimum(start, np.asarray(np.inf), np.asarray(False))

    with ThreadPoolExecutor(cores(), "jaxepi") as pool:
        try:
            yield from pool.map(descend, positions)
        finally:
            stopped = True


def _descend_from_each(
    evaluate: Evaluator, positions: np.ndarray, optimum: np.ndarray, progress: bool | None
) -> list[Minimum]:
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    descents = _host_descents if one_cpu and len(positions) <= _MOST_FROM_HOST else _compiled_descents
    ends = []
    with progress_bar("Fitting from each start", len(positions), " starts", progress) as bar:
        for end in descents(evaluate, positions, optimum):
            ends.append(end)
            bar.update()
    return ends


def _distinct_optima(
    first: FitRecord, evaluate: Evaluator, own: LocalOptimum, ends: list[Minimum], seed: list[int]
) -> list[LocalOptimum]:
    """Each is one that a start reached. All that could rival the best have been fitted properly."""
    ends = sorted(ends, key=lambda end: float(end.value))
    # A start that had not finished, but was ahead of all that had, is given the chance to.
    going_on = [end for end in ends if end.converged or (end is ends[0] and end.value < own.value)]
    found = [own] if first.converged else []
    found = _merged(
        found + [_optimum_at(evaluate, np.asarray(end.position, float), starts=1) for end in going_on]
    )
    nearest = own._replace(starts=0)
    while rough := [each for each in found if each.fit is None and each.value < found[0].value + _RIVAL]:
        found = [each for each in found if each is not rough[0]]
        fit = polished(first, rough[0].position, seed)
        if fit.optimum.discretisation is not None:
            reached = _optimum_at(evaluate, fit.optimum.position, rough[0].starts, fit)
            if fit.converged:
                found.append(reached)
            elif reached.value < nearest.value:
                nearest = reached._replace(starts=0)
        found = _merged(sorted(found, key=lambda each: (each.fit is not first, each.fit is None, each.value)))
    return found or [nearest]


@one_call
def multi_start(
    first: FitRecord, starts: int, spread: float, box: bool, key: int | Array, progress: bool | None
) -> Search:
    starts = whole(starts, "starts")
    positions = starting_positions(first, starts, spread, box, key)[int(first.converged) :]
    evaluate = Evaluator(first.likelihood)
    own = _optimum_at(evaluate, first.optimum.position, starts=1, fit=first)  # compiles, before any thread
    ends = _descend_from_each(evaluate, positions, own.position, progress) if len(positions) else []
    found = _distinct_optima(first, evaluate, own, ends, seed_of(key))
    unfinished = starts - sum(each.starts for each in found)
    warnings = _warnings(own, found, unfinished, starts, _cure_for_unfinished(first, box))
    for message in warnings:
        warn(message)
    return Search(first, found, unfinished, warnings)
