"""A user's own objective."""

import functools
from collections.abc import Callable, Iterable

from jkengine._types import Array, Pytree, Sense
from jkengine.problems.model import Model, ProblemFront
from jkengine.problems.risks import Risk, measure_of
from jkengine.problems.smooth.objective import MeanObjective, Setting, one_number_a_scenario
from jkengine.problems.smooth.risk import RiskObjective
from jkengine.problems.smooth.roles import DeviceValuation, GradientSolver, smooth_model
from jkengine.sampling.distributions import DistributionLike
from jkengine.solvers.domains.fronts import Domain


class Problem(ProblemFront):
    """Minimise or maximise E objective(x, ξ), or a risk measure of it, over a domain.

    The certificate is a proof only if the objective is convex in x (concave for a maximum). With up to 100
    variables it may have kinks.

    Parameters
    ----------
    objective : callable
        A JAX function of a decision vector and one scenario vector, with a scalar result.
    scenarios : distribution
        Of ξ.
    domain : Simplex, Box or Polytope
        The feasible decisions.
    sense : {'min', 'max'}
        Which way is better.
    parameters : pytree, optional
        Numbers or arrays, passed to the objective as floats in a third argument. They are data, so problems
        that differ only in them share one compilation.
    names : sequence of str, optional
        One for each decision variable.
    risk : CVaR, Variance, StandardDeviation, Shortfall, Entropic or MeanRisk, optional
        Minimise this risk of the loss, in place of its mean. The loss is the objective of a minimum. For a maximum it
        is minus the objective, and values are minus the risk.

    Raises
    ------
    InputError
        If JAX cannot trace the objective, or it does not return one number.

    Examples
    --------
    >>> problem = jk.Problem(lambda x, xi: (x[0] - xi[0]) ** 2, jk.Normal(3, 1), jk.Box(0, 10))
    >>> round(jk.evaluate(problem, [3], n=4096, sampler="sobol").estimate, 1)
    1.0
    """

    def __init__(
        self,
        objective: Callable[..., Array],
        scenarios: DistributionLike,
        domain: Domain,
        sense: Sense = "min",
        *,
        parameters: Pytree = None,
        names: Iterable[str] | None = None,
        risk: Risk | None = None,
    ) -> None:
        setting = Setting.of(scenarios, domain, sense, parameters, names)
        function, self.risk = one_number_a_scenario(objective, setting), risk
        mean = MeanObjective(function, setting) if risk is None else RiskObjective(function, setting, measure_of(risk))
        remake = functools.partial(Problem, objective, scenarios, setting.domain, sense, risk=risk)
        model = smooth_model(type(self).__name__, GradientSolver(mean), DeviceValuation(mean), remake)
        self._show(objective, setting, model)

    def _show(self, objective: Callable[..., Array], setting: Setting, model: Model) -> None:
        super().__init__(model)
        self.objective, self.parameters = objective, setting.parameters
        self.scenarios, self.domain = setting.scenarios, setting.domain
