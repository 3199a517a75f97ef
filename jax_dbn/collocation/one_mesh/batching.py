"""How a batch of problems works on its meshes, under `vmap`."""

from __future__ import annotations

import dataclasses

from ...runtime.arrays import AnyArray, certainly

# Up to this capacity it costs less to work through any padding than to skip it.
SMALL_CAPACITY = 64
# The members that run at once have so many matrix entries in all, which fit in the cache.
_ENTRIES_TOGETHER = 2**18


@dataclasses.dataclass(frozen=True)
class Batching:
    """By default the members take turns, so that each can skip its own padding.

    Attributes:
        together: How many members run at once.
    """

    skips_padding: bool = True
    together: int = 1

    @classmethod
    def on(cls, nodes: AnyArray, components: int, degree: int) -> Batching:
        """For a mesh that stays as it is."""
        capacity = nodes.size - 1
        if capacity > SMALL_CAPACITY and not certainly(nodes[-2] < nodes[-1]):
            return cls()
        return cls(False, max(_ENTRIES_TOGETHER // (capacity * (components * degree) ** 2), 1))
