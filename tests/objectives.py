"""Convex objectives that users bring, each written in JAX and in CVXPY."""

from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import jkengine as jk

_FEATURES, _PROGRESSION = load_diabetes(return_X_y=True, scaled=False)
DIABETES = np.c_[np.ones(len(_FEATURES)), _FEATURES, _PROGRESSION]
_RNG = np.random.default_rng(0)
_HEAVY = _RNG.standard_t(5, (2000, 5)) * [1, 10, 0.1, 1, 1]
HEAVY = np.c_[_HEAVY, _HEAVY @ [1, 0.2, 0, 0, -1] + _RNG.standard_t(3, 2000)]


class Case(NamedTuple):
    objective: object
    written_out: object
    """Of a CVXPY variable and the rows."""
    rows: np.ndarray
    domain: object

    def problem(self, **options):
        return jk.Problem(self.objective, jk.Empirical(self.rows), self.domain, **options)

    def program(self, rows):
        x, domain = cp.Variable(self.domain.dim), self.domain
        finite = np.isfinite(domain.lower), np.isfinite(domain.upper)
        limits = [
            sign * x[j] >= sign * side[j]
            for sign, side, j in zip((1, -1), (domain.lower, domain.upper), finite, strict=True)
            if j.any()
        ]
        if isinstance(domain, jk.Simplex):
            limits.append(cp.sum(x) == 1)
        if isinstance(domain, jk.Polytope):
            normals, offsets, equalities, sides = domain._inner.constraints.as_rows()
            limits += [normals @ x <= offsets] if len(offsets) else []
            limits += [equalities @ x == sides] if len(sides) else []
        return cp.Problem(cp.Minimize(self.written_out(x, rows)), limits)

    def optimum(self, rows):
        return self.program(rows).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def residual(x, rows):
    return rows[..., -1] - rows[..., :-1] @ x


def errors(x, rows):
    return rows[:, -1] - rows[:, :-1] @ x


def squared_error(x, row):
    return residual(x, row) ** 2


def signed(rows):
    """Features times their label, which is all that a classifier's loss needs."""
    return rows[:, :-1] * np.where(rows[:, -1:] > np.median(rows[:, -1]), 1, -1)


BOX = jk.Box(-50, [50] * 5)
NAMED = {
    "least squares": Case(
        squared_error,
        lambda x, rows: cp.sum_squares(errors(x, rows)) / rows.shape[0],
        DIABETES,
        jk.Box(-5000, [5000] * 11),
    ),
    "newsvendor": Case(
        lambda x, row: x[0] + 4 * jnp.maximum(row[0] - x[0], 0),
        lambda x, rows: x[0] + 4 * cp.mean(cp.pos(rows[:, 0] - x[0])),
        _RNG.lognormal(3, 0.5, (2000, 1)),
        jk.Box(0, 1000),
    ),
    "quantile": Case(
        lambda x, row: jnp.maximum(0.9 * residual(x, row), -0.1 * residual(x, row)),
        lambda x, rows: cp.mean(cp.maximum(0.9 * errors(x, rows), -0.1 * errors(x, rows))),
        HEAVY,
        BOX,
    ),
    "lasso": Case(
        lambda x, row: squared_error(x, row) + jnp.abs(x).sum(),
        lambda x, rows: cp.sum_squares(errors(x, rows)) / rows.shape[0] + cp.norm1(x),
        HEAVY,
        BOX,
    ),
    "hinge": Case(
        lambda x, row: jnp.maximum(1 - row @ x, 0) + 0.01 * x @ x,
        lambda x, rows: cp.mean(cp.pos(1 - rows @ x)) + 0.01 * cp.sum_squares(x),
        signed(HEAVY),
        BOX,
    ),
    "power penalty": Case(
        lambda x, row: row[0] * x[0] + jnp.abs(x[0]) ** 1.2,
        lambda x, rows: cp.mean(rows[:, 0]) * x[0] + cp.abs(x[0]) ** 1.2,
        _RNG.standard_normal((2000, 1)),
        jk.Box(-10, 10),
    ),
}
