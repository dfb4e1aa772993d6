"""The rules of products and of linear systems, for which XLA calls the same LAPACK routines."""

import math

import numpy as np
from jax.extend.core import JaxprEqn

from .rules import Operation, Rule, Shape, given, require, wanted

# Work, in the units of `block.py`.
_PER_PRODUCT = 1e-4
_PER_MATRIX = 10


def _dot(
    eqn: JaxprEqn,
    dimension_numbers: tuple[tuple[Shape, Shape], tuple[Shape, Shape]],
    preferred_element_type: np.dtype | None,
) -> Operation:
    shape, dtype = wanted(eqn)
    require(given(eqn).dtype == given(eqn, 1).dtype == dtype)

    def as_matrices(side: int) -> Operation:
        sizes = given(eqn, side).shape
        summed, batch = (axes[side] for axes in dimension_numbers)
        free = [axis for axis in range(len(sizes)) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if side else (batch, free, summed)
        order = [axis for group in groups for axis in group]
        merged = [math.prod(sizes[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(merged)

    left, right = as_matrices(0), as_matrices(1)
    # With nothing to sum, a product of matrices is a slow way to multiply.
    is_outer = math.prod(given(eqn).shape[axis] for axis in dimension_numbers[0][0]) == 1
    product = np.multiply if is_outer else np.matmul
    return lambda x, y: product(left(x), right(y)).reshape(shape)


def _permutation(pivots: np.ndarray, size: int) -> np.ndarray:
    result = np.empty((*pivots.shape[:-1], size), np.int32)
    for each in np.ndindex(pivots.shape[:-1]):
        order = list(range(size))
        for row, other in enumerate(pivots[each].tolist()):
            order[row], order[other] = order[other], order[row]
        result[each] = order
    return result


def _lu(eqn: JaxprEqn) -> Operation:
    from scipy.linalg import get_lapack_funcs

    shape, dtype = given(eqn)
    require(all(shape))
    (factorise,) = get_lapack_funcs(["getrf"], dtype=dtype)

    def lu(x: np.ndarray) -> list[np.ndarray]:
        factors, pivots = np.empty(shape, dtype), np.empty((*shape[:-2], min(shape[-2:])), np.int32)
        for each in np.ndindex(shape[:-2]):
            factors[each], pivots[each], _ = factorise(x[each])
        return [factors, pivots, _permutation(pivots, shape[-2])]

    return lu


def _triangular_solve(
    eqn: JaxprEqn, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Operation:
    from scipy.linalg import get_blas_funcs

    shape, dtype = wanted(eqn)
    require(all(shape))
    (solve,) = get_blas_funcs(["trsm"], dtype=dtype)
    options = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}

    def solved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = np.empty(shape, dtype)
        for each in np.ndindex(shape[:-2]):
            result[each] = solve(1.0, a[each], b[each], **options)
        return result

    return solved


def work(eqn: JaxprEqn) -> float:
    """Beyond that of going through the arrays: the products, and a loop in Python over a batch."""
    first, result = given(eqn).shape, wanted(eqn).shape
    if eqn.primitive.name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        return _PER_PRODUCT * math.prod(result) * math.prod(first[axis] for axis in summed)
    batch = math.prod(first[: -1 if eqn.primitive.name == "lu_pivots_to_permutation" else -2])
    return _PER_MATRIX * batch + _PER_PRODUCT * math.prod(result) * first[-1]


RULES: dict[str, Rule] = {
    "dot_general": _dot,
    "lu": _lu,
    "lu_pivots_to_permutation": lambda eqn, permutation_size: lambda x: _permutation(x, permutation_size),
    "triangular_solve": _triangular_solve,
}
