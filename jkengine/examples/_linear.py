"""Four classic two-stage linear programs. All minimise, and all have relatively complete recourse."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jkengine import _checks
from jkengine.sampling.distributions import Discrete, Independent

if TYPE_CHECKING:
    from jkengine.problems.two_stage.front import TwoStageLP


def _program(*arrays: Any, **options: Any) -> "TwoStageLP":
    from jkengine.problems.two_stage.front import TwoStageLP

    return TwoStageLP(*arrays, **options)


def _transport(yields: Any) -> Any:
    """Rows that sum y[plant, demand] for each plant, and then yields·y for each demand."""
    plants, demands = np.shape(yields)
    return np.vstack([np.kron(np.eye(plants), np.ones(demands)), np.tile(np.eye(demands), plants) * np.ravel(yields)])


def apl1p(least_capacity: float = 1000.0) -> "TwoStageLP":
    """Sizing two generators under random availability and demand (Infanger 1992): 1280 scenarios.

    Parameters
    ----------
    least_capacity : float
        Of each generator. Partani (2007) has 0, which keeps the optimum and adds to the bias of small samples.

    Returns
    -------
    TwoStageLP

    Examples
    --------
    >>> round(jk.exact(jk.examples.apl1p()).value, 2)
    24642.32
    """
    demand = Discrete([900, 1000, 1100, 1200], [0.15, 0.45, 0.25, 0.15])
    minus_availability = (
        Discrete([-1.0, -0.9, -0.5, -0.1], [0.2, 0.3, 0.4, 0.1]),
        Discrete([-1.0, -0.9, -0.7, -0.1, 0.0], [0.1, 0.2, 0.5, 0.1, 0.1]),
    )
    return _program(
        [4.0, 2.5],
        [4.3, 2.0, 0.5, 8.7, 4.0, 1.0, 10, 10, 10],
        np.zeros((5, 2)),
        np.hstack([_transport(np.ones((2, 3))), np.eye(5, 3, -2)]),
        np.zeros(5),
        Independent(*minus_availability, demand, demand, demand),
        [("T", 0, 0), ("T", 1, 1), ("h", 2), ("h", 3), ("h", 4)],
        recourse_senses=["<="] * 2 + [">="] * 3,
        bounds=(_checks.number("least_capacity", least_capacity, least=0), np.inf),
        names=["x1", "x2"],
    )


def pgp2() -> "TwoStageLP":
    """Power generation planning (Louveaux and Smeers 1988; Higle and Sen 1996): 576 scenarios.

    Returns
    -------
    TwoStageLP

    Examples
    --------
    >>> round(jk.exact(jk.examples.pgp2()).value, 2)
    447.32
    """
    costs, chances = [10, 7, 16, 6], [0.0013, 0.0215, 0.2857, 0.383, 0.2857, 0.0215, 0.00125, 0.00005]
    demands = (
        Discrete([0.5, 1, 2.5, 3.5, 5, 6.5, 7.5, 9, 9.5], [0.00005, 0.00125, *chances[1:]]),
        Discrete([0, 1.5, 2.5, 4, 5.5, 6.5, 8, 8.5], chances),
        Discrete([0, 0.5, 1.5, 3, 4.5, 5.5, 7, 7.5], chances),
    )
    return _program(
        costs,
        [*np.outer([40, 45, 32, 55], [1, 0.6, 0.1]).ravel(), *[1000] * 4],
        -np.eye(7, 4),
        np.hstack([_transport(np.ones((4, 3))), -np.eye(7, 4)]),
        np.zeros(7),
        Independent(*demands),
        [("h", 4), ("h", 5), ("h", 6)],
        recourse_senses=["<="] * 4 + [">="] * 3,
        A=[np.ones(4), costs],
        b=[15, 220],
        senses=[">=", "<="],
        names=["x1", "x2", "x3", "x4"],
    )


def cep1() -> "TwoStageLP":
    """Machine capacity expansion (Higle and Sen 1996): 216 scenarios. x is added hours and z scheduled hours.

    Returns
    -------
    TwoStageLP

    Examples
    --------
    >>> round(jk.exact(jk.examples.cep1()).value)
    355160
    """
    costs = [[2.6, 1.5, 4.0], [3.4, 2.4, 3.8], [3.4, 2.0, 3.5], [2.5, 3.6, 3.2]]
    yields = [[0.6, 0.1, 0.05], [0.6, 0.9, 0.2], [0.9, 0.6, 0.5], [0.8, 0.8, 0.8]]
    demand = Discrete(np.arange(6) * 600, np.full(6, 1 / 6))
    return _program(
        [2.5, 3.75, 5.0, 3.0, 0, 0, 0, 0],
        [*np.ravel(costs), 400, 400, 400],
        np.hstack([np.zeros((7, 4)), -np.eye(7, 4)]),
        np.hstack([_transport(yields), np.eye(7, 3, -4)]),
        np.zeros(7),
        Independent(demand, demand, demand),
        [("h", 4), ("h", 5), ("h", 6)],
        recourse_senses=["<="] * 4 + [">="] * 3,
        A=np.vstack([np.hstack([-np.eye(4), np.eye(4)]), [0, 0, 0, 0, 0.08, 0.04, 0.03, 0.01]]),
        b=[500, 500, 500, 500, 100],
        bounds=(0, [np.inf] * 4 + [2000, 2000, 3000, 3000]),
        names=[f"{letter}{j}" for letter in "xz" for j in range(1, 5)],
    )


def farmer() -> "TwoStageLP":
    """The farmer of Birge and Louveaux's textbook: acres of three crops under three levels of yield.

    Returns
    -------
    TwoStageLP

    Examples
    --------
    >>> jk.exact(jk.examples.farmer()).x.round()
    array([170.,  80., 250.])
    """
    # The second stage buys wheat and corn, sells them, and sells beet within and beyond the quota.
    return _program(
        [150, 230, 260],
        [238, 210, -170, -150, -36, -10],
        np.zeros((3, 3)),
        [[1, 0, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 0, 0, -1, -1]],
        [200, 240, 0],
        Discrete([[3.0, 3.6, 24], [2.5, 3.0, 20], [2.0, 2.4, 16]], np.full(3, 1 / 3)),
        [("T", 0, 0), ("T", 1, 1), ("T", 2, 2)],
        recourse_bounds=(0, [np.inf] * 4 + [6000, np.inf]),
        A=[[1, 1, 1]],
        b=[500],
        names=["wheat", "corn", "beet"],
    )
