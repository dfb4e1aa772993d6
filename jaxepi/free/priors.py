"""Values for the free entries of a model, drawn from their priors.

All draws are made here, on the host and before any solve, so they depend on the key alone and not on
how the work is cut up. Row `i` is the same however many rows follow it. A prior with a quantile function is
drawn by inverse transform sampling, from random or scrambled Sobol points, and any other by rejection.
"""

import contextlib
import itertools
import numbers
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..compiling import quick_jit
from ..errors import InputError, unknown
from .space import Parameter, ParameterSpace

MAX_DRAWS = 10_000_000
MAX_DRAWN_BYTES = 4 * 2**30
METHODS = ("random", "sobol")
_BLOCK = 2048  # rows that go through a prior at once, so that any number of draws compiles once
_ROUNDS = 1000  # draws for each one that is within bounds, past which rejection gives up
_LEAST_BLOCKS = 10  # before that rate is judged
_LEAST_MASS = 1e-9  # of a prior between its bounds; with less, the quantiles there are mostly rounding
_EDGE = 2.0**-53  # the least distance from 0 and 1, where quantiles are infinite
_SOBOL_BITS = 32

Values = Float[np.ndarray, "draw entry"]
Prior: TypeAlias = PyTree  # a NumPyro distribution, whose attributes depend on its family
Elementwise: TypeAlias = Callable[[np.ndarray], np.ndarray]


def whole(value: object, name: str, least: int = 1) -> int:
    """`value` as a count. 1e5 is one too."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or float(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r:.100}")
    return int(float(value))


def check_count(count: int, entries: int, asked: str) -> None:
    """Refuse `count` members before any memory is taken for them."""
    if count > MAX_DRAWS:
        raise InputError(f"{asked} needs {count:,} members, and the limit is {MAX_DRAWS:,}; use fewer draws")
    size = 8 * count * entries
    if size > MAX_DRAWN_BYTES:
        raise InputError(
            f"{asked} needs {size / 2**30:.1f} GiB for the values of {entries:,} parameters, and the limit "
            f"is {MAX_DRAWN_BYTES / 2**30:.0f} GiB; use fewer draws"
        )


def seed_of(key: object) -> list[int]:
    """The words of a JAX key. A number stands for `jax.random.key` of it."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool) and 0 <= int(key) < 2**64:
        return list(divmod(int(key), 2**32))
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or getattr(key, "ndim", 0) != 1:
        raise InputError(f"key must be one jax.random.key, or a whole number from 0 on, got {key!r:.100}")
    return np.asarray(key).tolist()


def uniforms(count: int, columns: int, seed: list[int], method: str) -> Values:
    """Points strictly inside the unit cube."""
    if method not in METHODS:
        raise unknown("method", method, METHODS, "jaxepi")
    generator = np.random.default_rng(seed)
    if method == "random":
        points = generator.random((count, columns))
    else:
        from scipy.stats import qmc

        if columns > qmc.Sobol.MAXDIM:
            raise InputError(f'{columns:,} dimensions are too many for method="sobol"; use "random"')
        engine = qmc.Sobol(columns, bits=_SOBOL_BITS, rng=generator)
        # In two parts, since SciPy warns of a first one that is no power of 2. Any number does no harm.
        points = np.concatenate([engine.random(1), engine.random(count - 1)])
        points += 2.0 ** -(_SOBOL_BITS + 1)  # to the middle of its cell
    return np.clip(points, _EDGE, 1 - _EDGE, out=points)


def entries(parameter: Parameter) -> np.ndarray:
    """Where a parameter's free entries are in the vector."""
    return parameter.slot.index[parameter.slot.index >= 0]


def require_priors(space: ParameterSpace) -> None:
    bare = [each.name for each in space.parameters if each.prior is None and entries(each).size]
    if bare:
        raise InputError(
            f"there is no prior to draw from for {', '.join(bare)}; give each Free a prior=, or make it a "
            "plain number to hold it"
        )


def from_priors(space: ParameterSpace, points: Values, seed: list[int]) -> Values:
    """Turn `points` of the unit cube, in place, into draws from the priors cut off at the bounds."""
    for number, parameter in enumerate(space.parameters):
        own = entries(parameter)
        if not own.size:
            continue
        free = parameter.slot.index >= 0
        low = space.bounds.lower[own]
        high = space.bounds.upper[own]
        with jax.enable_x64(True):  # float32 has too few numbers near 1 for the upper tail
            try:
                _invert(parameter, points, own, free, low, high)
            except (NotImplementedError, ImportError):
                points[:, own] = _rejected(parameter, len(points), [*seed, number], free, low, high)
    return points


def prior_intervals(space: ParameterSpace, level: float) -> np.ndarray:
    """The two ends of each entry's prior, as cut off at the bounds; NaN without a proper one."""
    ends = np.full((2, space.size), np.nan)
    shares = np.array([1 - level, 1 + level]) / 2
    for parameter in space.parameters:
        own = entries(parameter)
        if parameter.prior is None or not own.size:
            continue
        limits = parameter.slot.index >= 0, space.bounds.lower[own], space.bounds.upper[own]
        with contextlib.suppress(InputError), jax.enable_x64(True):
            try:
                points = shares[:, None] + np.zeros(space.size)
                _invert(parameter, points, own, *limits)
                ends[:, own] = points[:, own]
            except (NotImplementedError, ImportError):
                ends[:, own] = np.quantile(_rejected(parameter, 4 * _BLOCK, [0], *limits), shares, axis=0)
    return ends


def plain(prior: Prior) -> Prior:
    """`prior` without the wrappers that only give it a shape."""
    while type(prior).__name__ in ("Independent", "ExpandedDistribution"):
        prior = prior.base_dist
    return prior


def _distribution(prior: Prior) -> tuple[Elementwise, Elementwise]:
    """The distribution function and its inverse. NumPyro lacks the inverse of some common ones."""
    if prior.event_shape:
        raise NotImplementedError
    arguments = {
        "Gamma": lambda: ("gamma", prior.concentration, 0, 1 / np.asarray(prior.rate)),
        "Chi2": lambda: ("chi2", prior.df),
        "InverseGamma": lambda: ("invgamma", prior.concentration, 0, prior.rate),
        "Beta": lambda: ("beta", prior.concentration1, prior.concentration0),
        "BetaProportion": lambda: ("beta", prior.concentration1, prior.concentration0),
        "StudentT": lambda: ("t", prior.df, prior.loc, prior.scale),
        "Weibull": lambda: ("weibull_min", prior.concentration, 0, prior.scale),
    }.get(type(prior).__name__)
    if arguments is None:
        return lambda x: np.asarray(_cdf(prior, x)), lambda q: np.asarray(_icdf(prior, q))
    import scipy.stats

    name, *values = arguments()
    same = getattr(scipy.stats, name)(*(np.asarray(each, float) for each in values))
    return same.cdf, same.ppf


@quick_jit
def _cdf(prior: Prior, values: np.ndarray) -> Array:
    return prior.cdf(values)


@quick_jit
def _icdf(prior: Prior, shares: np.ndarray) -> Array:
    return prior.icdf(shares)


@quick_jit
def _sample(prior: Prior, words: PyTree, shape: tuple[int, ...]) -> Array:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return prior.expand(shape[: len(shape) - len(prior.event_shape)]).sample(key, (_BLOCK,))


def _invert(
    parameter: Parameter, points: Values, own: np.ndarray, free: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """Inverse transform sampling, in place, of the columns `own`, which are the `free` entries."""
    prior = plain(parameter.prior)
    cdf, icdf = _distribution(prior)

    def share_below(end: np.ndarray, side: str, otherwise: float) -> np.ndarray:
        """A distribution function need not be defined at the ends of its support."""
        natural = np.asarray(getattr(prior.support, side, np.nan), float)
        cut = np.isfinite(end) & (end != np.broadcast_to(natural, free.shape)[free])
        at = np.array(parameter.slot.value, float)
        at[free] = np.where(cut, end, at[free])
        return np.where(cut, cdf(at)[free], otherwise) if cut.any() else np.full(len(end), otherwise)

    first = share_below(low, "lower_bound", 0.0)
    width = share_below(high, "upper_bound", 1.0) - first
    if not np.all(width > _LEAST_MASS):
        raise _outside(parameter)
    shares = np.full((_BLOCK, *free.shape), 0.5)
    for row in range(0, len(points), _BLOCK):
        block = points[row : row + _BLOCK]
        shares[: len(block), free] = np.clip(first + width * block[:, own], _EDGE, 1 - _EDGE)
        block[:, own] = np.clip(icdf(shares)[: len(block), free], low, high)


def _rejected(
    parameter: Parameter, count: int, seed: list[int], free: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Values:
    """Random draws from a prior that has no quantile function."""
    prior = plain(parameter.prior)
    if prior.event_shape and not free.all():
        raise InputError(
            f"the prior of {parameter.name} ties its entries together, so none of them can be fixed; "
            "give a prior for the free entries alone"
        )
    values = np.empty((count, len(low)))
    filled = np.zeros(len(low), int)
    generator = np.random.default_rng(seed)
    for attempt in itertools.count(1):
        try:
            drawn = np.asarray(_sample(prior, generator.integers(2**32, size=2, dtype=np.uint32), free.shape))
        except NotImplementedError:
            raise InputError(
                f"nothing can be drawn from {type(prior).__name__}, the prior of {parameter.name}; "
                "give a proper prior"
            ) from None
        drawn = drawn[:, free]
        inside = (low <= drawn) & (drawn <= high)
        if prior.event_shape:
            inside &= inside.all(1, keepdims=True)
        for entry, done in enumerate(filled):
            new = drawn[inside[:, entry], entry][: count - done]
            values[done : done + len(new), entry] = new
            filled[entry] = done + len(new)
        if filled.min() == count:
            break
        if attempt >= _LEAST_BLOCKS and filled.min() < attempt * _BLOCK / _ROUNDS:
            raise _outside(parameter)
    return values


def _outside(parameter: Parameter) -> InputError:
    return InputError(
        f"almost none of the prior of {parameter.name} lies between its bounds; move the prior or the bounds"
    )
