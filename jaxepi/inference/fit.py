"""`fit`: from a model and evidence to estimates."""

import functools
import numbers
import os
from typing import TYPE_CHECKING

import numpy as np
import optax
from tqdm.auto import tqdm

from ..arrays import float_type
from ..calls import one_call, warn
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError, SolveError
from ..estimation.loop import Descent, Optimum, Settings, State, failed_start
from ..estimation.record import FitRecord
from ..estimation.resuming import fit_checkpoint, keep, resumed
from ..estimation.users_optimiser import check_optimiser
from ..evidence.cohort import Cohort
from ..evidence.surveillance import Surveillance
from ..likelihood.problem import checked_problem
from ..models.base import AbstractModel
from ..solver.prepare import check_settings
from ..solver.resolution import Resolution
from ..solver.simulate import checked_solver
from .result import FitResult

if TYPE_CHECKING:
    import diffrax

_SMOOTHER = 10  # times tighter: an adaptive solver's error is noise in the objective


@one_call
def fit(
    model: AbstractModel,
    *evidence: Surveillance | Cohort,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int | None = None,
    tolerance: float = 1e-4,
    resolution: Resolution | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> FitResult:
    """Estimate every `Free` in a model and its evidence.

    Without priors or roughness this is maximum likelihood. With priors it finds the mode of the posterior
    on the scale on which the intervals are symmetric: the logarithm, or between two bounds the logit.
    Bad input raises. A fit that fails or is in doubt warns, and its result has a status and advice.

    Args:
        evidence: one or more `Surveillance` and `Cohort`, whose log-likelihoods add up.
        optimizer: any optax optimiser, which works on that same scale. The default is Fisher scoring with
            a bounded step, or L-BFGS where one piece of evidence has more than 100 free numbers.
        max_iterations: by default 500 for Fisher scoring, and otherwise 5,000.
        tolerance: the solver's, as for `simulate`. It is checked at the optimum, and the fit is refined
            if it is not met.
        resolution: solve at this `Resolution` throughout, and check nothing.
        solver: a diffrax solver, as for `simulate`. Its error is checked with the rest.
        origin: the date of time 0; by default that of a run to continue, or else the first date of the
            data, even if a `start_time` is earlier.
        time_unit: as for `simulate`.
        progress: whether to show a progress bar; by default in a terminal or a notebook.
        checkpoint: a folder in which progress is kept. The same call, after one that was stopped at any
            moment, resumes from it to the same answer. Another problem's folder is refused.
    """
    check_settings(tolerance, resolution)
    if max_iterations is not None and not (
        isinstance(max_iterations, numbers.Integral) and max_iterations > 0
    ):
        raise InputError(f"max_iterations must be a positive whole number, got {max_iterations!r}")
    problem = checked_problem(
        model, evidence, origin, time_unit, checked_solver(solver, tolerance / _SMOOTHER)
    )
    if solver is not None and not problem.outbreaks:
        raise InputError("solver= is given, but a Cohort alone needs no solve; leave it out")
    if not problem.space.size:
        raise InputError("there is nothing to fit; put Free(value) in place of each number to estimate")
    if optimizer is not None:
        check_optimiser(optimizer, problem.space.initial)
    if float_type() == np.float32:
        _warn_of_float32()
    settings = Settings(float(tolerance), resolution, optimizer, max_iterations)
    optimum = _optimise(Descent(problem, settings), progress, checkpoint)
    result = FitResult(FitRecord(problem, settings, optimum))
    for message in result.warnings:
        warn(message)
    return result


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "JAX is set to float32, in which a fit stops sooner and its intervals are rougher; "
        'call jax.config.update("jax_enable_x64", True) before building the model'
    )


def _optimise(descent: Descent, progress: bool | None, checkpoint: str | os.PathLike[str] | None) -> Optimum:
    store = fit_checkpoint(checkpoint, descent)
    hidden = None if progress is None else not progress
    with tqdm(desc="Compiling", unit=" iterations", leave=False, disable=hidden) as bar:

        def after(state: State) -> None:
            keep(store, state)
            if np.isfinite(state.best.value):
                bar.set_description_str("Fitting", refresh=False)
                bar.set_postfix_str(f"objective {float(state.best.value):.3f}", refresh=False)
            bar.update(int(state.iterations) - bar.n)

        try:
            state = resumed(store, descent) or descent.begin()
        except SolveError as error:
            return failed_start(descent.problem, str(error))
        return descent.optimum(descent.run(state, after))
