"""Draws from a posterior, what follows from them, and whether the chains can be trusted.

The diagnostics are the rank-normalised split R-hat and the bulk effective sample size of Vehtari, Gelman,
Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization: an improved R-hat for
assessing convergence of MCMC".
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats

from ..data.kinds import DateLike
from ..errors import InputError, JaxepiError, unknown
from ..estimation.delta_method import Estimate, reproduction_number
from ..estimation.record import AbstractFromFit, FitRecord
from ..estimation.wald import quantile
from ..free.space import substitute
from ..models.initial import GivenPopulation
from ..models.start import AbstractStart
from ..parallel import map_rows
from ..solver.run import Run
from ..text import listed, summary_text
from .pointwise import pointwise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# As Vehtari and others advise.
_MOST_R_HAT = 1.01
_LEAST_EFFECTIVE = 400

_CUT_SHORT = 20  # a warning is given if more than one draw in this many reaches the greatest depth
_CHUNK = 256  # draws that a device takes at once


def _halves(values: np.ndarray) -> np.ndarray:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_ranks(values: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(values.reshape(-1, values.shape[-1]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)


def diagnostics(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and the bulk effective size, for shape (chain, draw, parameter)."""
    halves = _halves(values)
    bulk = _normal_ranks(halves)
    folded = _normal_ranks(np.abs(halves - np.median(halves, (0, 1))))
    with np.errstate(all="ignore"):  # chains that never moved have no variance
        r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(folded))
        size = effective_sample_size(bulk)
    # Draws that alternate can give an estimate of any size or sign.
    count = bulk[..., 0].size
    most = count * np.log10(count)
    size = np.where(size < 0, most, np.minimum(size, most))
    return np.where(np.isnan(r_hat), np.inf, r_hat), np.nan_to_num(size)


def _of_draw(values: Array, fn: Callable, template: PyTree, arguments: tuple) -> Array:
    return jnp.asarray(fn(substitute(template, values), *arguments), float)


def _quantiles(values: np.ndarray, level: float) -> np.ndarray:
    quantile(level)  # refuses a bad level
    method = "linear" if np.isfinite(values).all() else "nearest"
    return np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0, method=method)


class Posterior(AbstractFromFit):
    """What `result.sample()` returns. It is a `source=` for `result.forecast` and `ensemble`.

    Estimates are medians, and intervals have equal tails.

    Attributes:
        posterior: an xarray Dataset with a variable of shape (chain, draw) for each parameter, in natural
            units and named as in `summary()`.
        sample_stats: the sampler's statistics of each draw, under ArviZ's names.
        divergences: the number of draws whose trajectory diverged.
    """

    def __init__(
        self,
        fit: FitRecord,
        positions: np.ndarray,
        statistics: dict[str, np.ndarray],
        max_depth: int,
        solver_warnings: list[str],
    ) -> None:
        self._fit = fit
        self._names = fit.problem.space.names
        self._positions = positions
        self._max_depth = max_depth
        self._solver_warnings = solver_warnings
        values = np.asarray(fit.problem.space.constrain(positions))
        axes = ("chain", "draw")
        coords = {axis: np.arange(size) for axis, size in zip(axes, values.shape, strict=False)}
        self.posterior = xr.Dataset(
            {name: (axes, values[..., i]) for i, name in enumerate(self._names)}, coords
        )
        self.sample_stats = xr.Dataset({name: (axes, each) for name, each in statistics.items()}, coords)
        self.divergences = int(statistics["diverging"].sum())
        self._values = values.reshape(-1, len(self._names))
        self._r_hat, self._effective = diagnostics(values)

    @functools.cached_property
    def warnings(self) -> list[str]:
        """Every reason to doubt the draws, as sentences."""
        found = []
        count = len(self._values)
        names = np.array(self._names)
        apart = self._r_hat >= _MOST_R_HAT
        if apart.any():
            found.append(
                f"The chains disagree: R-hat reaches {self._r_hat.max():.3f} and should be below "
                f"{_MOST_R_HAT}, for {listed(names[apart].tolist())}. Raise warmup and draws, or look for "
                "optima with multi_start."
            )
        few = self._effective < _LEAST_EFFECTIVE
        if few.any():
            found.append(
                f"There are as few as {self._effective.min():.0f} effective draws, where intervals need "
                f"{_LEAST_EFFECTIVE}, for {listed(names[few].tolist())}. Raise draws."
            )
        if self.divergences:
            found.append(
                f"{self.divergences:,} of {count:,} draws diverged, so part of the posterior may be missed. "
                "Raise target_accept towards 1, or narrow the priors to values at which the model can be "
                "solved."
            )
        deep = int(np.sum(self.sample_stats["n_steps"].values >= 2**self._max_depth - 1))
        if deep > count / _CUT_SHORT:
            found.append(
                f"{deep:,} of {count:,} draws were cut short by max_depth={self._max_depth}; raise it."
            )
        return found + self._solver_warnings

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: `estimate`, `lower`, `upper`, `r_hat`, and the effective draws `ess`."""
        columns = dict(zip(Estimate._fields, _quantiles(self._values, level), strict=True))
        index = pd.Index(self._names, name="parameter")
        return pd.DataFrame(columns | {"r_hat": self._r_hat, "ess": self._effective}, index)

    def interval(
        self, fn: Callable[[Any], ArrayLike], level: float = 0.95, *, within: int | str | None = None
    ) -> Estimate:
        """The `estimate`, `lower` and `upper` of `fn(model)`, a number or an array, as for a fit's result."""
        if not callable(fn):
            raise InputError(
                f"interval takes a function of the model, such as lambda m: 1 / m.recovery; got {fn!r}"
            )
        return self._estimate(fn, self._fit.template(within), (), level)

    def r0(
        self,
        population: GivenPopulation | AbstractStart | Run | None = None,
        at: DateLike | float | None = None,
        level: float = 0.95,
        *,
        within: int | str | None = None,
    ) -> Estimate:
        """The `estimate`, `lower` and `upper` of R0. The arguments are those of the fit's `r0`."""
        tree, time = self._fit.r0_arguments(population, at, within)
        return self._estimate(reproduction_number, tree, (time,), level)

    def _estimate(self, fn: Callable, template: PyTree, arguments: tuple, level: float) -> Estimate:
        try:
            values = map_rows(_of_draw, self._values, fn, template, arguments, chunk=_CHUNK)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            values = np.array([fn(substitute(template, each), *arguments) for each in self._values], float)
        undefined = np.isnan(values)
        if undefined.any():
            draw = np.argwhere(undefined)[0, 0]
            fn(substitute(template, self._values[draw]), *arguments)  # raises in words, if it can
            raise InputError(f"the function gives NaN for draw {draw}")
        return Estimate(*(each if each.ndim else float(each) for each in _quantiles(values, level)))

    def plot(self, *names: str, level: float = 0.95) -> "Figure":
        """A histogram for each chain of each named parameter; by default, of all."""
        from ..plots.draws import marginals

        for name in names:
            if name not in self._names:
                raise unknown("parameter", name, self._names, "the posterior")
        return marginals(self.posterior[list(names or self._names)], level=level)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each parameter."""
        return self.posterior.to_dataframe()

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws and their statistics for ArviZ: `InferenceData`, or from ArviZ 1 a `DataTree`.

        Args:
            log_likelihood: add that of each observed value and of each person in a cohort, as `arviz.loo`
                needs it. This takes a solve for each draw. Each has the `title` of its evidence, its `group`,
                and its `row` in the table.
        """
        try:
            import arviz
        except ImportError:
            raise JaxepiError("to_arviz needs ArviZ; install it with pip install arviz") from None
        groups: dict[str, Any] = {
            "posterior": self.posterior.copy(),
            "sample_stats": self.sample_stats.copy(),
        }
        if log_likelihood:
            each = pointwise(self._fit.require_fitted(), self._positions)
            groups["log_likelihood"] = each.to_dataset(name="data").assign_coords(self.posterior.coords)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xr.DataTree.from_dict(groups)

    def __repr__(self) -> str:
        chains = self.posterior.sizes["chain"]
        draws = self.posterior.sizes["draw"]
        head = f"Posterior: {chains:,} chains of {draws:,} draws, {self.divergences:,} diverged"
        return summary_text(head, self.summary(), self.warnings)
