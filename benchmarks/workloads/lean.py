"""`seir_outbreak` as an expert would write it: on a small fixed grid, with the hazards sampled at its nodes.

That keeps the matrices sparse. Its error is that of onsets and relapses alone, each over its peak in any
group, which asks less than `outbreak.error` does.
"""

from typing import Any

import numpy as np
import outbreak
from numpy.polynomial import Polynomial
from scipy.stats import gamma

import jaxepi as je

from .base import Workload, is_symbolic

STEPS = 7  # of classical Runge-Kutta in a week
_NODES = 4  # in a cell


class _Ages:
    """Discontinuous Galerkin with upwind fluxes. The unknowns are the people at each Gauss node, and beyond.

    Attributes:
        ageing: the matrix by which they move on.
        entry: a column that shares out the newcomers.
    """

    def __init__(self, edges: np.ndarray) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        basis = [Polynomial.fromroots(np.delete(nodes, index)) for index in range(_NODES)]
        basis = [each / each(node) for each, node in zip(basis, nodes, strict=True)]
        young, old = np.array([each(np.array([-1, 1])) for each in basis]).T
        inside = np.array([each.deriv()(nodes) for each in basis]) - np.outer(old, old / weights)
        halves = np.diff(edges) / 2
        cells = len(halves)

        # With one cell too many, whose nodes are then merged into the open end.
        speeds = np.append(1 / halves, 0)
        moves = np.kron(np.diag(speeds), inside)
        moves += np.kron(np.diag(speeds[:-1], -1), np.outer(young, old / weights))
        self.size = cells * _NODES + 1
        moves[self.size - 1] = moves[self.size - 1 :].sum(0)
        self.ageing = moves[: self.size, : self.size]
        self.entry = np.pad(young, (0, self.size - _NODES))[:, None]
        self.ages = np.append(edges[:-1, None] + np.outer(halves, 1 + nodes), edges[-1])


class LeanOutbreak(Workload):
    name = "seir_outbreak"
    flows = "onset", "relapse"
    times = outbreak.TIMES
    theta = outbreak.THETA

    def __init__(self) -> None:
        self.latent = _Ages(25 * (np.arange(5) / 4) ** 1.6)
        self.recovered = _Ages(np.arange(7) * 170 / 6)
        given = outbreak.GIVEN["progression"]
        wait = gamma(given["shape"], scale=given["mean"] / given["shape"])
        self.onset = np.exp(wait.logpdf(self.latent.ages) - wait.logsf(self.latent.ages))
        self.initial = np.zeros((2 + self.latent.size + self.recovered.size + 2, 4))  # S, I, E, R, counters
        self.initial[:2] = [outbreak.CASE["initial"][name] for name in "SI"]

    def problem(self, theta: Any) -> tuple[je.AbstractModel, je.Initial]:
        return outbreak.model(theta), outbreak.start()

    def coefficients(self, theta: Any, xp: Any) -> Any:
        """The transmission matrix, and the hazard of relapse at each node."""
        distance = (self.recovered.ages - theta[18]) / theta[19]
        parts = theta[:16], theta[16] + theta[17] * xp.exp(-distance * distance / 2)
        return xp.vertcat(*parts) if is_symbolic(xp) else xp.concatenate(parts)

    def slope(self, time: Any, state: Any, coefficients: Any, xp: Any) -> Any:
        symbolic = is_symbolic(xp)
        matrix = (lambda values: xp.sparsify(xp.DM(values))) if symbolic else xp.asarray
        border = 2 + self.latent.size
        infectious, latent, recovered = state[1:2, :], state[2:border, :], state[border:-2, :]
        # CasADi fills a matrix by columns, which transposes it.
        transposed = coefficients[:16].reshape((4, 4)) if symbolic else coefficients[:16].reshape(4, 4).T
        hazard = xp.repmat(coefficients[16:], 1, 4) if symbolic else coefficients[16:, None]

        infections = state[:1, :] * (infectious @ transposed)
        onsets = matrix(self.onset[None]) @ latent
        recoveries = outbreak.GIVEN["recovery"] * infectious
        relapsing = hazard * recovered
        relapses = xp.sum1(relapsing) if symbolic else hazard.T @ recovered

        def entering(ages: _Ages, people: Any) -> Any:
            return matrix(ages.entry) @ people if symbolic else ages.entry * people

        rows = (
            -infections,
            onsets + relapses - recoveries,
            matrix(self.latent.ageing - np.diag(self.onset)) @ latent + entering(self.latent, infections),
            matrix(self.recovered.ageing) @ recovered - relapsing + entering(self.recovered, recoveries),
            onsets,
            relapses,
        )
        return xp.vertcat(*rows) if symbolic else xp.concatenate(rows)

    def loss(self, first: Any, second: Any) -> Any:
        return outbreak.loss(first, second)

    def error(self, events: Any) -> float:
        wanted = np.stack([outbreak.CASE["series"][name] for name in self.flows], 1)
        return float(np.max(np.abs(np.asarray(events) - wanted) / wanted.max((0, 2), keepdims=True)))
