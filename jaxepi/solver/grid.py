"""An age grid: cells of unequal width and an open last bin, with ageing and rates as matrices on it.

The method is discontinuous Galerkin with upwind flux, for which see `galerkin.py`.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..arrays import divide, gauss
from ..models.start import Spread
from ..profiles.base import AbstractProfile
from .galerkin import element

_SHORTEST_TAIL = 1e-4  # of the grid's length; a mean over a shorter stretch past its end is mostly rounding


@functools.cache
def _unit_ageing(degree: int, cells: int) -> np.ndarray:
    """Upwind ageing through cells of unit width and into the last bin. Its columns sum to zero."""
    cell = element(degree)
    size = cells * cell.size
    matrix = np.zeros((size + 1, size + 1))
    matrix[:size, :size] = np.kron(np.eye(cells), cell.ageing)
    matrix[:size, :size] += np.kron(np.eye(cells, k=-1), np.outer(cell.left, cell.outflow))
    matrix[size, size - cell.size : size] = cell.outflow
    return matrix


@functools.cache
def projection_rule(degree: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    first, other = (element(degree).by_parts(singular=singular) for singular in (True, False))
    shares, tables = zip(first, *[other] * (cells - 1), strict=True)
    return np.array(shares), np.array(tables)


class Grid(eqx.Module):
    """The grid of one compartment or delay line. Its group axis has length 1 if all groups share it.

    Only the first `count` cells have a width. The others act as part of the last bin, so that the
    number in use can change without a change of shape.
    """

    edges: Float[Array, "edge group"]
    count: Int[Array, " group"]
    reach: Float[Array, ""]  # nobody can be older
    degree: int = eqx.field(static=True)

    @property
    def cells(self) -> int:
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        """The unknowns of one group."""
        return self.cells * (self.degree + 1) + 1

    @property
    def used(self) -> Array:
        return self.count > np.arange(self.cells)[:, None]

    @property
    def widths(self) -> Float[Array, "cell group"]:
        return jnp.where(self.used, jnp.diff(self.edges, axis=0), self.edges[-1])

    @property
    def entry(self) -> np.ndarray:
        """How one person who arrives at age 0 is shared among the unknowns."""
        return np.pad(element(self.degree).left, (0, self.size - self.degree - 1))

    @property
    def speeds(self) -> Float[Array, "group size"]:
        """One over the width of each unknown's cell."""
        return jnp.pad(jnp.repeat(1 / self.widths.T, self.degree + 1, axis=1), ((0, 0), (0, 1)))

    def ageing(self) -> Float[Array, "group size size"]:
        return self.speeds[:, None, :] * _unit_ageing(self.degree, self.cells).copy()

    def project(self, profile: AbstractProfile) -> tuple[Float[Array, "group size size"], Array]:
        """Multiplication by `profile` as a matrix, and the least of its means over the cells."""
        shares, table = projection_rule(self.degree, self.cells)
        end = self.edges[-1]
        spans = jnp.diff(self.edges, axis=0)
        inside = self.edges[:-1, None] + shares[..., None] * spans[:, None]
        # The last bin takes the mean of a stretch past the end, or of the last cell if none is in reach.
        beyond = jnp.clip(self.reach - end, 0, end / 2)
        far = beyond > _SHORTEST_TAIL * end
        ages = jnp.concatenate([self.edges[:1], inside.reshape(-1, len(end)), (end + beyond)[None]])
        total = profile.integrate_along(ages)
        within = total[1:-1].reshape(*shares.shape, -1)
        rises = (within - total[: -2 : shares.shape[1], None]) / self.widths[:, None]
        means = rises[:, -1]
        last = jnp.sum(jnp.where(np.arange(self.cells)[:, None] == self.count - 1, means, 0), 0)
        tail = jnp.where(far, (total[-1] - total[-2]) / jnp.where(far, beyond, 1), last)

        blocks = jnp.einsum("cqij,cql->cijl", table.copy(), rises, precision="highest")
        blocks = jnp.where(self.used[:, None, None], blocks, np.eye(self.degree + 1)[..., None] * tail)
        blocks = jnp.moveaxis(blocks, -1, 0)[:, :, :, None, :] * np.eye(self.cells)[:, None, :, None]
        matrix = jnp.pad(blocks.reshape(-1, self.size - 1, self.size - 1), ((0, 0), (0, 1), (0, 1)))
        corner = np.diag(np.arange(self.size) == self.size - 1)
        # Relative to the largest, since rounding leaves a mean that should be 0 on either side of it.
        least = divide(
            jnp.minimum(jnp.min(means), jnp.min(tail)), jnp.maximum(jnp.max(abs(means)), jnp.max(abs(tail)))
        )
        return matrix + corner * tail[:, None, None], least

    def masses(self, spread: Spread) -> Float[Array, "*space group size"]:
        """The unknowns of an age density. Whoever the cells do not hold is in the last bin."""
        groups = self.edges.shape[1]
        pieces = jnp.broadcast_to(spread.pieces[:, None], (len(spread.pieces), groups))
        cuts = jnp.sort(jnp.minimum(jnp.concatenate([pieces, self.edges]), self.edges[-1]), axis=0)
        nodes, weights = (each[:, None] for each in gauss(self.degree + 3))
        spans = jnp.diff(cuts, axis=0)[:, None]
        ages = jnp.where(spans > 0, cuts[:-1, None] + spans * nodes, self.edges[-1] / 2)
        # All nodes between two cuts lie in one cell.
        middle = ages[:, len(nodes) // 2, None]
        home = (middle >= self.edges[:-1]) & (middle < self.edges[1:]) & self.used
        lower, width = (jnp.sum(home * each, 1, keepdims=True) for each in (self.edges[:-1], self.widths))
        basis = element(self.degree).values(divide(ages - lower, width)) * (spans * weights)[..., None]
        density = spread.density(ages.reshape(-1, groups))
        density = density.reshape(*ages.shape[:2], *density.shape[1:])
        home = home.astype(basis.dtype)
        if groups == 1:
            parts = jnp.einsum("pa...g,pan->p...gn", density, basis[:, :, 0], precision="highest")
            cells = jnp.einsum("p...gn,pc->...gcn", parts, home[..., 0], precision="highest")
        else:
            parts = jnp.einsum("pa...g,pagn->p...gn", density, basis, precision="highest")
            cells = jnp.einsum("p...gn,pcg->...gcn", parts, home, precision="highest")
        cells = cells.reshape(*cells.shape[:-2], -1)
        return jnp.concatenate([cells, (spread.total - jnp.sum(cells, -1))[..., None]], -1)

    def below(self, ages: Float[Array, "at group"]) -> Float[Array, "group at size"]:
        """The part of each unknown that is younger than each age, for ages within the cells."""
        shares = (ages[:, None] - self.edges[:-1]) / self.widths
        # Half-open cells, with the last in use open at the top, keep the derivative whole on an edge.
        full = (shares >= 1) & (np.arange(self.cells)[:, None] < self.count - 1)
        shares = jnp.where(full, 1, jnp.where((shares < 0) | ~self.used, 0, shares))
        parts = jnp.moveaxis(element(self.degree).below(shares), 2, 0)
        return jnp.pad(parts.reshape(*parts.shape[:2], -1), ((0, 0), (0, 0), (0, 1)))
