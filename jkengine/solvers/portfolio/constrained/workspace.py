"""All the memory that the Numba solver works in, by name. One thread at a time uses it, for many solves."""

from typing import Any, NamedTuple

import numpy as np

from jkengine._types import Pointer
from jkengine.compute import simd
from jkengine.compute.addresses import Record
from jkengine.compute.simd import aligned_zeros
from jkengine.solvers.portfolio.constrained.directions import Directions
from jkengine.solvers.portfolio.constrained.program import SegmentProgram
from jkengine.solvers.portfolio.constrained.sample import Sample
from jkengine.solvers.portfolio.constrained.state import Kinks, Quadratic, Scratch, State, Variables
from jkengine.solvers.portfolio.loss import Loss


class Workspace(NamedTuple):
    state: State
    """Its sample is empty: each subsample has a state of its own, on the same memory."""
    basis: Directions
    origin: Pointer
    """The gross returns that losses are measured from."""
    counts: Pointer
    """How often each row of a table was picked. They are zero between subsamples."""
    moments: Pointer
    shared_blocks: int
    block_moments: Pointer
    """The second moments of so many blocks, which are summed once for all subsamples."""
    solutions: Pointer


class Sizes(NamedTuple):
    program: SegmentProgram
    scenarios: int
    subsamples: int
    shared_blocks: int

    @property
    def _lengths(self) -> tuple[int, int, int, int]:
        """Of a row of scenarios, of one of features, of any other vector, and of the basis."""
        features, capacity = len(self.program.anchor), len(self.program.anchor) + len(self.program.rows) + 2
        stride = simd.row_stride(self.scenarios)
        return stride, simd.padded(features), simd.padded(len(self.program.feature) + capacity), capacity

    @property
    def bytes(self) -> int:
        stride, width, longest, capacity = self._lengths
        matrices = 2 * capacity**2 + (2 + self.shared_blocks) * width**2
        return 8 * ((width + 10) * stride + matrices + (27 + self.subsamples) * longest)

    def allocate(self, loss: Loss) -> Record:
        program, (stride, width, longest, capacity) = self.program, self._lengths
        features, count, slope = len(program.anchor), len(program.feature), float(loss.measure.hinge_slope)

        def zeros(length: int, *names: str, kind: type = float) -> dict[str, Any]:
            rows = aligned_zeros(len(names), length) if kind is float else np.zeros((len(names), length), np.int64)
            return dict(zip(names, rows, strict=True))

        variables = Variables(
            count, features, program.feature, program.shift, program.linear, program.lower.copy(), program.upper.copy(),
            program.anchor, len(program.rows), program.rows, program.row_lower, program.row_upper,
        )  # fmt: skip
        quadratic = Quadratic(
            **zeros(longest, "gradient"), hessian=aligned_zeros(width, width), width=width, target=loss.target,
            **zeros(stride, "curvatures"), penalty=float(loss.penalty), is_known=np.ones(longest, np.int64),
            is_curved=slope == 0 or loss.penalty > 0,
        )  # fmt: skip
        quadratic.hessian[range(features - 1), range(features - 1)] = 2 * loss.penalty
        by_scenario = zeros(stride, "values", "sides", "shares", "moves", "times", "earliest")
        kinks = Kinks(slope, **by_scenario, **zeros(stride, "partners", kind=int))
        flags = zeros(longest, "held", "is_free", "row_side", kind=int)
        scratch = Scratch(**zeros(longest, *(name for name in Scratch._fields if name not in flags)), **flags)
        basis = Directions(
            capacity=capacity, **zeros(longest, "size", "free", "kind", "source", kind=int),
            **zeros(capacity**2, "vectors", "kink_losses"), **zeros(longest, "products"),
        )  # fmt: skip
        sample = Sample(aligned_zeros(width, stride), stride, features, aligned_zeros(1, stride), n=0, padded=0)
        workspace = Workspace(
            State(variables, sample, quadratic, kinks, scratch), basis, origin=np.full(features, float(loss.wealth)),
            counts=np.zeros(stride), moments=aligned_zeros(width, width), shared_blocks=self.shared_blocks,
            block_moments=aligned_zeros(self.shared_blocks, width**2), solutions=np.zeros((self.subsamples, count)),
        )  # fmt: skip
        return Record(workspace)
