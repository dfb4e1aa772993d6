"""What `fit` returns: the public face of a `FitRecord`. What is slow to import is loaded on use."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..data.kinds import DateLike
from ..errors import InputError
from ..estimation import advice, residuals
from ..estimation.record import AbstractFromFit, FitRecord
from ..evidence.cohort import Cohort
from ..evidence.surveillance import Surveillance
from ..likelihood.resolution import reusable
from ..models.base import AbstractModel
from ..models.initial import GivenPopulation
from ..models.start import AbstractStart
from ..profiles.clock import Dates
from ..solver.resolution import Resolution
from ..solver.run import Run
from ..text import summary_text

if TYPE_CHECKING:
    from pathlib import Path

    import xarray as xr
    from matplotlib.figure import Figure

    from ..estimation.delta_method import Estimate
    from ..uncertainty.draws import Source
    from ..uncertainty.forecast import Forecast
    from ..uncertainty.log_density import LogDensity
    from ..uncertainty.posterior import Posterior
    from ..uncertainty.profile_likelihood import ProfileLikelihood
    from ..uncertainty.scenario import Forcing
    from .optima import Optima


class FitResult(AbstractFromFit):
    """Estimates, how sure they are, and what follows from them.

    Where a method takes `within`, that is the name or the index of a piece of evidence, whose overrides
    then apply.

    Attributes:
        log_likelihood: with every constant, and no prior or penalty.
        status: "converged", "out of iterations", "stalled", "bad start" or "no cases".
        advice: what to do about any status but the first.
        iterations: the evaluations that the optimiser made.
    """

    def __init__(self, fit: FitRecord) -> None:
        self._fit = fit
        self.log_likelihood = fit.optimum.log_likelihood
        self.iterations = fit.optimum.iterations
        self.status = fit.status
        self.advice = fit.advice

    @property
    def converged(self) -> bool:
        """Whether the estimates are at an optimum. It may be a local one."""
        return self._fit.converged

    @functools.cached_property
    def model(self) -> Any:
        """The model with its estimates in place of every `Free`."""
        return self._fit.model

    @functools.cached_property
    def evidence(self) -> tuple[Surveillance | Cohort, ...]:
        """The evidence with its estimates in place of every `Free`: `result.evidence[0].start`, say."""
        return self._fit.evidence

    @property
    def origin(self) -> np.datetime64 | None:
        """The date of time 0, if the fit had dates."""
        return self._fit.problem.clock.origin

    @functools.cached_property
    def resolutions(self) -> tuple[Resolution | None, ...]:
        """The solver's resolution for each piece of evidence; `None` where nothing was solved."""
        problem, optimum, settings = self._fit.problem, self._fit.optimum, self._fit.settings
        if optimum.discretisation is None:
            return (None,) * len(problem.terms)
        if settings.resolution is not None:
            return optimum.discretisation.resolutions
        return reusable(problem, optimum.discretisation, optimum.position, settings.tolerance)

    @property
    def error(self) -> float | None:
        """The solver's error at the estimates, as a share of each series' peak; `None` if unchecked."""
        return None if np.isnan(self._fit.optimum.error) else self._fit.optimum.error

    @property
    def roughness(self) -> dict[str, float]:
        """The weight of each spline's penalty, as it was given or as the data chose it."""
        discretisation = self._fit.optimum.discretisation
        if discretisation is None:
            return {}
        return dict(zip(self._fit.problem.spline_names(), discretisation.roughness.tolist(), strict=True))

    @property
    def degrees_of_freedom(self) -> float:
        """The number of free parameters, less what priors and roughness take from the data."""
        prior = self._fit.optimum.hessian - self._fit.optimum.information
        return float(self._fit.problem.space.size - np.sum(self._fit.wald.covariance * prior))

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 · degrees_of_freedom − 2 · log_likelihood`. Lower is better."""
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood

    @functools.cached_property
    def inseparable(self) -> list[tuple[str, ...]]:
        """The sets of parameters that the data cannot tell apart."""
        return [
            tuple(self._fit.problem.space.names[entry] for entry in each.entries)
            for each in self._fit.verdicts.directions
        ]

    @functools.cached_property
    def warnings(self) -> list[str]:
        """Every reason to doubt the result, as sentences."""
        fit = self._fit
        problem = fit.problem
        found = [] if self.converged else [self.advice]
        if self.status in ("bad start", "no cases"):
            return found
        if self.error is not None and self.error > fit.settings.tolerance:
            found.append(
                f"The solver's tolerance of {fit.settings.tolerance:g} was not met: its error is "
                f"about {self.error:.1e}. Use float64, give every jump of a Function or Flow as a break, "
                "and let no Flow take more people than there are."
            )
        found += advice.data_warnings(problem, fit.optimum)
        if self.converged:
            found += residuals.residual_warnings(problem, fit.optimum.predictions, self.degrees_of_freedom)
        return found + fit.verdicts.warnings

    @property
    def notes(self) -> list[str]:
        """What the fit decided on its own, as sentences."""
        problem = self._fit.problem
        notes = self._origin_notes()
        notes += [f"{name} is held at its start, to fix the level of the forcing." for name in problem.pinned]
        for spline, (name, weight) in zip(problem.splines, self.roughness.items(), strict=False):
            if spline.roughness == "auto":
                notes.append(f"The data chose a roughness of {weight:.2g} for {name}.")
        if self._fit.on_a_ridge:
            notes.append(
                "The fit ended on a ridge, along which the log-likelihood had ceased to rise. Other points "
                "of it fit as well."
            )
        return notes + self._fit.verdicts.notes

    def _origin_notes(self) -> list[str]:
        """Time 0 is a guess if it is the first date of the data, and a start has another date."""
        problem = self._fit.problem
        origin = self.origin
        starts = [problem.surveillance(index).start_time for index in problem.outbreaks]
        if origin is None or not any(isinstance(each, Dates) and each.dates != origin for each in starts):
            return []
        if origin not in [each.observation.table.start[0] for each in problem.observed()]:
            return []
        return [
            f"Time 0 is {np.datetime_as_string(origin, 'auto')}, the first date of the data, and not "
            "start_time; times that are numbers count from there. origin= chooses another."
        ]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each free number: its `estimate`, its interval from `lower` to `upper`, a `verdict`.

        The verdict is "determined" (to within a factor of 2 at 95%), "weak", "prior only", "at bound",
        "one-sided", "inseparable" (from others), "irregular" or "undetermined"; see `warnings`. Where the
        data set no limit, an interval reaches the parameter's bound, which may be infinite.
        """
        return self._fit.summary(level)

    def interval(
        self,
        fn: Callable[[Any], ArrayLike],
        level: float = 0.95,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        within: int | str | None = None,
    ) -> "Estimate":
        """The `estimate`, `lower` and `upper` of `fn(model)`, a number or an array, by the delta method.

        Args:
            fn: any function of the fitted model, in which dates have become times.
            lower, upper: limits that `fn` cannot pass, such as 0 and 1 for a chance. The interval is
                worked out on a scale that respects them.
        """
        if not callable(fn):
            raise InputError(
                f"interval takes a function of the model, such as lambda m: 1 / m.recovery; got {fn!r}"
            )
        return self._fit.delta_method.of(fn, self._fit.template(within), (), level, lower, upper)

    def r0(
        self,
        population: GivenPopulation | AbstractStart | Run | None = None,
        at: DateLike | float | None = None,
        level: float = 0.95,
        *,
        within: int | str | None = None,
    ) -> "Estimate":
        """The `estimate`, `lower` and `upper` of R0, with rates frozen at the time or date `at`.

        By default the population and the time are those at the start of the first `Surveillance`, or of
        the one that `within` names.
        """
        from ..estimation.delta_method import reproduction_number

        tree, time = self._fit.r0_arguments(population, at, within)
        return self._fit.delta_method.of(reproduction_number, tree, (time,), level, 0.0, np.inf)

    def effective_r(
        self,
        at: ArrayLike | DateLike | Sequence[DateLike] | None = None,
        level: float = 0.95,
        *,
        depletion: bool = True,
        within: int | str | None = None,
    ) -> "xr.Dataset":
        """The `estimate`, `lower` and `upper` of the reproduction number over time, point by point.

        It is `effective_r` along the fitted run of the first `Surveillance`, or of the one that `within`
        names: the cases that one case would cause if the susceptible people and all rates stayed as they
        are then. Where a rate jumps at an estimated time, the band leaves out the doubt about that time.

        Args:
            at: times or dates from the outbreak's start, or with a free `start_time` its first data, to its
                last data. By default all of that: every day, where that gives 40 to 400 points.
            depletion: with `False`, it is `r0(at=)` at each time: in a population without infection.
        """
        from ..estimation.effective_r import effective_r

        return effective_r(self._fit.require_fitted(), at, level, depletion, within)

    def band(
        self,
        name: str,
        at: ArrayLike | Sequence[DateLike],
        level: float = 0.95,
        *,
        chance: bool = False,
        within: int | str | None = None,
    ) -> "xr.Dataset":
        """The `estimate`, `lower` and `upper` of a profile, such as "relapse" or "forcing", point by point.

        Args:
            at: ages, or for a profile of time, times or dates.
            chance: give the chance of having left by each age if this is the only way out, not the rate.
        """
        from ..estimation.delta_method import band

        fit = self._fit
        return band(fit.delta_method, fit.template(within), name, at, fit.problem.clock, level, chance)

    def fitted(self, level: float = 0.95) -> "dict[str, xr.Dataset]":
        """For each observation, by title: `expected` and `observed` counts, of shape (time, group).

        `lower` and `upper` hold `level` of the noise around the expected counts, and `observed_lower` and
        `observed_upper` the counts known as a range. For a `Cohort` the values are the chance of its event
        by each age, and the observed ones are the Kaplan-Meier estimate.
        """
        from ..estimation.fitted_values import datasets

        self._fit.require_fitted()
        return datasets(self._fit.problem, self._fit.optimum.predictions, level)

    def plot(self, *, log: bool = False) -> "Figure":
        """The fit beside the data, with a panel for each series."""
        from ..plots.observed import fit_to_data

        return fit_to_data(self.fitted(), log=log)

    def plot_parameters(self, level: float = 0.95, *, truth: AbstractModel | None = None) -> "Figure":
        """Each interval of `summary` as a multiple of its estimate. `truth` is a model to compare with."""
        from .figures import plot_parameters

        return plot_parameters(self._fit, level, truth)

    def plot_matrix(
        self,
        name: str | None = None,
        level: float = 0.95,
        *,
        truth: AbstractModel | None = None,
        within: int | str | None = None,
    ) -> "Figure":
        """A matrix, such as "transmission", with each entry's interval; by default the one that was fitted.

        `truth` is a model to compare with.
        """
        from .figures import plot_matrix

        return plot_matrix(self._fit, name, level, truth, within)

    def plot_profile(
        self,
        name: str | None = None,
        at: ArrayLike | Sequence[DateLike] | None = None,
        level: float = 0.95,
        *,
        chance: bool = False,
        truth: AbstractModel | None = None,
        within: int | str | None = None,
    ) -> "Figure":
        """The picture of `band`; by default, of the profile that was fitted, as far as the data reach.

        `truth` is a model to compare with.
        """
        from .figures import plot_profile

        return plot_profile(self._fit, name, at, level, chance, truth, within)

    def residuals(self) -> "dict[str, xr.DataArray]":
        """For each observation, by title: quantile residuals of shape (time, group); NaN where missing.

        Under a true model they are independent and standard normal, also for small counts and ranges. Those
        of a `Cohort` are for its events in stretches of follow-up. `warnings` says what is wrong with them.
        """
        fit = self._fit.require_fitted()
        return residuals.labelled(residuals.residuals_of(fit.problem, fit.optimum.predictions))

    def plot_residuals(self) -> "Figure":
        """The residuals over time, with a panel for each series."""
        from ..plots.observed import residuals as draw

        return draw(self.residuals())

    def forecast(
        self,
        until: DateLike | float | None = None,
        *,
        forcing: "Forcing | None" = None,
        overrides: Mapping[str, object] | None = None,
        source: "Source | None" = None,
        draws: int = 500,
        level: float = 0.95,
        key: int | Array = 0,
    ) -> "Forecast":
        """What each observation would count, from its first row on, with prediction bands.

        The bands hold the uncertainty of the parameters and the noise. Calls with the same `key` use the
        same draws, so their members can be subtracted. A profile of time goes on as it is defined: a
        `Spline` stays at its last value.

        Args:
            until: the time or date up to which each table is continued with rows like its own.
            forcing: what if transmission were multiplied by this, on top of the model's own forcing: a
                number, one per group, or a profile of time such as `Piecewise(["2024-01-15"], [1, 0.8])`.
            overrides: what if these parameters differed throughout, by name as in `Surveillance`. A value
                may be a function of the fitted array: `{"recovery": lambda rate: 2 * rate}`.
            source: a `Posterior`, or a table with a column for each parameter. By default the draws come
                from the curvature at the optimum.
            draws: the number of parameter vectors; all of `source` if it has fewer.
            key: a `jax.random.key` or a whole number.
        """
        from ..uncertainty.forecast import forecast

        return forecast(
            self._fit.require_fitted(),
            until=until,
            forcing=forcing,
            overrides=overrides,
            source=source,
            draws=draws,
            level=level,
            key=key,
        )

    def profile_likelihood(
        self,
        of: str | Sequence[str] | Callable[[Any], ArrayLike] | None = None,
        level: float = 0.95,
        *,
        lower: float = -float("inf"),
        upper: float = float("inf"),
        within: int | str | None = None,
        progress: bool | None = None,
    ) -> "ProfileLikelihood":
        """The best fit at each value of a quantity, and the interval in which that is not much worse.

        Unlike `summary` it does not take the likelihood to be quadratic. Priors and roughness count as they
        do in the fit.

        Args:
            of: a name in `summary()`, that of a whole array such as "transmission", or "r0"; a list of
                those; or a function from the model to a number. By default every parameter.
            lower, upper: limits that the function cannot pass, as for `interval`.
            within: for "r0" and a function, the evidence whose overrides apply.
        """
        from ..uncertainty.profile_likelihood import profile_likelihood

        return profile_likelihood(self._fit.require_fitted(), of, level, (lower, upper), within, progress)

    def multi_start(
        self,
        starts: int = 16,
        *,
        spread: float = 4.0,
        box: bool = False,
        key: int | Array = 0,
        progress: bool | None = None,
    ) -> "Optima[FitResult]":
        """Fit again from many starts, on every core and device, and list the distinct optima.

        Args:
            starts: how many, of which this fit's own is the first.
            spread: the starts lie evenly within this factor either way of the values given to `Free`: for
                one between two bounds, of their odds; for one without bounds, within `log(spread)` times
                its size.
            box: draw each value that has two finite bounds from anywhere between them: evenly in its
                logarithm if both are positive, and otherwise evenly.
            key: a `jax.random.key` or a whole number.
        """
        from ..uncertainty.multi_start import multi_start
        from .optima import Optima

        search = multi_start(self._fit.require_fitted(), starts, spread, box, key, progress)
        return Optima(search, lambda fit: self if fit is self._fit else FitResult(fit))

    def log_density(self) -> "LogDensity":
        """The log-posterior as a pure function of one unconstrained vector, for any sampler."""
        from ..uncertainty.log_density import LogDensity

        return LogDensity(self._fit.require_fitted())

    def sample(
        self,
        draws: int = 1000,
        *,
        warmup: int = 300,
        chains: int = 4,
        key: int | Array = 0,
        target_accept: float = 0.85,
        max_depth: int = 10,
        batch: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """Draw from the posterior with NumPyro's NUTS, started and preconditioned from this fit.

        Every `Free` needs a prior. A spline's roughness stays as in the fit. The chains run side by side on
        all cores and devices. High R-hat, few effective draws and divergences give a warning.

        Args:
            draws, warmup: the steps of each chain that are kept, and those before them that tune it.
            key: a `jax.random.key` or a whole number.
            target_accept: raise it towards 1 against divergences.
            max_depth: a step takes at most `2**max_depth` gradients.
            batch: the most chains that a device steps side by side: by default one on each core of a CPU,
                and on a GPU as many as its memory holds. It changes each step by rounding at most.
            checkpoint: a folder in which progress is kept. The same call resumes from it and gives the same
                draws; one with more `draws` adds to them.
        """
        from ..uncertainty.nuts import Tuning, sample

        tuning = Tuning(warmup, chains, target_accept, max_depth)
        return sample(self._fit.require_fitted(), draws, tuning, key, checkpoint, progress, batch)

    def save(self, path: "str | os.PathLike[str]", *, overwrite: bool = False) -> "Path":
        """Write the estimates, data, settings and versions to one file for `load`, whole or not at all."""
        from .save import save

        return save(self._fit, path, overwrite)

    def __repr__(self) -> str:
        model = type(self._fit.problem.model).__name__
        head = (
            f"Fit of {model}: {self.status} after {self.iterations:,} iterations, "
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.1f}"
        )
        return summary_text(head, self.summary(), self.warnings, self.notes)
