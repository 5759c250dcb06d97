"""From a data set's tasks and characteristics to the arrays that the kernels take."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped, UInt8

from hartjax.data.tasks import TaskArrays
from hartjax.kernels.arrays import FOLDS, SHORT
from hartjax.kernels.backfitting import Rows
from hartjax.kernels.likelihood import Blocks
from hartjax.kernels.logit import Logit

FURTHER_BLOCK_COST = 8  # the gather and scatter of a further block, in rows of attributes


class BlockPlan(NamedTuple):
    """Where each task goes when histories are cut into blocks of one length."""

    length: int
    num_blocks: int
    block: Int[np.ndarray, " task"]
    position: Int[np.ndarray, " task"]
    further_owner: Int[np.ndarray, " further"]

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.further_owner)  # type: ignore[arg-type]

    def arrange(self, values: Shaped[np.ndarray, "task *rest"]) -> Any:
        """Lay values out as (position, *rest, block), with zeros for padding."""
        arranged = np.zeros((self.num_blocks, self.length, *values.shape[1:]), values.dtype)
        arranged[self.block, self.position] = values
        return np.ascontiguousarray(np.moveaxis(arranged, 0, -1))


def plan_blocks(unit: Int[np.ndarray, " task"], num_units: int, rows_per_task: int) -> BlockPlan:
    """Choose the cheapest block length for tasks that are sorted by unit."""
    counts = np.bincount(unit, minlength=num_units)

    def num_further(length: int) -> Int[np.ndarray, " unit"]:
        return np.maximum(counts - 1, 0) // length

    def cost(length: int) -> int:
        further = int(num_further(length).sum())
        return (num_units + further) * length * rows_per_task + further * FURTHER_BLOCK_COST

    longest = max(1, min(counts.max(), 4 * SHORT // rows_per_task))
    length = min(range(1, longest + 1), key=cost)
    further = num_further(length)
    number, position = np.divmod(np.arange(len(unit)) - (counts.cumsum() - counts)[unit], length)
    block = np.where(number == 0, unit, num_units + (further.cumsum() - further)[unit] + number - 1)
    owner = np.repeat(np.arange(num_units, dtype=np.int32), further)
    return BlockPlan(length, num_units + len(owner), block, position, owner)


def pack_logit(tasks: TaskArrays, num_units: int) -> Logit:
    """Set each task's rivals against its chosen alternative."""
    num_tasks, num_alternatives, size = tasks.attributes.shape
    every, rival = np.arange(num_tasks)[:, None], np.arange(num_alternatives - 1)
    chosen = tasks.chosen[:, None]
    rival = rival + (rival >= chosen)
    offered = tasks.available[every, rival]
    contrasts = tasks.attributes[every, rival] - tasks.attributes[every, chosen]
    contrasts[~offered] = 0

    plan = plan_blocks(tasks.unit, num_units, num_alternatives - 1)
    return Logit(
        blocks=plan.blocks,
        contrasts=plan.arrange(contrasts).swapaxes(0, 1).reshape(-1, size, plan.num_blocks),
        offered=plan.arrange(offered).swapaxes(0, 1),
    )


def pack_rows(
    bins: UInt8[np.ndarray, "unit variable"], num_cuts: Int[np.ndarray, " variable"]
) -> Rows:
    """The distinct rows of binned characteristics, padded to a length that folds evenly."""
    distinct, of_unit, count = np.unique(bins, axis=0, return_inverse=True, return_counts=True)
    padding = -len(distinct) % FOLDS
    arrays: Any = (
        np.pad(distinct.T, ((0, 0), (0, padding))),
        num_cuts.astype(np.int32),
        np.pad(count.astype(float), (0, padding)),
        of_unit.astype(np.int32),
    )
    return Rows(*arrays)


def orthogonal_design(
    centred: Float[np.ndarray, "unit column"],
) -> tuple[Float[np.ndarray, "regressor unit"], Float[np.ndarray, "column column"]]:
    """A row of ones above the rotated characteristics, and the rotation that undoes it.

    The slopes' prior is the same in every direction, so rotating changes nothing but the cost.
    """
    square = len(centred) < centred.shape[1]
    _, _, rotation = np.linalg.svd(centred, full_matrices=square)
    return np.vstack([np.ones(len(centred)), rotation @ centred.T]), rotation
