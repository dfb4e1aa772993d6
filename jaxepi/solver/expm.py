"""The matrix exponential, by scaling and squaring with a Taylor polynomial.

It is kept without the identity, so that small rates keep their digits. A matrix may have more rows than
columns: the columns that it lacks, those of the counters, are zero.

Moler and Van Loan (2003), "Nineteen dubious ways to compute the exponential of a matrix, twenty-five years
later". The polynomial is from Bader, Blanes and Casas (2019), "Computing the matrix exponential with an
optimized Taylor polynomial approximation".
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..staging.linear import linear_map

Product = Callable[[Array, Array], Array]

_NORM = 2.0  # up to which the polynomial is good

# Numbers of squarings.
_LEAST = 4
_MOST = 36

# The polynomial of degree 8 in three products, in the paper's symbols.
_ROOT = 177**0.5
_X1 = (1 + _ROOT) / 132
_X2 = (1 + _ROOT) / 528
_X3 = 2 / 3
_X4 = (29 * _ROOT - 271) / 210
_X5 = 11 * (_ROOT - 1) / 840
_X6 = 11 * (_ROOT - 9) / 3360
_X7 = (89 - _ROOT) / 2240
_Y2 = (857 - 58 * _ROOT) / 630


def product(left: Array, right: Array) -> Array:
    """The product of two such matrices."""
    return jnp.matmul(left, right[..., : left.shape[-1], :], precision="highest")


def _doubled(product: Product, change: Array) -> Array:
    return 2 * change + product(change, change)


def _taylor(product: Product, z: Array) -> Array:
    z2 = product(z, z)
    z4 = product(z2, _X1 * z + _X2 * z2)
    left = _X3 * z2 + z4
    return z + _Y2 * z2 + _X4 * left + product(left, _X5 * z + _X6 * z2 + _X7 * z4)


def _repeated(product: Product, change: Array, count: Int[Array, ""]) -> Array:
    return jax.lax.fori_loop(0, count, lambda _, each: _doubled(product, each), change)


def _carried(
    product: Product, change: Array, count: Int[Array, ""], vector: Array, *, transposed: bool, bounded: bool
) -> Array:
    """`vector` times the derivative of `_repeated`.

    The derivatives of the squarings commute, as their matrices do. So the transposes too can be taken from
    the first to the last, and nothing has to be kept.
    """
    doubled = functools.partial(_doubled, product)

    def onward(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        if not transposed:
            return jax.jvp(doubled, pair[:1], pair[1:])
        after, back = jax.vjp(doubled, pair[0])
        return after, *back(pair[1])

    @jax.checkpoint
    def if_due(index: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.lax.cond(index < count, onward, lambda _, same: same, index, pair)

    if bounded:
        return jax.lax.fori_loop(0, _MOST, if_due, (change, vector))[1]
    return jax.lax.fori_loop(0, count, onward, (change, vector))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeated_either_way(product: Product, change: Array, count: Int[Array, ""]) -> Array:
    return _repeated(product, change, count)


@_repeated_either_way.defjvp
def _repeated_jvp(
    product: Product, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    moved = linear_map(functools.partial(_carried, product), *primals, tangents[0])
    return _repeated_either_way(product, *primals), moved


def expm1_twice(
    matrix: Float[Array, "... row column"],
    norm: Float[Array, ""],
    *,
    reversible: bool,
    product: Product = product,
) -> tuple[Array, Array]:
    """`exp(matrix / 2) − I` and `exp(matrix) − I`, or NaN if `norm` is too large for any scaling.

    Only if `reversible` is there a reverse derivative; forward ones are quicker without. `product` must be
    associative.
    """
    count = jnp.ceil(jnp.log2(jax.lax.stop_gradient(norm) / _NORM))
    possible = count <= _MOST
    count = jnp.where(possible & (count > _LEAST), count, _LEAST).astype(np.int32)
    scale = jnp.asarray(0.5 ** np.arange(_MOST + 1))[count]  # exact, as a computed power need not be
    change = _taylor(product, matrix * jnp.where(possible, scale, np.nan))
    half = (_repeated_either_way if reversible else _repeated)(product, change, count - 1)
    return half, _doubled(product, half)
