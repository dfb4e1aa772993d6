import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.analysis.roots import implicit_root
from jaxepi.compiling import lazy_jit


def test_a_root_has_its_derivatives_of_every_order_in_both_modes():
    def cube_root(a):
        positive = a > 0  # a value without derivatives in the closure
        return implicit_root(lambda x: jnp.where(positive, x**3 - a, x), jnp.cbrt(a))

    def constant(a):
        return implicit_root(lambda x: x - 1, a / 8)

    @lazy_jit
    def derivatives(a):
        orders = [cube_root, jax.grad(cube_root), jax.jacfwd(cube_root), jax.hessian(cube_root)]
        return [jax.vmap(each)(a) for each in (*orders, jax.grad(jax.grad(cube_root)), jax.grad(constant))]

    found = np.ravel(derivatives(np.array([8.0])))
    np.testing.assert_allclose(found, [2, 1 / 12, 1 / 12, -1 / 144, -1 / 144, 0], 1e-14)
