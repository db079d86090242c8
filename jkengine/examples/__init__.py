"""Ready-made problems from the literature, and a table of returns."""

from jkengine.examples._dissertation import bermudan, power_penalty
from jkengine.examples._funds import etf14
from jkengine.examples._insurer import insurer
from jkengine.examples._linear import apl1p, cep1, farmer, pgp2
from jkengine.examples._multistage import financial_plan, reservoir
from jkengine.examples._returns import returns

__all__ = [
    "apl1p",
    "bermudan",
    "cep1",
    "etf14",
    "farmer",
    "financial_plan",
    "insurer",
    "pgp2",
    "power_penalty",
    "reservoir",
    "returns",
]
