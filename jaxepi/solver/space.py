"""Space as a cosine series, in which diffusion without flux through the edge is diagonal.

Products are taken at the centres of equal cells: cosine collocation, a pseudospectral method. See
Boyd (2001), "Chebyshev and Fourier Spectral Methods".
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..arrays import Rule, as_float, enforce, gauss
from ..errors import InputError

Positions = ArrayLike | Sequence[ArrayLike] | Sequence[Sequence[ArrayLike]]

# Of the quadrature along a side, by the number of sides. More catch a narrower seed, and cost more.
_PANELS = {1: 1200, 2: 120}


@dataclasses.dataclass(frozen=True)
class Space:
    """A box with `points` cosines along each side. With no sides there is no space, and no axis for it.

    Arrays have the modes flattened on axis 0. The first coefficient is the mean over the box.
    """

    sides: tuple[float, ...] = ()
    points: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (math.prod(self.points),) if self.sides else ()

    def _waves(self) -> list[np.ndarray]:
        return [np.pi * np.arange(count) / side for side, count in zip(self.sides, self.points, strict=True)]

    def decay(self) -> np.ndarray:
        """Minus the Laplacian's eigenvalue for each mode."""
        return functools.reduce(np.add.outer, [waves**2 for waves in self._waves()]).ravel()

    def _transform(self, matrices: list[np.ndarray], values: Array) -> Array:
        if not self.sides:
            return values
        values = values.reshape(*(matrix.shape[1] for matrix in matrices), *values.shape[1:])
        for axis, matrix in enumerate(matrices):
            values = jnp.moveaxis(jnp.tensordot(matrix, values, (1, axis), precision="highest"), 0, axis)
        return values.reshape(-1, *values.shape[len(matrices) :])

    def cosines(self) -> list[np.ndarray]:
        """For each side, the matrix from coefficients to the values at the centres of equal cells."""
        return [np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n) for n in self.points]

    def to_points(self, coefficients: Array) -> Array:
        """The values at the centres of equal cells."""
        return self._transform(self.cosines(), coefficients)

    def to_modes(self, values: Array) -> Array:
        return self._transform([np.linalg.inv(matrix) for matrix in self.cosines()], values)

    def uniform(self, value: Array) -> Array:
        return jnp.pad(value[None], [(0, self.shape[0] - 1)] + [(0, 0)] * value.ndim) if self.sides else value

    def mean(self, coefficients: Array, axis: int = 0) -> Array:
        return jax.lax.index_in_dim(coefficients, 0, axis, keepdims=False) if self.sides else coefficients

    def project(self, fn: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The coefficients of a function of one position, by fine quadrature, and its least value."""
        nodes, weights = gauss(4)
        axes = []
        matrices = []
        for side, waves in zip(self.sides, self._waves(), strict=True):
            panels = max(len(waves), _PANELS[len(self.sides)])
            positions = (side * (np.arange(panels)[:, None] + nodes) / panels).ravel()
            norms = np.where(waves == 0, 1, 2)[:, None] / panels
            matrices.append(norms * np.cos(np.outer(waves, positions)) * np.tile(weights, panels))
            axes.append(positions)
        # The barrier stops the compiler from evaluating `fn` itself, which it does very slowly.
        axes = jax.lax.optimization_barrier([jnp.asarray(each) for each in axes])
        mesh = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        values = jax.vmap(fn)(mesh[:, 0] if len(axes) == 1 else mesh)
        return self._transform(matrices, values), jnp.min(values)

    def resized(self, coefficients: Array, other: "Space") -> Array:
        """Coefficients of `other`, a space on the same box, cut or padded to this one's modes."""
        matrices = [np.eye(new, old) for new, old in zip(self.points, other.points, strict=True)]
        return self._transform(matrices, coefficients)

    def _inside(self, name: str, positions: Array) -> None:
        sides = np.array(self.sides)
        within = Rule(lambda v: (v >= 0) & (v <= sides * (1 + 1e-6)), f"lie in the box of sides {self.sides}")
        enforce([(name, positions, within)])

    def at(self, points: Positions) -> Float[Array, "point mode"]:
        """Each mode's value at each point."""
        given = as_float(points, "points")
        if len(self.sides) == 2 and (given.ndim not in (1, 2) or given.shape[-1] != 2):
            raise InputError(f"points on a rectangle have shape (point, 2), got {given.shape}")
        positions = given.reshape(-1, len(self.sides))
        self._inside("points", positions)
        factors = [jnp.cos(positions[:, [axis]] * waves) for axis, waves in enumerate(self._waves())]
        return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)

    def over(self, region: Positions | None = None) -> Float[Array, " mode"]:
        """Each mode's integral over `region`: `(low, high)`, a pair of those, or by default the box."""
        if region is None:
            return jnp.asarray(math.prod(self.sides) * np.eye(1, self.shape[0])[0])
        limits = as_float(region, "region")
        if limits.shape not in ((len(self.sides), 2), (2,) * len(self.sides)):
            wanted = "(low, high)" if len(self.sides) == 1 else "((left, right), (bottom, top))"
            raise InputError(f"region must be {wanted}, got {region!r}")
        limits = limits.reshape(-1, 2)
        self._inside("region", limits.T)
        enforce([("region", limits, Rule(lambda v: v[:, 0] < v[:, 1], "run from low to high"))])
        factors = [
            high * jnp.sinc(waves * high / np.pi) - low * jnp.sinc(waves * low / np.pi)
            for (low, high), waves in zip(limits, self._waves(), strict=True)
        ]
        return functools.reduce(jnp.kron, factors)
