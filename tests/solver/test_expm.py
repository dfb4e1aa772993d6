"""The matrix exponential and its derivatives, against SciPy's."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

from jaxepi.solver.krogstad import exponentiate

STIFFNESS = [0.1, 7.9, 8.1, 20.0, 40.0, 1e3, 1e6]
DIRECTION = np.random.default_rng(0).normal(size=(3, 3))


def chain(stiffness):
    return np.array([[-stiffness, 0.5, 0], [stiffness, -1.5, 0], [0, 1, -1e-6]])


def exponential(a, reversible=True):
    step = exponentiate(a[None], np.ones((1, 3, 1)), np.ones((1, 1, 3)), 2.0, reversible=reversible)
    return step.change[0, :, :3] + np.eye(3)


@functools.partial(jax.jit, static_argnums=1)
def forward(a, reversible):
    return jax.jvp(functools.partial(exponential, reversible=reversible), (a,), (DIRECTION,))


backward = jax.jit(jax.grad(lambda a: (exponential(a) * DIRECTION).sum()))
each = jax.jit(jax.vmap(exponential))


@pytest.mark.parametrize("stiffness", STIFFNESS)
def test_it_and_both_derivatives_hold_at_any_stiffness(stiffness):
    a = chain(stiffness)
    for reversible in (False, True):
        found = forward(a, reversible)
        wanted = expm_frechet(2 * a, 2 * DIRECTION)
        np.testing.assert_allclose(found, wanted, atol=1e-8)
    np.testing.assert_allclose(backward(a), expm_frechet(2 * a.T, 2 * DIRECTION)[1], atol=1e-8)


def test_a_member_that_is_stiff_or_hopeless_changes_no_other():
    calm, mixed = (each(np.array([chain(s) for s in row])) for row in ([7, 1, 1, 1], [7, 1e8, 1e15, np.nan]))
    np.testing.assert_array_equal(mixed[0], calm[0])
    np.testing.assert_allclose(mixed[1], expm(2 * chain(1e8)), atol=1e-7)
    assert np.isnan(mixed[2:]).all()


def test_second_derivatives_hold_in_reverse_twice_over():
    def slope(a):
        return expm_frechet(2 * a.T, 2 * DIRECTION)[1]

    a = chain(40.0)
    found = jax.jit(jax.grad(lambda a: (backward(a) * DIRECTION.T).sum()))(a)
    np.testing.assert_allclose(
        found, (slope(a + 1e-5 * DIRECTION.T) - slope(a - 1e-5 * DIRECTION.T)) / 2e-5, atol=1e-6
    )


def test_the_gradient_of_members_holds_with_many_inputs():
    inputs = np.random.default_rng(1).normal(size=(1, 3, 9))

    def score(a):
        return (exponentiate(a[None], inputs, np.ones((1, 1, 3)), 2.0).change ** 2).sum()

    members = np.array([chain(1.0), chain(300.0)])
    found = jax.jit(jax.grad(lambda all_of: jax.vmap(score)(all_of).sum()))(members)
    values = jax.jit(jax.vmap(score))
    central = (values(members + 1e-6 * DIRECTION) - values(members - 1e-6 * DIRECTION)) / 2e-6
    np.testing.assert_allclose((found * DIRECTION).sum((1, 2)), central, rtol=1e-6)
