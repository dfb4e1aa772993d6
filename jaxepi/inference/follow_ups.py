"""The analyses that follow a fit, gathered for its report and its files."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..estimation.record import FitRecord, fit_record
from .optima import Optima, first_fit
from .result import FitResult

if TYPE_CHECKING:
    from ..uncertainty.forecast import Forecast
    from ..uncertainty.posterior import Posterior
    from ..uncertainty.profile_likelihood import ProfileLikelihood

_SAME = 1e-6  # as a share; a saved result gives the numbers of the first to rounding


@dataclasses.dataclass
class FollowUps:
    """What came of each, if it was made.

    Attributes:
        forecast_basis: a sentence on the forecast's draws and what-if changes, where those are known.
        warnings: those that the objects do not hold themselves.
        failures: why one that was asked for is missing, by the name of its method.
    """

    optima: Optima[FitResult] | None = None
    profile_likelihood: "ProfileLikelihood | None" = None
    posterior: "Posterior | None" = None
    forecast: "Forecast | None" = None
    forecast_basis: str = ""
    warnings: list[str] = dataclasses.field(default_factory=list)
    failures: dict[str, str] = dataclasses.field(default_factory=dict)

    def notes(self, result: FitResult) -> list[str]:
        """That `result` has taken the place of the first fit, if it has."""
        if self.optima is None or _same_optimum(first := first_fit(self.optima), fit_record(result)):
            return []
        best = _same_optimum(fit_record(self.optima.best), fit_record(result))
        return [
            f"Multi-start found {'a better' if best else 'another'} optimum, and all results are for that "
            f"one. Its log-likelihood is {result.log_likelihood:,.2f}; from the given starting values the "
            f"fit ended at {first.optimum.log_likelihood:,.2f} ({first.status})."
        ]

    def all_warnings(self, result: FitResult) -> list[str]:
        found = [f"{name} failed, so its results are missing: {why}" for name, why in self.failures.items()]
        if self.optima is not None:
            taken = _same_optimum(fit_record(self.optima.best), fit_record(result))
            found += [each for each in self.optima.warnings if not (taken and asks_for_the_best(each))]
        for each in self.profile_likelihood, self.posterior:
            found += [] if each is None else each.warnings
        return list(dict.fromkeys(found + self.warnings))


def asks_for_the_best(warning: str) -> bool:
    """Whether a warning of `multi_start` is answered by taking its best optimum."""
    return ".best" in warning


def level_of(profiles: "ProfileLikelihood") -> float:
    return profiles._level


def _same_optimum(one: FitRecord, other: FitRecord) -> bool:
    return (
        one.problem.space.names == other.problem.space.names
        and np.allclose(one.values, other.values, rtol=_SAME, atol=0)
        and np.allclose(one.optimum.log_likelihood, other.optimum.log_likelihood, rtol=_SAME)
    )


def check_follow_ups(result: FitResult, given: FollowUps) -> None:
    """Refuse one of the wrong kind, or of another fit: beside this one, its numbers would mislead."""
    checks = {
        "optima": ("multi_start", _has_optimum),
        "profile_likelihood": ("profile_likelihood", _is_profile_of),
        "posterior": ("sample", _is_posterior_of),
        "forecast": ("forecast", _is_forecast_of),
    }
    for name, (method, belongs) in checks.items():
        value = getattr(given, name)
        if value is not None and not belongs(value, result):
            raise InputError(
                f"{name} must be what {method}() returns for this result; got a {type(value).__name__} that "
                "is not, or is of another fit"
            )


def _has_optimum(optima: object, result: FitResult) -> bool:
    if not isinstance(optima, Optima):
        return False
    fit = fit_record(result)
    first = first_fit(optima)
    return (
        first.problem is fit.problem
        or _same_optimum(first, fit)
        or _same_optimum(fit_record(optima.best), fit)
    )


def _is_profile_of(profiles: object, result: FitResult) -> bool:
    from ..uncertainty.profile_likelihood import ProfileLikelihood

    return isinstance(profiles, ProfileLikelihood) and all(
        np.isclose(curve, result.log_likelihood, rtol=_SAME).any() for curve in profiles.curves.values()
    )


def _is_posterior_of(posterior: object, result: FitResult) -> bool:
    from ..uncertainty.posterior import Posterior

    return isinstance(posterior, Posterior) and _same_optimum(fit_record(posterior), fit_record(result))


def _is_forecast_of(forecast: object, result: FitResult) -> bool:
    """A what-if may expect anything, so only the data can be compared."""
    from ..uncertainty.forecast import Forecast

    if not isinstance(forecast, Forecast):
        return False
    fitted = result.fitted()
    return all(
        title in fitted
        and np.array_equal(
            data["observed"].values[: fitted[title].sizes["time"]], fitted[title]["observed"], equal_nan=True
        )
        for title, data in forecast.items()
    )
