"""Training on a sample's lattice, with each thread's own solvers."""

import functools
import threading
import zlib
from collections.abc import Sequence

import numpy as np

from jkengine._memo import TravelsLight
from jkengine._types import Floats, ScenarioRows
from jkengine.problems.multistage.chain import Chain
from jkengine.problems.roles.solver import affordable_n
from jkengine.sampling.laws import Support
from jkengine.sampling.reshaped import main_direction
from jkengine.sampling.samplers import Design
from jkengine.solvers.multistage.lattice import Lattice
from jkengine.solvers.multistage.stage import Cuts, StageSolver
from jkengine.solvers.multistage.training import Limits, Trained, train

_FEW_OUTCOMES, _USUAL_NONZEROS = 100, 2e4


class Solvers(TravelsLight):
    """A chain's stages with these cuts. Each thread makes its own, when it first needs them."""

    left_behind = ("_local",)

    def __init__(self, chain: Chain, cuts: Sequence[Cuts | None] | None = None) -> None:
        self.chain, self.cuts = chain, cuts or [None] * len(chain)

    @functools.cached_property
    def _local(self) -> threading.local:
        return threading.local()

    def __getitem__(self, t: int) -> StageSolver:
        if t not in (own := vars(self._local).setdefault("stages", {})):
            own[t] = StageSolver(self.chain.stages[t])
            own[t].load(self.cuts[t])
        return own[t]


class Trainer:
    def __init__(self, chain: Chain) -> None:
        self.chain, self.limits, self._working = chain, Limits(), Solvers(chain)
        self.bare = Solvers(chain)
        """With no cuts."""
        self.nonzeros = sum(stage.program.nonzeros for stage in chain.stages)
        self.usual_n = affordable_n(_USUAL_NONZEROS, self.nonzeros, 32, 128)
        self._usual: dict[Limits, tuple[Solvers, Trained]] = {}

    def is_listed(self, n: int) -> bool:
        """Whether every stage's own law is no larger than a sample of it need be."""
        return all(law is None or law.support_size <= max(n, _FEW_OUTCOMES) for law in self.chain.laws)

    def outcomes(self, sample: ScenarioRows, most_listed: float) -> list[Support]:
        """A stage with at most so many outcomes has them all. Like ones stand together, which spares pivots."""
        found = []
        for law, own in zip(self.chain.laws, self.chain.by_stage(sample), strict=True):
            if law is not None and law.support_size <= most_listed:
                rows, chances = law.support()
            else:
                rows, counts = np.unique(own, axis=0, return_counts=True)
                chances = counts / len(own)
            order = np.argsort(main_direction(rows), kind="stable") if rows.shape[1] else [0]
            found.append(Support(rows[order], chances[order]))
        return found

    def drawn_outcomes(self, sample: ScenarioRows) -> list[Support]:
        return self.outcomes(sample, max(len(sample), _FEW_OUTCOMES))

    def lattice(self, outcomes: list[Support], sample: Floats, cuts: Sequence[Cuts | None] | None = None) -> Lattice:
        """It takes over this thread's solvers. The sample also seeds its paths, so they follow from the user's seed."""
        chain, rng = self.chain, np.random.default_rng(zlib.crc32(sample.astype(np.float32).tobytes()))
        stages = [self._working[t] for t in range(len(chain))]
        for stage, own in zip(stages, cuts or self.bare.cuts, strict=True):
            stage.load(own)
        scaled = [Support(chain.scaled(t, rows), chances) for t, (rows, chances) in enumerate(outcomes)]
        return Lattice(stages, scaled, rng, chain.explain)

    def kept(self, lattice: Lattice) -> Solvers:
        return Solvers(self.chain, [stage.cuts for stage in lattice.stages])

    def usual(self) -> tuple[Solvers, Trained]:
        """Trained on outcomes that no procedure draws."""
        if self.limits not in self._usual:
            law = self.chain.law
            sample = law.pilot(Design(self.usual_n, sampler="iid" if law.is_only_iid else "lhs"))
            # With solvers of its own, since this thread's may be in the middle of another lattice.
            lattice = Trainer(self.chain).lattice(self.drawn_outcomes(sample), sample)
            trained = train(lattice, self.limits)
            self._usual[self.limits] = self.kept(lattice), trained
        return self._usual[self.limits]
