"""Whether an optimiser that a user gives can serve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..errors import InputError

_STEEP = 100.0  # the slope of the trial objective, well above the noise that some optimisers add


def check_optimiser(optimizer: object, position: np.ndarray) -> None:
    """Try one update on a bowl, with all that a fit passes to it."""
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05), got {optimizer!r:.200}"
        )

    def bowl(at: Array) -> Array:
        return _STEEP / 2 * jnp.sum((at + 1) ** 2)

    @jax.jit
    def rise(at: Array) -> Array:
        value, slope = jax.value_and_grad(bowl)(at)
        update = optax.with_extra_args_support(optimizer).update
        step, _ = update(slope, optimizer.init(at), at, value=value, grad=slope, value_fn=bowl)
        return jnp.vdot(slope, jnp.asarray(step))

    try:
        climbs = rise(np.zeros_like(position)) > 0
    except (TypeError, ValueError, AttributeError, AssertionError) as error:
        raise InputError(
            "this optimizer cannot serve: a fit gives it one vector of parameters, the gradient, and the "
            f"arguments value, grad and value_fn. optax says: {str(error).partition(chr(10))[0]:.200}"
        ) from error
    if climbs:
        raise InputError(
            "this optimizer moves along the gradient, and so away from the optimum; chain it with "
            "optax.scale_by_learning_rate"
        )
