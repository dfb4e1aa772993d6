"""One observation as arrays: its prediction from a solve, and its likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import Numbers, numbers_for
from ..evidence.noise.base import MEAN, AbstractNoise, Information
from ..modules import changed
from .expectation import AbstractExpectation, Solved
from .padding import ROWS, capacity, filled, repeated
from .small_means import negligible

_SPARE_RANGE_TERMS = 2**16  # probabilities that may be summed for spare rows


class Prediction(NamedTuple):
    """The means of a table's values on the scale of the noise's link, and the logs of its parameters."""

    linked: Float[Array, "row series"]
    log_noise: dict[str, Float[Array, " series"]]


class ObservationTerm(eqx.Module):
    """One observation. Its series stand in the order of the model's groups.

    A value that was not `seen` is a stand-in that the noise allows.
    """

    expectation: AbstractExpectation
    rows: np.ndarray | None  # with replicates, each row's place among those of the expectation
    range_terms: int = eqx.field(static=True)  # for `log_prob_between`
    noise: AbstractNoise  # without the fields that are `given`
    given: dict[str, Float[np.ndarray, "row series"]]
    lower: Float[np.ndarray, "row series"]
    upper: Float[np.ndarray, "row series"]
    seen: np.ndarray
    size: np.ndarray  # of the table, without spare rows

    def padded(self, intervals: int) -> "ObservationTerm":
        """With spare rows, for a solve with so many intervals in all."""
        *members, count, series = self.lower.shape
        grain = ROWS if ROWS * series * self.range_terms <= _SPARE_RANGE_TERMS else 1
        length = capacity(count, grain)
        rows = np.broadcast_to(np.arange(count), (*members, count)) if self.rows is None else self.rows
        return changed(
            self,
            expectation=self.expectation.padded(capacity(int(rows.max()) + 1, grain), intervals),
            rows=repeated(rows, length),
            given={name: repeated(each, length, -2) for name, each in self.given.items()},
            lower=repeated(self.lower, length, -2),
            upper=repeated(self.upper, length, -2),
            seen=filled(self.seen, length, False, -2),
        )

    def _parameters(self) -> dict[str, Array]:
        return {name: each for name, each in self.noise.parameters().items() if name not in self.given}

    def predict(self, solved: Solved) -> Prediction:
        """For a term without parameters."""
        mean = self.expectation.mean(solved)
        if self.rows is not None:
            mean = mean[self.rows]
        logs = {name: jnp.log(each) + jnp.zeros_like(mean[0]) for name, each in self._parameters().items()}
        return Prediction(self.noise.link.forward(mean), logs)

    def admissible(self) -> Array | bool:
        """Whether no setting that is a number is negative."""
        ok = True
        for value in (*self.expectation.settings.values(), *self._parameters().values()):
            if eqx.is_array(value):
                ok = ok & jnp.all(value >= 0)
        return ok

    def without_expectation(self) -> "ObservationTerm":
        """What is needed once there is a prediction, with nothing of the model to compile for."""
        return changed(self, expectation=None, noise=changed(self.noise, **dict.fromkeys(self._parameters())))

    def distribution(
        self, prediction: Prediction, row: int | slice = slice(None)
    ) -> tuple[AbstractNoise, Numbers]:
        """The noise with the predicted parameters, and its means: of all rows, or of one."""
        xp = numbers_for(self, prediction)
        fields = {name: xp.exp(each) for name, each in prediction.log_noise.items()}
        fields |= {name: each[row] for name, each in self.given.items()}
        return changed(self.noise, **fields), self.noise.link.inverse(prediction.linked[..., row, :])

    def expected(self, prediction: Prediction) -> Numbers:
        """In the units of the table."""
        noise, mean = self.distribution(prediction)
        return mean if noise.trials is None else mean * noise.trials

    def log_probs(self, prediction: Prediction) -> Float[Array, "row series"]:
        noise, mean = self.distribution(prediction)
        each = noise.log_prob_between(self.lower, self.upper, jnp.asarray(mean), self.range_terms)
        return jnp.where(self.seen, each, 0)

    def log_likelihood(self, prediction: Prediction) -> Array:
        return jnp.sum(self.log_probs(prediction))

    def weights(self, prediction: Prediction) -> Information:
        """The information in each value."""
        noise, _ = self.distribution(prediction)
        names = list(prediction.log_noise)
        found = noise.information_between(self.lower, self.upper, prediction.linked, self.range_terms, names)
        used = self.seen
        if noise.of_counts:
            used = used & ~negligible(self.upper, self.expected(prediction), self.size)
        return {pair: jnp.where(used, each, 0) for pair, each in found.items()}

    def information(self, prediction: Prediction) -> Callable[[Prediction], Prediction]:
        weights = self.weights(prediction)
        weights |= {(second, first): each for (first, second), each in weights.items()}

        def product(change: Prediction) -> Prediction:
            changes = {MEAN: change.linked} | change.log_noise
            sums = {
                name: jnp.asarray(sum(each * changes[b] for (a, b), each in weights.items() if a == name))
                for name in changes
            }
            return Prediction(sums.pop(MEAN), {name: each.sum(0) for name, each in sums.items()})

        return product
