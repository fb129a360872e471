"""Work on blocks of paths, shared out over the local devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from xvajax.numerics._arrays import Array

_AXIS = "paths"


def over_blocks(work: Callable[[Any], tuple[Any, Any]], blocks: Any, devices: int) -> tuple[Any, Any]:
    """Run `work` on each block along the first axis. Return the sum of its first results, and its second stacked.

    `devices` must divide the number of blocks.
    """

    def in_turn(blocks: Any) -> tuple[Any, Any]:
        first = jax.tree.map(lambda values: values[0], blocks)
        if len(jax.tree.leaves(blocks)[0]) == 1:
            total, kept = work(first)
            return total, jax.tree.map(lambda values: values[None], kept)
        # Under a jit, the shapes and the scan share one trace.
        traced = jax.jit(work)

        def add(total: Any, block: Any) -> tuple[Any, Any]:
            part, kept = traced(block)
            return jax.tree.map(jnp.add, total, part), kept

        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, first)[0]), blocks)

    return _on_devices(in_turn, blocks, devices)


def added_over_blocks(
    work: Callable[[Any, Any], tuple[Any, Any]], zeros: tuple[Any, Any], blocks: Any, wanted: Array, devices: int
) -> tuple[Any, Any]:
    """Do as `over_blocks` does, for `work` that takes the sum so far and a block, and adds to that sum itself.

    It works only on the blocks that are `wanted`, so one program serves any of them, and at least one must be.
    `zeros` has the shapes of the two results for one block.
    """

    def in_turn(share: tuple[Any, Array]) -> tuple[Any, Any]:
        blocks, wanted = share
        if len(wanted) == devices == 1:
            return jax.lax.scan(work, zeros[0], blocks)

        def add(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            left, total, stacked = carry
            number = jnp.argmax(left)
            total, kept = work(total, jax.tree.map(lambda values: values[number], blocks))
            stacked = jax.tree.map(lambda every, values: every.at[number].set(values), stacked, kept)
            return left & (jnp.arange(len(left)) > number), total, stacked

        stacked = jax.tree.map(lambda values: jnp.broadcast_to(values, (len(wanted), *values.shape)), zeros[1])
        return jax.lax.while_loop(lambda carry: carry[0].any(), add, (wanted, zeros[0], stacked))[1:]

    return _on_devices(in_turn, (blocks, wanted), devices)


def _on_devices(in_turn: Callable[[Any], tuple[Any, Any]], blocks: Any, devices: int) -> tuple[Any, Any]:
    def on_device(blocks: Any) -> tuple[Any, Any]:
        total, kept = in_turn(blocks)
        return jax.lax.psum(total, _AXIS), kept

    if devices == 1:
        return in_turn(blocks)
    mesh, split = Mesh(np.array(jax.local_devices()[:devices]), (_AXIS,)), PartitionSpec(_AXIS)
    shared = jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=(PartitionSpec(), split), check_vma=False)
    return shared(blocks)
