"""Krogstad's method as a diffrax solver."""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...errors import InputError
from ..krogstad import apply, exponentiate, stage_inputs
from .semilinear import AbstractSemilinear, RealScalar

_PARTS = 4  # of a step, under one polynomial
_FROM_VALUES = np.linalg.inv(np.vander(np.linspace(0, 1, _PARTS + 1)))
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 24


class _Quartic(diffrax.AbstractLocalInterpolation):
    t0: RealScalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: RealScalar  # pyright: ignore[reportIncompatibleVariableOverride]
    ys: Float[Array, "5 ..."]

    def evaluate(self, t0: RealScalar, t1: RealScalar | None = None, left: bool = True) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        length = self.t1 - self.t0
        share = (t0 - self.t0) / jnp.where(length == 0, 1, length)
        weights = jnp.polyval(jnp.asarray(_FROM_VALUES, self.ys.dtype), jnp.full(_PARTS + 1, share))
        return self.ys[0] + jnp.tensordot(weights, self.ys - self.ys[0], 1, precision="highest")


def _unwrapped(terms: diffrax.AbstractTerm) -> tuple[AbstractSemilinear, ArrayLike]:
    """The field and the direction of time, from the term in which `diffeqsolve` has wrapped them."""
    field = getattr(getattr(terms, "term", terms), "vector_field", terms)
    if not isinstance(field, AbstractSemilinear):
        raise InputError(
            "Krogstad needs the linear part of its field, so it takes diffrax.ODETerm(field) of what "
            f"vector_field returns, and not a function around it or a backward adjoint; got {field!r:.100}"
        )
    return field, getattr(terms, "direction", 1)


class Krogstad(diffrax.AbstractAdaptiveSolver):
    """jaxepi's exponential method as a diffrax solver, for `diffrax.ODETerm(vector_field(...))`.

    It is of fourth order, and solves the field's linear part exactly, so fine cells, steep hazards and
    diffusion do not limit its steps. It has an error estimate, for a `PIDController`, and dense output.
    Each of its steps takes one matrix exponential and four steps of the method.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Quartic

    def order(self, terms: diffrax.AbstractTerm) -> int:
        """Not public: for diffrax."""
        return 4

    def func(self, terms: diffrax.AbstractTerm, t0: RealScalar, y0: Array, args: PyTree) -> Array:
        """Not public: for diffrax."""
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: RealScalar, t1: RealScalar, y0: Array, args: PyTree
    ) -> None:
        """Not public: for diffrax."""
        _unwrapped(terms)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: RealScalar,
        t1: RealScalar,
        y0: Array,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[Array, Array, dict[str, Array], None, diffrax.RESULTS]:
        """Not public: for diffrax."""
        field, direction = _unwrapped(terms)
        h = (t1 - t0) / _PARTS
        propagator = exponentiate(field.a, field.b, field.c, jnp.asarray(direction * h))
        matrix = jnp.concatenate([propagator.change, propagator.counts], -2)

        def part(y: Array, index: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            def inputs(stage: int, reads: Array) -> Array:
                time = jnp.minimum(t0 + h * (index + (0, 0.5, 0.5, 1)[stage]), t1)  # on its side of a jump
                return field.inputs(direction * time, reads)

            x = y[..., : field.a.shape[-1]]
            sums, _ = stage_inputs(propagator, apply(propagator.reads, x), inputs)
            y = y + apply(matrix, jnp.concatenate([x, *sums], -1))
            return y, (y, sums[0], sums[-1])

        y1, (later, first, last) = jax.lax.scan(part, y0, jnp.arange(_PARTS, dtype=y0.dtype))
        ys = jnp.concatenate([y0[None], later])
        # A part's last stage and the next one's first are at one time: an embedded method of third order.
        # That finds no error in a linear problem, where the polynomial through the parts still has one.
        on_last = matrix[..., matrix.shape[-1] - last.shape[-1] :]
        defect = jnp.sum(abs(jax.vmap(lambda gap: apply(on_last, gap))(first[1:] - last[:-1])), 0)
        error = defect + abs(jnp.tensordot(_FOURTH_DIFFERENCE, ys - y0, 1, precision="highest"))
        return y1, error, {"ys": ys}, None, diffrax.RESULTS.successful
