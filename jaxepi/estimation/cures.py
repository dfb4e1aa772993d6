"""What to try against a flaw in the residuals. Nothing is suggested that the problem already has."""

import jax
import numpy as np

from ..evidence.noise.binomial import Binomial
from ..evidence.noise.gaussian import Gaussian
from ..evidence.noise.poisson import Poisson
from ..evidence.observations import AbstractObservation, Counts, Observed, Prevalence
from ..free.space import entries_of
from ..likelihood.problem import FitProblem, MatchedObservation
from ..parameters import has_parameters
from ..profiles.rates import OverTime
from ..text import listed


def _either(options: list[str]) -> str:
    text = ", or ".join(options)
    return f"{text[0].upper()}{text[1:]}."


def _looks_like_totals(observation: AbstractObservation) -> bool:
    if isinstance(observation, Counts):
        return observation.cumulative
    if not isinstance(observation, Prevalence) or observation.per is not None:
        return False
    columns = [column[~np.isnan(column)] for column in observation.table.lower.T]
    return all(np.all(np.diff(column) >= 0) for column in columns)


def _has_constant_transmission(problem: FitProblem, index: int) -> bool:
    space = problem.space
    network = problem.surveillance_term(index).prepared(space.constrain(space.initial)).network
    nodes = jax.tree.leaves((network.infections(), network.forcing), lambda node: isinstance(node, OverTime))
    return bool(network.infections()) and not any(isinstance(node, OverTime) for node in nodes)


def cure_for_misfit(problem: FitProblem, observed: MatchedObservation | None) -> str:
    """`observed` is `None` for a cohort."""
    if observed is None:
        return "Give the rate more freedom, by age or by group."
    observation = observed.observation
    model = problem.surveillance_term(observed.evidence_index).model
    options = []
    if _looks_like_totals(observation):
        options.append(
            "fit the increases of these running totals, as Counts in intervals, since each total "
            "carries the errors of those before"
        )
    if entries_of(model.forcing).size:
        options.append("give the forcing more freedom")
    elif _has_constant_transmission(problem, observed.evidence_index):
        options.append('let transmission vary in time, with forcing=Spline(..., ends="free")')
    else:
        options.append("look for a rate that changes in a way that the model lacks")
    if isinstance(observation, Counts) and observation.delay is None:
        options.append("add a delay")
    if not isinstance(observation, Observed) and observation.background is None:
        options.append("add a background")
    return f"{_either(options)} If the optimum may be a local one, try result.multi_start()."


def cure_for_scatter(observed: MatchedObservation | None) -> str:
    if observed is None:
        return "The times may heap on visits, or the rate may need a more flexible profile."
    noise = observed.observation.noise
    held = [name for name, value in noise.parameters().items() if not has_parameters(value)]
    options = []
    if held:
        options.append(f"let {listed(held)} be Free")
    elif isinstance(noise, Poisson):
        options.append("use noise=NegativeBinomial(Free(10.0))")
    elif isinstance(noise, Binomial) and noise.k is None:
        options.append("use noise=Binomial(tested, k=Free(100.0))")
    elif isinstance(noise, Gaussian) and noise.given():
        options.append("estimate the error, with noise=Gaussian(Free(1.0))")
    return _either([*options, "find what the model lacks"])
