"""How far from optimal is a decision made under uncertainty?

The names in ``__all__`` are the public interface; every other module is private. Each is imported
when first used, so ``import jkengine`` loads neither JAX nor Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jkengine._version import __version__ as __version__
from jkengine.compute import fork as _fork  # noqa: F401 - It must watch for forks from the start.

if TYPE_CHECKING:
    from jkengine import examples as examples
    from jkengine import functional as functional
    from jkengine import plots as plots
    from jkengine._errors import InputError as InputError
    from jkengine._errors import JKError as JKError
    from jkengine._errors import JKWarning as JKWarning
    from jkengine._errors import SolverError as SolverError
    from jkengine.estimators.estimate import estimate as estimate
    from jkengine.estimators.formulas import Adaptive as Adaptive
    from jkengine.estimators.formulas import DeleteOne as DeleteOne
    from jkengine.estimators.formulas import EstimatedOrder as EstimatedOrder
    from jkengine.estimators.formulas import Jackknife as Jackknife
    from jkengine.estimators.formulas import Naive as Naive
    from jkengine.estimators.guarded import Guarded as Guarded
    from jkengine.io.scenarios.folder import read_scenarios as read_scenarios
    from jkengine.io.scenarios.pyomo_models import from_pyomo as from_pyomo
    from jkengine.io.smps.read import read_smps as read_smps
    from jkengine.io.tables.returns import read_returns as read_returns
    from jkengine.problems.bermudan import Bermudan as Bermudan
    from jkengine.problems.external import ExternalProblem as ExternalProblem
    from jkengine.problems.logit.model import MixedLogit as MixedLogit
    from jkengine.problems.portfolio.front import Portfolio as Portfolio
    from jkengine.problems.risks import CVaR as CVaR
    from jkengine.problems.risks import Entropic as Entropic
    from jkengine.problems.risks import MeanRisk as MeanRisk
    from jkengine.problems.risks import Shortfall as Shortfall
    from jkengine.problems.risks import StandardDeviation as StandardDeviation
    from jkengine.problems.risks import Variance as Variance
    from jkengine.problems.smooth.composite import Composite as Composite
    from jkengine.problems.smooth.fixed_mix import FixedMix as FixedMix
    from jkengine.problems.smooth.front import Problem as Problem
    from jkengine.problems.two_stage.front import TwoStageLP as TwoStageLP
    from jkengine.problems.utilities import CRRA as CRRA
    from jkengine.problems.utilities import Exponential as Exponential
    from jkengine.problems.utilities import Log as Log
    from jkengine.problems.utilities import Power as Power
    from jkengine.procedures.bootstrap import bootstrap as bootstrap
    from jkengine.procedures.bounds import gap as gap
    from jkengine.procedures.bounds import optimal_value as optimal_value
    from jkengine.procedures.certification.verdict import certify as certify
    from jkengine.procedures.choosing.compare import compare as compare
    from jkengine.procedures.evaluate import evaluate as evaluate
    from jkengine.procedures.exact import exact as exact
    from jkengine.procedures.exact import exact_gap as exact_gap
    from jkengine.procedures.fitting.fit import fit as fit
    from jkengine.procedures.fitting.frontier import frontier as frontier
    from jkengine.procedures.from_data import gap_from_data as gap_from_data
    from jkengine.procedures.growing_solves import solve_sequential as solve_sequential
    from jkengine.procedures.information import value_of_information as value_of_information
    from jkengine.procedures.jackknife import jackknife as jackknife
    from jkengine.procedures.replicate import replicate as replicate
    from jkengine.procedures.simulation_bias import simulation_bias as simulation_bias
    from jkengine.procedures.single_sample import gap_single as gap_single
    from jkengine.procedures.solve import solve as solve
    from jkengine.procedures.solve import solve_batch as solve_batch
    from jkengine.procedures.stratification.search import stratified as stratified
    from jkengine.sampling.distributions import Discrete as Discrete
    from jkengine.sampling.distributions import Empirical as Empirical
    from jkengine.sampling.distributions import FromUniform as FromUniform
    from jkengine.sampling.distributions import Independent as Independent
    from jkengine.sampling.distributions import LogNormal as LogNormal
    from jkengine.sampling.distributions import Normal as Normal
    from jkengine.sampling.distributions import Simulator as Simulator
    from jkengine.sampling.distributions import StudentT as StudentT
    from jkengine.solvers.domains.fronts import Box as Box
    from jkengine.solvers.domains.fronts import Polytope as Polytope
    from jkengine.solvers.domains.fronts import Simplex as Simplex
    from jkengine.sweeps.results import load_sweep as load_sweep
    from jkengine.sweeps.run import sweep as sweep

_EXPORTS = {
    "_errors": ["InputError", "JKError", "JKWarning", "SolverError"],
    "procedures.replicate": ["replicate"],
    "procedures.solve": ["solve", "solve_batch"],
    "estimators.estimate": ["estimate"],
    "estimators.formulas": ["Adaptive", "DeleteOne", "EstimatedOrder", "Jackknife", "Naive"],
    "estimators.guarded": ["Guarded"],
    "io.tables.returns": ["read_returns"],
    "io.scenarios.folder": ["read_scenarios"],
    "io.scenarios.pyomo_models": ["from_pyomo"],
    "io.smps.read": ["read_smps"],
    "problems.bermudan": ["Bermudan"],
    "problems.smooth.composite": ["Composite"],
    "problems.external": ["ExternalProblem"],
    "problems.smooth.fixed_mix": ["FixedMix"],
    "problems.logit.model": ["MixedLogit"],
    "problems.portfolio.front": ["Portfolio"],
    "problems.risks": ["CVaR", "Entropic", "MeanRisk", "Shortfall", "StandardDeviation", "Variance"],
    "problems.smooth.front": ["Problem"],
    "problems.two_stage.front": ["TwoStageLP"],
    "problems.utilities": ["CRRA", "Exponential", "Log", "Power"],
    "procedures.bootstrap": ["bootstrap"],
    "procedures.bounds": ["gap", "optimal_value"],
    "procedures.certification.verdict": ["certify"],
    "procedures.choosing.compare": ["compare"],
    "procedures.evaluate": ["evaluate"],
    "procedures.exact": ["exact", "exact_gap"],
    "procedures.fitting.fit": ["fit"],
    "procedures.fitting.frontier": ["frontier"],
    "procedures.from_data": ["gap_from_data"],
    "procedures.information": ["value_of_information"],
    "procedures.jackknife": ["jackknife"],
    "procedures.simulation_bias": ["simulation_bias"],
    "procedures.single_sample": ["gap_single"],
    "procedures.growing_solves": ["solve_sequential"],
    "procedures.stratification.search": ["stratified"],
    "sampling.distributions": [
        "Discrete",
        "Empirical",
        "FromUniform",
        "Independent",
        "LogNormal",
        "Normal",
        "Simulator",
        "StudentT",
    ],
    "solvers.domains.fronts": ["Box", "Polytope", "Simplex"],
    "sweeps.results": ["load_sweep"],
    "sweeps.run": ["sweep"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted([*_HOMES, "examples", "functional", "plots"])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'jkengine' has no attribute {name!r}")
        module = importlib.import_module(f"jkengine.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]
