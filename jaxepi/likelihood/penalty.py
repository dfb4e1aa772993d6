"""The roughness penalty of a spline, and the choice of its weight by marginal likelihood.

The marginal likelihood is taken in the Laplace approximation, as in Wood (2011), "Fast stable restricted
maximum likelihood and marginal likelihood estimation of semiparametric generalized linear models".
"""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..arrays import Numbers
from ..free.space import entries_of, substitute
from ..modules import changed
from ..profiles.spline import Spline

FIRST_GUESS = 0.01  # the weight from which an automatic choice starts
_TRIAL_WEIGHTS = np.geomspace(1e-8, 1e4, 1201)  # past its ends a spline is as good as free, or straight
_SWEEPS = 10  # over several weights, each of which shifts the best value of the others
_RIDGE = 1e-8  # keeps a singular Hessian solvable
_RANK_CUTOFF = 1e-5  # of singular values, below which a direction is rounding and not penalised
_LEAST_GROWTH = 1e-12  # keeps a logarithm finite where a smaller weight leaves the Hessian singular


def penalised_splines(templates: Iterable[PyTree]) -> list[Spline]:
    """Each spline with a roughness and a free value, once, however many outbreaks share it."""
    found = {}
    for node in jax.tree.leaves(list(templates), is_leaf=lambda node: isinstance(node, Spline)):
        if isinstance(node, Spline) and node.roughness:
            used = entries_of(node.values)
            if len(used):
                found.setdefault(tuple(used), node)
    return list(found.values())


def penalty_residuals(template: Spline, values: Numbers) -> Float[Array, " residual"]:
    """Numbers whose squares sum to `∫ (log f)''²`, with the knots scaled to span 0 to 1.

    `f` has natural ends, whatever the spline's own: this is the least bending that its values force on any
    curve. The integral along free ends would charge for their curvature too, and pull them straight again.
    A third derivative would not, but leaves a parabola unpenalised, which runs off where data are thin.
    """
    spline = changed(substitute(template, values), ends="natural")
    second = spline.second_derivatives()
    widths = jnp.diff(spline.all_knots())
    scale = jnp.sqrt(widths * jnp.sum(widths, -1, keepdims=True) ** 3)
    # The mean square of a linear function is its mean squared, plus its change squared over 12.
    mean = (second[..., 1:] + second[..., :-1]) / 2
    change = jnp.diff(second) / 12**0.5
    return jnp.ravel(jnp.stack([scale * mean, scale * change]))


def chosen_weights(
    weights: np.ndarray,
    automatic: Sequence[bool],
    gradient: np.ndarray,
    hessian: np.ndarray,
    linearised: Sequence[tuple[Numbers, Numbers]],
) -> np.ndarray:
    """The weights that maximise the Laplace approximation to the marginal likelihood.

    The objective is taken to be quadratic, with this `gradient` and `hessian` at the present `weights`.
    Each weight in turn is then moved to the best on a fine grid, which needs no good start and cannot creep.

    Args:
        linearised: each spline's `penalty_residuals`, and their Jacobian.
    """
    weights = np.array(weights)
    hessian = np.array(hessian)
    gradient = np.array(gradient)
    for _ in range(1 if sum(automatic) == 1 else _SWEEPS):
        for which in np.flatnonzero(automatic).tolist():
            full_residual, full_jacobian = map(np.asarray, linearised[which])
            residual, jacobian = _of_full_rank(full_residual, full_jacobian)
            if not len(residual):
                continue
            immovable = float(full_residual @ full_residual - residual @ residual)
            best = _best_weight(weights[which], gradient, hessian, residual, jacobian, immovable)
            change = best - weights[which]
            gradient += change * jacobian.T @ residual
            hessian += change * jacobian.T @ jacobian
            weights[which] = best
    return weights


def _of_full_rank(residual: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both in a basis of those combinations of the residuals that the free entries can move."""
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    rank = int(np.sum(singular > _RANK_CUTOFF * singular.max(initial=0)))
    return left[:, :rank].T @ residual, singular[:rank, None] * right[:rank]


def _best_weight(
    weight: float,
    gradient: np.ndarray,
    hessian: np.ndarray,
    residual: np.ndarray,
    jacobian: np.ndarray,
    immovable: float,
) -> float:
    """For one spline. `immovable` is the part of its sum of squares that no free entry can change."""
    ridge = _RIDGE * np.eye(len(gradient))
    solved = np.linalg.solve(hessian + ridge, np.column_stack([jacobian.T, gradient]))
    # On these axes the residuals are independent, so a change of weight acts on each alone.
    variances, axes = np.linalg.eigh(jacobian @ solved[:, :-1])
    squares_at_optimum = (axes.T @ (residual - jacobian @ solved[:, -1])) ** 2
    changes = _TRIAL_WEIGHTS - weight
    growth = np.maximum(1 + changes[:, None] * variances, _LEAST_GROWTH)
    misfit = changes * (np.sum(squares_at_optimum / growth, 1) + immovable)
    cost = misfit + np.log(growth).sum(1) - len(residual) * np.log(_TRIAL_WEIGHTS)
    return _TRIAL_WEIGHTS[np.argmin(cost)]
