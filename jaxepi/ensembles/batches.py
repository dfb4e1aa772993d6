"""How many members are solved side by side in a batch, and how many a device takes in one call, a chunk."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..errors import InputError
from ..free.priors import whole
from ..models.network import Network
from ..parallel import accelerators, rows_per_device
from ..solver.plan import Plan
from ..solver.resolution import cells_of, space_of

# On a CPU.
_BATCH = 16  # more members fall out of the cache
_BATCH_NUMBERS = 2**20  # in the matrices and states of a batch
_CHUNK_NUMBERS = 2**21  # in the outputs of a chunk
_CHUNK_BATCHES = 16  # at most: more save calls, but the progress bar and the checkpoint move less often

# On an accelerator, whatever its memory.
_MOST_MEMBERS = 2**16
_MOST_OUTPUTS = 2**25  # numbers in a batch, since a few batches wait in the host's memory


class Batching(NamedTuple):
    """The sizes that the user gave, if any."""

    batch: int | None
    chunk: int | None

    def checked(self) -> "Batching":
        batch = None if self.batch is None else whole(self.batch, "batch")
        chunk = None if self.chunk is None else whole(self.chunk, "chunk")
        if batch and chunk and batch > chunk:
            raise InputError(
                f"batch={batch:,} is more than chunk={chunk:,}, the most members that a device takes at "
                "once; leave out chunk="
            )
        return Batching(batch, chunk)

    def sizes(
        self, count: int, outputs: int, network: Network, plan: Plan | None, fitting: Callable[[], int]
    ) -> tuple[int, int]:
        """The batch and the chunk for `count` members, each with so many `outputs`.

        Args:
            fitting: gives the members that an accelerator has the memory for.
        """
        share = rows_per_device(count)
        given = self.batch and min(self.batch, share)
        if accelerators():
            # Powers of 2, so that another number of draws seldom compiles.
            enough = 2 ** (share - 1).bit_length()
            held = 2 ** (max(_MOST_OUTPUTS // outputs, 1).bit_length() - 1)
            batch = given or min(fitting(), enough, held, self.chunk or _MOST_MEMBERS)
            return batch, batch
        most = self.chunk or max(_CHUNK_NUMBERS // outputs, 1)
        batch = given or min(_within_cache(network, plan), most)
        batches = max(most // batch, 1)
        return batch, batch * (batches if self.chunk else min(batches, _CHUNK_BATCHES))


def _within_cache(network: Network, plan: Plan | None) -> int:
    if plan is None:
        return _BATCH
    resolution = plan.resolution
    schedule = plan.schedule
    grids = {
        name: (resolution.degree + 1) * (len(cells) if isinstance(cells, tuple) else cells + 1)
        for name, cells in cells_of(resolution, network).items()
    }
    unknowns = sum((grids | dict(plan.chains)).values()) + len(network.labels)
    matrices = len(schedule.lengths) * (1 if network.shared() else network.most_groups) * unknowns
    states = schedule.segments * resolution.steps * network.most_groups
    numbers = math.prod(space_of(resolution, network).shape) * unknowns * (matrices + states)
    return min(max(_BATCH_NUMBERS // numbers, 1), _BATCH)
