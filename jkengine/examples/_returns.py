"""A table of returns for the manual."""

from typing import TYPE_CHECKING

import numpy as np

from jkengine.sampling.distributions import StudentT

if TYPE_CHECKING:
    import pandas as pd

_MONTHS, _DEGREES, _DECIMALS = 240, 8, 4
# A month's mean, its deviation, and the correlations with a stock factor and a bond factor.
_ASSETS = {
    "Stocks": (0.0075, 0.043, 0.92, 0.0),
    "SmallCaps": (0.0085, 0.056, 0.85, -0.1),
    "Property": (0.0065, 0.050, 0.68, 0.25),
    "Credit": (0.0040, 0.021, 0.45, 0.65),
    "Bonds": (0.0028, 0.016, -0.1, 0.9),
    "Gold": (0.0045, 0.046, 0.05, 0.3),
}
MADE_UP = "These 240 monthly returns of 6 assets are made up."


def returns() -> "pd.DataFrame":
    """A made-up table of 240 monthly net returns of six assets. On the command line it is ``example-returns``.

    The rows are independent draws from a Student's t distribution, with a fixed seed. They describe no real market.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> jk.examples.returns().shape
    (240, 6)
    """
    import pandas as pd

    figures = np.array(list(_ASSETS.values()))
    correlations = figures[:, 2:] @ figures[:, 2:].T
    np.fill_diagonal(correlations, 1)
    rows = StudentT(figures[:, 0], correlations * np.outer(figures[:, 1], figures[:, 1]), _DEGREES).sample(_MONTHS)
    dates = pd.period_range("2001-01", periods=_MONTHS, freq="M").to_timestamp().rename("date")
    table = pd.DataFrame(np.round(rows, _DECIMALS), dates, list(_ASSETS))
    table.attrs |= {"notes": [MADE_UP], "warnings": []}
    return table
