"""What a noise must say, and what follows from that: ranges, information, quantiles and residuals."""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, PyTree
from scipy import special

from ...arrays import NON_NEGATIVE, POSITIVE, Numbers
from ...display import AbstractWritten
from ...errors import InputError
from ...models.amounts import ByLabel, as_amount
from ...modules import changed
from ..per_value import as_per_value, is_table
from .integrals import Line, count_nodes
from .links import IDENTITY, LOG, LOG_COUNT, Link

Support: TypeAlias = Literal["counts", "positive", "real"]
_LINKS = {"counts": LOG_COUNT, "positive": LOG, "real": IDENTITY}

# Each value's information about two of: the linked mean, `MEAN`, and the logarithms of the parameters. Each
# pair stands once, and one that is left out has none.
Information: TypeAlias = dict[tuple[str, str], Array]
MEAN = ""

_STEEPEST_TAIL = 0.999  # the most that each count of a far tail may keep of the probability of the one before
_TINY = 1e-300  # a tail probability whose normal quantile is about 37
_HALVINGS = 60  # of an interval that holds a quantile
_GROWTH = 4  # of that interval until it does
_MOST_GROWTHS = 500


class AbstractNoise(AbstractWritten):
    """The base of a noise of your own: how observed values scatter around the model's `mean`.

    Set `support`, and write `log_prob`, `cdf` and `draw`, which are checked against each other. Ranges,
    intervals, residuals, bands and synthetic data follow from them.

    Each field that is not static is a positive parameter, and a method sees it as an array that broadcasts
    against `mean`. Give it as a number, a `Free`, one for each series, or a table with one for each value.

    Attributes:
        support: the values that can be observed: "counts", "positive" or "real".
    """

    def __check_init__(self) -> None:
        title = type(self).__name__
        if getattr(self, "support", None) not in _LINKS:
            raise InputError(
                f'{title} must say which values it is for: support = "counts", "positive" or "real"'
            )
        for name, value in self._numbers().items():
            value = as_per_value(value, f"{title}.{name}", NON_NEGATIVE if value is self.trials else POSITIVE)
            if not (is_table(value) or isinstance(value, ByLabel)):
                value = as_amount(value, f"{title}.{name}", POSITIVE)
            object.__setattr__(self, name, value)

    @abc.abstractmethod
    def log_prob(self, value: Array, mean: Array) -> Array:
        """The logarithm of each value's probability or density, with every constant, in `jax.numpy`."""

    @abc.abstractmethod
    def cdf(self, value: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The probability of at most each value, in NumPy or SciPy."""

    @abc.abstractmethod
    def draw(self, generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """Random values in the shape of `mean`."""

    @property
    def title(self) -> str:
        """Not public: as a report calls it."""
        return type(self).__name__

    @property
    def of_counts(self) -> bool:
        """Not public."""
        return self._support == "counts"

    @property
    def _support(self) -> Support:
        return getattr(self, "support")  # noqa: B009  # a class attribute, or a property

    @property
    def link(self) -> Link:
        """Not public."""
        return _LINKS[self._support]

    @property
    def trials(self) -> PyTree:
        """Not public: where the mean is a share, how many each count is out of."""
        return None

    def _numbers(self) -> dict[str, PyTree]:
        names = [field.name for field in dataclasses.fields(self) if not field.metadata.get("static")]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def given(self) -> dict[str, PyTree]:
        """Not public: the fields that are data."""
        return {name: value for name, value in self._numbers().items() if is_table(value)}

    def parameters(self) -> dict[str, PyTree]:
        """Not public: the fields that can be estimated."""
        return {name: value for name, value in self._numbers().items() if name not in self.given()}

    def log_prob_between(self, lower: Numbers, upper: Numbers, mean: Array, terms: int) -> Array:
        """Not public: of a value from `lower` to `upper`, which may be equal or infinite.

        Args:
            terms: from `terms_for`.
        """
        lower = jnp.asarray(lower)
        if not terms:
            return self.log_prob(lower, mean)
        if self.of_counts:
            return self._log_sum(lower, upper, mean, terms)
        # Each form is given harmless values where the other holds, to keep the derivatives finite.
        is_range = lower < upper
        middle = jax.lax.stop_gradient(mean)
        exact = self.log_prob(jnp.where(is_range, middle, lower), mean)
        ranged = self._log_integral(
            jnp.where(is_range, lower, middle), jnp.where(is_range, upper, np.inf), mean
        )
        return jnp.where(is_range, ranged, exact)

    def _line(self, mean: Array) -> Line:
        return Line(lambda value: self.log_prob(value, mean), mean, self._support == "positive")

    def _log_integral(self, lower: Array, upper: Array, mean: Array) -> Array:
        return self._line(mean).log_between(lower, upper)

    def _log_sum(self, lower: Array, upper: Numbers, mean: Array, terms: int) -> Array:
        # An open range has what the counts below it leave.
        is_open = jnp.isinf(upper)
        counts = jnp.where(is_open, 0, lower) + np.arange(terms).reshape(-1, *[1] * lower.ndim)
        last = jnp.where(is_open, lower - 1, upper)
        summed = logsumexp(jnp.where(counts <= last, self.log_prob(counts, mean), -np.inf), 0)
        rest = -jnp.expm1(summed)
        # Where that is lost to rounding, it is close to a geometric series from its first term.
        lost = rest < jnp.finfo(rest.dtype).eps ** 0.5
        first, second = self.log_prob(jnp.stack([lower, lower + 1]), mean)
        tail = first - jnp.log(-jnp.expm1(jnp.minimum(second - first, np.log(_STEEPEST_TAIL))))
        return jnp.where(is_open, jnp.where(lost, tail, jnp.log(jnp.where(lost, 1, rest))), summed)

    def _shifted(
        self, fn: Callable[["AbstractNoise", Array], Array], linked: Array
    ) -> Callable[[dict[str, Array]], Array]:
        """`fn(noise, mean)` as a function of shifts in the linked mean and the parameters' logarithms."""

        def at(shifts: dict[str, Array]) -> Array:
            own = {name: getattr(self, name) * jnp.exp(each) for name, each in shifts.items() if name != MEAN}
            return fn(changed(self, **own), jnp.asarray(self.link.inverse(linked + shifts[MEAN])))

        return at

    def information(self, linked: Array, names: Sequence[str]) -> Information:
        """Not public: the Fisher information about the mean and the parameters `names`, by quadrature."""
        mean = jnp.asarray(self.link.inverse(linked))
        if self.of_counts:
            centre = mean if self.trials is None else mean * self.trials
            values, log_weights = count_nodes(lambda count: self.log_prob(count, mean), centre, self.trials)
        else:
            values, log_weights = self._line(mean).nodes()
        weights = jax.nn.softmax(jnp.where(jnp.isnan(log_weights), -np.inf, log_weights), 0)
        log_probs = self._shifted(lambda noise, mean: noise.log_prob(values, mean), linked)
        scores = _slopes(log_probs, [MEAN, *names], linked)
        scores = {name: jnp.where(weights > 0, each, 0) for name, each in scores.items()}
        pairs = itertools.combinations_with_replacement(scores, 2)
        return {(a, b): jnp.sum(weights * scores[a] * scores[b], 0) for a, b in pairs}

    def information_between(
        self, lower: Numbers, upper: Numbers, linked: Array, terms: int, names: Sequence[str]
    ) -> Information:
        """Not public: that of a table which may have ranges, as for `log_prob_between`."""
        if not terms:
            return self.information(linked, names)
        keys = [MEAN, *names]
        log_probs = self._shifted(
            lambda noise, mean: noise.log_prob_between(lower, upper, mean, terms), linked
        )
        scores = jax.grad(lambda shifts: jnp.sum(log_probs(shifts)))
        if not self.of_counts:
            # Which values are ranges depends on the values, so the others' expected information is wrong too.
            seconds = _slopes(scores, keys, linked)
            return {(a, b): -seconds[a][b] for a, b in itertools.combinations_with_replacement(keys, 2)}
        # For a range of counts: the observed information in the mean, and the squared score in a parameter.
        zeros = dict.fromkeys(keys, jnp.zeros_like(linked))
        first, second = jax.jvp(scores, (zeros,), (zeros | {MEAN: jnp.ones_like(linked)},))
        ranged = {(name, name): first[name] ** 2 for name in names}
        ranged[MEAN, MEAN] = jnp.maximum(-second[MEAN], 0)
        exact = self.information(linked, names)
        return {pair: jnp.where(lower < upper, ranged.get(pair, 0), each) for pair, each in exact.items()}

    def tails(self, value: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Not public: the probabilities of at most `value`, which is in the support, and of more."""
        below = np.asarray(self.cdf(value, mean), float)
        return below, np.maximum(1 - below, np.finfo(float).eps / 2)

    def quantile(self, share: float, mean: np.ndarray) -> np.ndarray:
        """Not public: the least value with this share at or below it, by bisection."""

        def too_low(value: np.ndarray) -> np.ndarray:
            return self._tails_anywhere(value, mean)[0] < share

        centre = np.ceil(mean) if self.of_counts else mean
        reach = np.maximum(np.abs(centre), 1 if self.of_counts else np.abs(centre).max() * 1e-9 or 1)
        for _ in range(_MOST_GROWTHS):
            holds = too_low(centre - reach) & ~too_low(centre + reach) | np.isnan(mean)
            if holds.all():
                break
            reach = np.where(holds, reach, _GROWTH * reach)
        low = centre - reach
        high = centre + reach
        for _ in range(int(np.log2(np.nanmax(reach))) + 2 if self.of_counts else _HALVINGS):
            middle = np.ceil((low + high) / 2) if self.of_counts else (low + high) / 2
            below = too_low(middle)
            low = np.where(below, middle, low)
            high = np.where(below, high, middle)
        return high + 0  # not minus zero

    def residuals(
        self, lower: np.ndarray, upper: np.ndarray, mean: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """Not public: randomised quantile residuals of values from `lower` to `upper`; always finite."""
        share = generator.random(mean.shape)
        if self.of_counts:
            lower = np.round(lower) - 1
            upper = np.round(upper)
        before = self._tails_anywhere(lower, mean)
        after = self._tails_anywhere(upper, mean)
        below, above = np.maximum((1 - share) * before + share * after, _TINY)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def _tails_anywhere(self, value: np.ndarray, mean: np.ndarray) -> np.ndarray:
        under = {"counts": value < 0, "positive": value <= 0, "real": value == -np.inf}[self._support]
        ends = [under, value == np.inf]
        below, above = self.tails(np.where(ends[0] | ends[1], 1.0, value), mean)
        return np.stack([np.select(ends, [0, 1], below), np.select(ends, [1, 0], above)])


def _slopes(fn: Callable[[dict[str, Array]], PyTree], keys: Sequence[str], like: Array) -> dict[str, PyTree]:
    """The derivative of `fn`, which acts entry by entry, in each of its shifts at 0."""
    zeros = dict.fromkeys(keys, jnp.zeros_like(like))
    _, linear = jax.linearize(fn, zeros)
    return {key: linear(zeros | {key: jnp.ones_like(like)}) for key in keys}


def terms_for(lower: np.ndarray, upper: np.ndarray) -> int:
    """The `terms` that `log_prob_between` needs for these bounds of counts: 0 if every count is exact."""
    most = np.where(np.isinf(upper), lower, upper - lower + 1)[lower < upper].max(initial=0)
    return int(2 ** np.ceil(np.log2(most))) if most else 0
