"""The spectral radius of a matrix without negative entries, by products alone.

Squaring involves no cancellation, and minds neither a period, nor a zero diagonal, nor equal components.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..arrays import divide


def product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def reaches(matrix: Float[Array, "n n"]) -> Bool[Array, "n n"]:
    """Whether a path leads from the column to the row. Each reaches itself."""

    def double(_: int, paths: Array) -> Array:
        return jnp.minimum(paths @ paths, 1)

    paths = ((matrix > 0) | jnp.eye(len(matrix), dtype=bool)).astype(jnp.float32)
    return jax.lax.fori_loop(0, (len(matrix) - 1).bit_length(), double, paths) > 0


def radii(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Bool[Array, "n n"]]:
    """The radius of each index's strongly connected component, and `reaches`. No derivatives."""
    matrix = jax.lax.stop_gradient(matrix)
    paths = reaches(matrix)
    if len(matrix) == 1:
        return matrix[0], paths
    together = paths & paths.T

    def square(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, radius, root = state
        size = jnp.max(jnp.where(together, jnp.sum(power, 1), 0), 1)
        power = divide(power, size[:, None])
        return product(power, power), radius * size**root, root / 2

    start = jnp.where(together, matrix, 0), jnp.ones_like(matrix[0]), jnp.ones((), matrix.dtype)
    return jax.lax.fori_loop(0, jnp.finfo(matrix.dtype).nmant + 2, square, start)[1], paths


def projector(matrix: Float[Array, "n n"], own: Array, paths: Array) -> Float[Array, "n n"]:
    """The right Perron vector times the left one, with trace 1; where components tie, their mean."""
    top, together, eps = jnp.max(own), paths & paths.T, jnp.finfo(matrix.dtype).eps
    leading = own >= top * (1 - eps**0.5)
    tied = jnp.any(leading[:, None] & leading & ~together) | (top == 0)
    power = jnp.where(tied & ~together, 0, matrix) / jnp.where(top > 0, top, 1) + jnp.eye(len(matrix))

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = product(power, power)
        return power / jnp.trace(power), None

    return jax.lax.scan(square, power, length=36 if eps < 1e-10 else 17)[0]


@jax.custom_jvp
def radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    return jnp.max(radii(matrix)[0])


@radius.defjvp
def _radius_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (matrix,), (change,) = primals, tangents
    return radius(matrix), jnp.sum(projector(matrix, *radii(matrix)).T * change)
