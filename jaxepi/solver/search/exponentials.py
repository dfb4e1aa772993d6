"""The matrices of Krogstad's step for many lengths at once, in NumPy.

They are those of `krogstad.exponentiate`. Here sizes and norms are known, so all lengths share the powers
of `A`, and each is squared only as often as it must be.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_TRUNCATION = 1e-11  # of the series, for the fastest mode, which has all but died out after a step
_DEGREES = (8, 20)  # of the series: the more lengths share its powers, the more it pays to have
_MOST_SQUARINGS = 40
_LEAST_RADIUS = 1 / 16  # of the norm; past it, terms of the series could be far larger than their sum
_MOST_SPARE = 2**27  # numbers, which take no memory until they are written
_BATCH = 2**16  # entries to work on at once, which then stay in the cache


class StepMatrices(NamedTuple):
    """One step. Each multiplies from the right, and has the axes `(*space, group, column, row)`.

    The results of a step are the change of the state, and then the counts.
    """

    on_state: np.ndarray  # the results, and the read-outs at the start, middle and end, without inputs
    on_first: np.ndarray  # how the first stage's inputs move the read-outs in the middle and at the end
    on_second: np.ndarray  # how the second's excess over them moves those in the middle
    on_third: np.ndarray  # and the third's, those at the end
    on_sums: np.ndarray  # the results, from the inputs of the first, the two middle and the last stage


class Memory:
    """Arrays that last until the next trial asks for its own. Fresh pages would cost as much as products."""

    def __init__(self) -> None:
        self._numbers = np.empty(0)

    def arrays(self, *shapes: tuple[int, ...]) -> list[np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        if ends[-1] > len(self._numbers):
            self._numbers = np.empty(max(ends[-1], min(4 * ends[-1], _MOST_SPARE)))
        return [
            each.reshape(shape) for each, shape in zip(np.split(self._numbers, ends), shapes, strict=False)
        ]


class _Series:
    """The powers of `A` times `A` and `B`, transposed, for a batch of systems."""

    def __init__(self, a: np.ndarray, b: np.ndarray, powers: np.ndarray) -> None:
        """`powers` is written over."""
        degree = len(powers)
        self.n = n = a.shape[-2]
        self.k = b.shape[-2]
        self.norm = float(np.abs(a[..., :n]).sum(-1).max()) or 1.0
        self.powers = powers
        self.powers[0] = np.concatenate([a, b], -2) / self.norm
        for last, new in zip(self.powers, self.powers[1:], strict=False):
            np.matmul(last[..., :n], self.powers[0, :, :n], out=new)
        radius = np.abs(self.powers[-2, :, :n, :n]).sum(-1).max() ** (1 / (degree - 1))
        reach = (_TRUNCATION * math.factorial(degree + 1)) ** (1 / (degree + 1))
        self.longest = reach / (self.norm * np.maximum(radius, _LEAST_RADIUS))

    def squarings(self, lengths: np.ndarray) -> np.ndarray:
        """For each length; more than `_MOST_SQUARINGS` if no number will do."""
        counts = np.ceil(np.log2(np.maximum(lengths / self.longest, 1)))
        return np.where(counts <= _MOST_SQUARINGS, counts, _MOST_SQUARINGS + 1).astype(int)

    def _summed(self, lengths: np.ndarray, share: float) -> np.ndarray:
        """`exp(τhA) − I` and `τᵐ φₘ(τhA) hB` for m = 1, 2, 3, where `τ` is the share of a step `h`."""
        degree, batch, _, rows = self.powers.shape
        n, k = self.n, self.k
        orders = np.arange(1, degree + 1)
        terms = np.cumprod(share * self.norm * lengths[:, None] / orders, 1)
        second = terms * share / (orders + 1)
        third = second * share / (orders + 2)
        summed = np.empty((batch, len(lengths), (n + 3 * k) * rows))
        powers = self.powers.reshape(degree, batch, -1).swapaxes(0, 1)
        np.matmul(terms, powers, out=summed[..., : (n + k) * rows])
        np.matmul(second, powers[..., n * rows :], out=summed[..., (n + k) * rows : (n + 2 * k) * rows])
        np.matmul(third, powers[..., n * rows :], out=summed[..., (n + 2 * k) * rows :])
        return summed.reshape(batch, len(lengths), -1, rows)

    def _doubled(self, old: np.ndarray, share: float) -> np.ndarray:
        n, k = self.n, self.k
        new = old[..., :n] @ old[..., :n, :]
        new += old
        new += old
        first, second = old[..., n : n + k, :], old[..., n + k : n + 2 * k, :]
        new[..., n + k : n + 2 * k, :] += share * first
        new[..., n + 2 * k :, :] += share * (second + share / 2 * first)
        return new

    def half_and_full(self, lengths: np.ndarray, squarings: int) -> tuple[np.ndarray, np.ndarray]:
        if not squarings:
            return self._summed(lengths, 0.5), self._summed(lengths, 1.0)
        half = self._summed(lengths, 0.5**squarings if squarings <= _MOST_SQUARINGS else np.nan)
        for left in range(squarings, 1, -1):
            half = self._doubled(half, 0.5**left)
        return half, self._doubled(half, 0.5)


def step_matrices(
    a: Float[np.ndarray, "*space group row state"],
    b: Float[np.ndarray, "group row input"],
    c: Float[np.ndarray, "group read state"],
    held: np.ndarray | None,
    lengths: Float[np.ndarray, " kind"],
    memory: Memory,
) -> StepMatrices:
    """With a first axis over `lengths`. The read-outs that are `held` keep their value through a step."""
    front = np.broadcast_shapes(a.shape[:-2], b.shape[:-2], c.shape[:-2])
    (rows, n), k, r = a.shape[-2:], b.shape[-1], c.shape[-2]
    a, b, c = (np.broadcast_to(each.mT, (*front, *each.mT.shape[-2:])) for each in (a, b, c))
    shapes = (n, rows + 3 * r), (k, 2 * r), (k, r), (k, r), (3 * k, rows)
    at_once = max(_BATCH // (rows * (n + 3 * k)), 1)
    degree = int(np.clip(6 + 2 * len(lengths) * (n + 3 * k) // (n + k), *_DEGREES))
    powers, *found = memory.arrays(
        (degree, min(at_once, math.prod(front)), n + k, rows),
        *((math.prod(front), len(lengths), *shape) for shape in shapes),
    )
    for first in range(0, math.prod(front), at_once):
        batch = slice(first, min(first + at_once, math.prod(front)))
        index = np.unravel_index(np.arange(batch.start, batch.stop), front)
        series = _Series(a[index], b[index], powers[:, : len(index[0])])
        squarings = series.squarings(lengths)
        for count in np.unique(squarings):
            alike = np.flatnonzero(squarings == count)
            for kinds in np.array_split(alike, math.ceil(len(alike) / (at_once // len(index[0])))):
                own = _from_functions(
                    *series.half_and_full(lengths[kinds], int(count)), c[index][:, None], held
                )
                for whole, part in zip(found, own, strict=True):
                    whole[batch, kinds] = part
    return StepMatrices(*(np.moveaxis(each.reshape(*front, *each.shape[1:]), -3, 0) for each in found))


def _from_functions(
    half: np.ndarray, full: np.ndarray, c: np.ndarray, held: np.ndarray | None
) -> StepMatrices:
    n = c.shape[-2]
    k = (full.shape[-2] - n) // 3
    following = c if held is None else c * ~held
    middle, end = (np.split(each[..., : n + 2 * k, :n] @ following, [n, n + k], -2) for each in (half, full))
    change, phi1, phi2, phi3 = np.split(full, [n, n + k, n + 2 * k], -2)
    last = 4 * phi3 - phi2
    return StepMatrices(
        on_state=np.concatenate([change, np.broadcast_to(c, end[0].shape), c + middle[0], c + end[0]], -1),
        on_first=np.concatenate([middle[1], end[1]], -1),
        on_second=4 * middle[2],
        on_third=2 * end[2],
        on_sums=np.concatenate([phi1 - 2 * phi2 + last, phi2 - last, last], -2),
    )
