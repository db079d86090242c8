"""The multistage program that users write, and opening a saved policy."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Sense
from jkengine.problems.model import Model, ProblemFront
from jkengine.problems.multistage import roles, storage
from jkengine.problems.multistage.chain import Chain
from jkengine.problems.multistage.course import Course
from jkengine.problems.multistage.policy import Policy
from jkengine.problems.multistage.stage import Stage, refuse_others
from jkengine.problems.multistage.trainer import Trainer
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.sampling.distributions import Distribution


class MultistageLP(ProblemFront):
    """Optimise the expected sum of the stages' costs, where each is decided once its own outcome is known.

    ``solve`` trains a policy. A candidate is such a solution, a function like its ``policy``, or a decision for the
    first stage. A scenario is a path: all stages' outcomes, one after another.

    Parameters
    ----------
    stages : list of Stage
        Two or more. One object may stand for many.
    discount : float
        The costs of stage t count with this factor to the power t.
    sense : {'min', 'max'}, optional
        Which way is better. By default that of the stages' models, or else 'min'.
    **others
        Integers, risks, cycles and Markov states are refused by name.

    Raises
    ------
    InputError
        If the stages do not fit together.

    Examples
    --------
    Buy at 1 now, or later at 3, for two random demands:

    >>> demand, h = jk.Discrete([1, 3], [0.5, 0.5]), [("h", 0)]
    >>> later = jk.Stage([3, 0], [[1, -1]], [0], T=[[0, 1]], senses="=", scenarios=demand, random=h)
    >>> round(jk.exact(jk.MultistageLP([jk.Stage([1, 0], [[1, -1]], [0], senses="="), later, later])).value, 6)
    5.5
    """

    notes: tuple[str, ...] = ()
    """What a reader inferred."""

    def __init__(
        self, stages: Sequence[Stage], *, discount: float = 1.0, sense: Sense | None = None, **others: Any
    ) -> None:
        refuse_others("MultistageLP", others)
        if not isinstance(stages, list | tuple) or len(stages) < 2 or not all(isinstance(one, Stage) for one in stages):
            raise InputError(f"stages must be a list of two or more jk.Stage, with no cycle, not {stages!r:.80}.")
        if all(inner_of(stage).law is None for stage in stages):
            raise InputError("No stage is random. Give a later one its scenarios.")
        discount = _checks.number("discount", discount, above=0)
        sense = sense or next((inner_of(stage).sense for stage in stages if inner_of(stage).sense), None) or "min"
        chain = Chain.of([inner_of(stage) for stage in stages], discount, _checks.sense(sense))
        self._trainer = trainer = Trainer(chain)
        self.stages, self.discount, self.scenarios = tuple(stages), discount, Distribution(chain.law)
        model = Model(
            kind=type(self).__name__,
            sense=sense,
            decisions=roles.Policies(trainer),
            scenarios=Scenarios(inner_of(self.scenarios)),
            solver=roles.LatticeSolver(trainer),
            valuation=roles.PathValues(trainer),
            truth=roles.AllPaths(trainer),
            identity=Identity(functools.partial(roles.identity, trainer)),
            decides_once=False,
        )
        super().__init__(model)

    @property
    def training_gap(self) -> float:
        """Training stops once its policy is within this share of the costs from its lower bound. It may be set."""
        return self._trainer.limits.gap

    @training_gap.setter
    def training_gap(self, gap: float) -> None:
        self._trainer.limits = self._trainer.limits._replace(gap=_checks.number("training_gap", gap, least=0))

    @property
    def max_iterations(self) -> int:
        """The paths that training may follow. Each lattice of a bound gets a quarter of them. It may be set."""
        return self._trainer.limits.iterations

    @max_iterations.setter
    def max_iterations(self, count: int) -> None:
        self._trainer.limits = self._trainer.limits._replace(iterations=_checks.integer("max_iterations", count, 1))

    def _policy_from(self, path: Path) -> Policy:
        return Policy(Course(self._trainer, trained=storage.read(path, self._trainer.chain)))

    def __repr__(self) -> str:
        return f"MultistageLP({len(self.stages)} stages)"


def load_policy(path: str | os.PathLike[str], problem: MultistageLP | None = None) -> Policy:
    """Open a policy that this or an earlier release saved. No code is run.

    Parameters
    ----------
    path : path
        Where ``policy.save`` wrote it.
    problem : MultistageLP, optional
        Use its stages and distributions in place of the saved ones. It is needed only for what a file cannot hold:
        a distribution that is code, or a model that is not linear in its random parameters.

    Returns
    -------
    Policy

    Raises
    ------
    InputError
        If the file is damaged, is of a later format, or belongs to another problem.

    Examples
    --------
    >>> jk.solve(jk.examples.financial_plan()).policy.save("plan.npz")
    >>> jk.load_policy("plan.npz")(0).round(1)
    array([41.5, 13.5])
    """
    if problem is None:
        trained = storage.read(Path(path).expanduser(), None)
        return Policy(Course(Trainer(trained.chain), trained=trained))
    if not isinstance(problem, MultistageLP):
        raise InputError(f"A saved policy needs a multistage problem, not {problem!r:.80}.")
    return problem._policy_from(Path(path).expanduser())  # noqa: SLF001
