"""Functions that are a polynomial on each panel."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...arrays import divide


class Curve(eqx.Module):
    """A function of time or of age. Each group may be asked about a time of its own."""

    starts: Float[Array, " panel"]
    lengths: Float[Array, " panel"]
    coefficients: Float[Array, "panel power *space group"]

    def _polynomial(self, coefficients: Array, times: Float[Array, "at group"]) -> Array:
        panel = jnp.clip(jnp.searchsorted(self.starts, times, side="left") - 1, 0, len(self.starts) - 1)
        panel = jnp.maximum(panel, jnp.argmax(self.lengths > 0))
        share = jnp.clip(divide(times - self.starts[panel], self.lengths[panel]), 0, 1)
        spaces = [1] * (coefficients.ndim - 3)
        own = jnp.take_along_axis(coefficients, panel.reshape(len(times), 1, *spaces, -1), 0)
        share = share.reshape(len(times), *spaces, -1)
        value = own[:, -1]
        for power in range(own.shape[1] - 2, -1, -1):
            value = value * share + own[:, power]
        return value

    def __call__(self, times: Float[Array, "at group"]) -> Float[Array, "at *space group"]:
        return self._polynomial(self.coefficients, times)

    def integral(self, times: Float[Array, "at group"]) -> Float[Array, "at *space group"]:
        rest = [1] * (self.coefficients.ndim - 2)
        powers = np.arange(1, self.coefficients.shape[1] + 1).reshape(-1, *rest)
        terms = self.coefficients * self.lengths.reshape(-1, 1, *rest) / powers
        whole = jnp.sum(terms, 1, keepdims=True)
        return self._polynomial(jnp.concatenate([jnp.cumsum(whole, 0) - whole, terms], 1), times)
