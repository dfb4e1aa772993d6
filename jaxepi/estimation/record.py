"""A finished fit as plain data, with what follows from it at once. `FitResult` is its public face.

It neither solves nor optimises. Uncertainty, ensembles, saving and the report all start from it.
"""

import functools

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..analysis.inputs import inputs_on_clock
from ..analysis.reproduction import warn_if_misleading
from ..calls import warn
from ..checkpoint import same_log_likelihood
from ..compiling import lazy_jit
from ..errors import SolveError, unknown
from ..evidence.cohort import Cohort
from ..evidence.surveillance import Surveillance
from ..free.space import substitute
from ..likelihood.objective import Likelihood
from ..likelihood.problem import Discretisation, FitProblem
from ..models.base import AbstractModel
from ..models.initial import Initial
from ..models.network import carrying_clock
from ..models.start import AbstractStart
from ..profiles.clock import Clock, on_clock
from ..reads import code_in, reads
from ..solver.run import Run
from .advice import status_of
from .delta_method import DeltaMethod, Points, on_times
from .loop import Optimum, Settings
from .stopping import rounding
from .trust_region import expected_gain
from .verdicts import Verdicts, judge
from .wald import Wald

Within = int | str | None  # a piece of evidence, by its index or its name

_RIDGE_GAIN = 5e-3  # that the quadratic model may still promise at a clear optimum

_log_likelihood = lazy_jit(Likelihood.log_likelihood)


class FitRecord:
    """A problem, and where the optimiser ended on it.

    Attributes:
        seed: of whatever chose the start at random; a fit itself draws nothing.
        values: the estimates, in natural units.
    """

    def __init__(
        self, problem: FitProblem, settings: Settings, optimum: Optimum, seed: list[int] | None = None
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.optimum = optimum
        self.seed = seed
        self.values = problem.space.constrain(optimum.position)
        self.status, self.advice = status_of(problem, optimum)
        self._code = code_in((problem.model, problem.evidence))
        # The states of that code which give the likelihood that was maximised.
        self._unchanged = {reads(self._code).digest}

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def discretisation(self) -> Discretisation:
        """That of the optimum. If nothing could be fitted, this raises."""
        if self.optimum.discretisation is None:
            raise SolveError(self.advice)
        return self.optimum.discretisation

    def require_fitted(self) -> "FitRecord":
        """For whatever solves the model again."""
        _ = self.discretisation
        self.warn_if_code_changed()
        return self

    def check_likelihood(self, fault: str, cure: str) -> bool:
        """Whether the users' code as it is now gives the likelihood that was maximised. If not, it warns."""
        if self.optimum.discretisation is None:
            return True
        now = float(_log_likelihood(self.likelihood, self.optimum.position))
        then = self.optimum.log_likelihood
        if same_log_likelihood(now, then):
            return True
        warn(f"{fault}: the log-likelihood was {then:.2f}, and is now {now:.2f}. {cure}, or fit again")
        return False

    def warn_if_code_changed(self) -> None:
        digest = reads(self._code).digest
        fault = "a function of this fit reads a value that has changed since"
        if digest not in self._unchanged and self.check_likelihood(fault, "Put the value back"):
            self._unchanged.add(digest)

    @functools.cached_property
    def model(self) -> AbstractModel:
        """It keeps the unit of time, in which its rates are."""
        model = substitute(self.problem.template, self.values)
        unit = Clock(None, self.problem.clock.unit)
        return model if unit.plain else carrying_clock(model, unit)

    @functools.cached_property
    def evidence(self) -> tuple[Surveillance | Cohort, ...]:
        return substitute(self.problem.evidence_template, self.values)

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        """The one that was maximised."""
        return self.problem.likelihood(self.discretisation)

    @functools.cached_property
    def wald(self) -> Wald:
        optimum = self.optimum
        return Wald(
            optimum.hessian,
            optimum.gradient,
            self.problem.space,
            optimum.position,
            optimum.real_limits,
            optimum.scatters,
        )

    @property
    def delta_method(self) -> DeltaMethod:
        self.warn_if_code_changed()
        return DeltaMethod(self.problem.space, self.optimum.position, self.wald)

    @functools.cached_property
    def verdicts(self) -> Verdicts:
        return judge(self.problem, self.optimum, self.wald)

    @property
    def on_a_ridge(self) -> bool:
        """Whether the fit ended because the objective had ceased to fall, and not at a clear optimum."""
        optimum = self.optimum
        gain = expected_gain(optimum.position, optimum.gradient, optimum.hessian, self.problem.space.bounds)
        return self.converged and bool(gain > max(_RIDGE_GAIN, rounding(optimum.log_likelihood)))

    def summary(self, level: float) -> pd.DataFrame:
        lower, upper = self.wald.intervals(self.optimum.position, level)
        columns = {"estimate": self.values, "lower": lower, "upper": upper, "verdict": self.verdicts.words}
        return pd.DataFrame(columns, index=pd.Index(self.problem.space.names, name="parameter"))

    def template(self, within: Within) -> AbstractModel:
        """The model, on its clock, with the overrides of a piece of evidence."""
        if within is None:
            return on_clock(self.problem.template, self.problem.clock)
        return self.problem.terms[self._index(within)].model

    def r0_arguments(
        self, population: PyTree, at: Points | None, within: Within
    ) -> tuple[PyTree, np.ndarray]:
        """The templates of a model and its population, and the time, for `reproduction_number`."""
        problem = self.problem
        index = next(iter(problem.outbreaks), 0) if within is None else self._index(within)
        outbreak = problem.surveillance_term(index) if index in problem.outbreaks else None
        if population is None and outbreak is not None:
            population = outbreak.start
        elif population is not None and not isinstance(population, AbstractStart | Run):
            population = Initial(population)
        first = 0.0 if outbreak is None else outbreak.prepared(self.values).times[0]
        tree = (self.template(index), population)
        time = on_times(first if at is None else at, problem.clock)
        if np.isfinite(self.values).all():
            model, people = substitute(tree, self.values)
            warn_if_misleading(inputs_on_clock(Clock(), model, people, time), chosen=at is not None)
        return tree, time

    def _index(self, within: int | str) -> int:
        titles = self.problem.titles
        if isinstance(within, int | np.integer) and -len(titles) <= within < len(titles):
            return int(within) % len(titles)
        if within not in titles:
            raise unknown("evidence", within, titles, "the fit")
        return titles.index(str(within))


class AbstractFromFit:
    """A public object that comes from a fit."""

    _fit: FitRecord


def fit_record(source: AbstractFromFit) -> FitRecord:
    return source._fit
