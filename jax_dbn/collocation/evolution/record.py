"""The steps of a march as they are taken, and their passage into padded arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...results.schedule import Schedule
from ...splines.patches import Patches, PatchGrid
from .course import Course
from .equations import Instant

# The most numbers that the patches of one march may hold: a gigabyte.
MAX_NUMBERS = 2**27


class Taken(NamedTuple):
    """One step. The last four are its entries in the `Schedule`."""

    start: float
    length: float
    nodes: Float[np.ndarray, "2 node"]
    fields: Float[np.ndarray, "field segment level point"]
    constants: Float[np.ndarray, "constant level"]
    leans: Float[np.ndarray, " state"]
    since_break: float
    after_jump: bool
    is_fresh: bool

    @property
    def end(self) -> Instant:
        return Instant(self.fields[:, :, -1], self.constants[:, -1])

    def patches(self) -> Patches:
        grid = PatchGrid(np.array([self.start]), np.array([self.length]), self.nodes[None])
        return Patches(grid, self.fields[:, None], self.constants[:, None])


class Record:
    """`numbers` is how many the largest step holds."""

    def __init__(self, course: Course):
        self.course = course
        self.steps: list[Taken] = []
        self.rejected = 0
        self.numbers = 0

    def add(self, step: Taken) -> None:
        self.steps.append(step)
        self.numbers = max(self.numbers, step.fields.size)

    @property
    def is_full(self) -> bool:
        return len(self.steps) * self.numbers > MAX_NUMBERS

    def arrays(self, first_mesh: np.ndarray) -> tuple[Patches, Schedule]:
        """A march that took no step has its initial data alone, on that mesh."""
        steps = self.steps or [self._standing_still(first_mesh)]
        capacity = max(step.nodes.shape[1] for step in steps) - 1
        count, _, *patch = steps[0].fields.shape
        nodes = np.empty((len(steps), 2, capacity + 1))
        fields = np.empty((count, len(steps), capacity, *patch))
        for index, step in enumerate(steps):
            segments = step.fields.shape[1]
            nodes[index, :, : segments + 1] = step.nodes
            nodes[index, :, segments + 1 :] = step.nodes[0, -1]
            fields[:, index, :segments] = step.fields
            fields[:, index, segments:] = step.fields[:, :1]

        def column(name: str) -> np.ndarray:
            return np.array([getattr(step, name) for step in steps])

        grid = PatchGrid(column("start"), column("length"), nodes)
        schedule = Schedule(grid, *map(column, Schedule._fields[1:]))
        return Patches(grid, fields, column("constants").swapaxes(0, 1)), schedule

    def _standing_still(self, nodes: np.ndarray) -> Taken:
        grid, fields, constants = self.course.standing_still(nodes, self.course.initial(nodes))
        leans = np.zeros(len(self.course.system.states))
        length = float(grid.lengths[0])
        ends, fields, constants = map(np.asarray, (grid.nodes[0], fields[:, 0], constants[:, 0]))
        return Taken(0.0, length, ends, fields, constants, leans, length, False, True)
