"""Each variable between two bounds."""

from typing import NamedTuple

import numpy as np

from jkengine._types import Array, Floats, Namespace
from jkengine.sampling.laws import IdentityItem
from jkengine.solvers.domains.region import PilotGradients, Region, Rows, fall_within_bounds

# Relative to how much a scenario's loss changes across the box. That may be far wider than the region
# that matters, so the tolerance is also held to a share of what one scenario alone could gain.
_TOLERANCE, _LOCAL_TOLERANCE = 1e-11, 1e-6
_ROUNDINGS = 32
_MOST_FACES = 4


class BoxSet(NamedTuple):
    lower: Array
    upper: Array

    @property
    def rows(self) -> Rows:
        return Rows.none(self.lower)

    def assess(self, x: Array, gradient: Array, xp: Namespace) -> tuple[Array, Array]:
        return gradient, fall_within_bounds(self, x, gradient, xp)

    def project(self, point: Array, metric: Array, xp: Namespace) -> Array:
        return xp.clip(point, self.lower, self.upper)


class BoxRegion(Region):
    set_of_bounds = BoxSet

    def centre(self) -> Floats:
        return (self.lower + self.upper) / 2

    def vertex(self, costs: Floats) -> Floats:
        return np.where(costs > 0, self.lower, self.upper)

    def tolerances(self, pilot: PilotGradients) -> tuple[float, float]:
        size, width = pilot.size, self.upper - self.lower
        # A coordinate that every scenario holds at its bound adds nothing to a certificate, however steep.
        pinned = (np.abs(pilot.slope) > 0.999 * size) & (pilot.x == self.vertex(pilot.slope))
        free = np.ones(len(size)) if pinned.all() or not size[~pinned].any() else ~pinned
        statistical = min(_TOLERANCE * (free * size) @ width, _LOCAL_TOLERANCE * (free * size**2) @ pilot.metric)
        return float(statistical), float(_ROUNDINGS * (free * pilot.unresolved) @ width)

    def remarks(self, solutions: Floats, names: tuple[str, ...]) -> list[str]:
        """Bounds are often meant only to enclose the optimum, and then one that binds changes the problem."""
        faces = []
        for side, bound in (("lower", self.lower), ("upper", self.upper)):
            # In single precision a solution meets the rounded bound.
            on_face = (solutions == bound) | (solutions == bound.astype(np.float32))
            binding = np.flatnonzero((on_face.mean(axis=0) >= 0.5) & (self.lower < self.upper))
            faces += [f"{names[j]} at its {side} bound {bound[j]:g}" for j in binding]
        if not faces:
            return []
        shown = ", ".join(faces[:_MOST_FACES]) + (", ..." if len(faces) > _MOST_FACES else "")
        return [f"The optimum lies on a face of the Box: {shown}. If that is no real limit, widen the Box."]

    def identity(self) -> list[IdentityItem]:
        return ["Box", self.lower, self.upper]
