"""From the solves of each replication to its levels, with every doubt about them."""

from dataclasses import dataclass

import numpy as np

from jkengine._types import Bools, Floats
from jkengine.engine.chunks import Items, Run
from jkengine.engine.settings import Settings
from jkengine.problems.model import Model
from jkengine.solvers.batch import Job, Partition, Solves

_ROUNDING = {"float64": 1e-11, "float32": 1e-5}
_FLOAT32_EPS = 2.0**-23
_KEPT_SOLUTIONS = 32


@dataclass(frozen=True)
class Levels:
    values: Floats
    """Shape (count, 3): Q, H and T, and NaN for a level that was not solved."""
    certificates: Floats
    """The worst in each replication."""
    converged: Bools
    opposite: Floats | None
    backend: str
    sound: bool
    """False if something shows that the sampled optima are not optima."""
    solutions: Floats
    """Of the first few replications' whole samples."""
    guarantee: str
    doubts: tuple[str, ...]


def _level_means(per_subsample: Floats, partition: Partition) -> Floats:
    """Shape (items, levels), with the whole sample first."""
    counts = np.array([len(level) for level in partition.levels])
    return np.add.reduceat(per_subsample, np.cumsum(counts) - counts, axis=1) / counts


def _proven_statistic(problem: Model, job: Job, solves: Solves, upward: float) -> Floats:
    """A solve counts with the bound that its certificate proves, if it missed its tolerance or that is too coarse."""
    counted = ~solves.converged | problem._counts_certificate
    if job.candidate is not None and job.dtype == "float64":
        counted |= solves.certificate > 0.01 * np.abs(solves.statistic)
    return solves.statistic + upward * np.where(counted, np.nan_to_num(solves.certificate), 0.0)


def assurance(problem: Model, certificates: Floats, missed: int, total: int) -> tuple[str, list[str]]:
    """What solves with these certificates are worth, and the doubts that follow."""
    if np.isnan(certificates).any():
        text = "The solves are unchecked: the solver gave no bound, so its values are taken as optimal."
        return "unchecked", [text, *problem._doubts]
    return guarantee_of(problem, missed, total), list(problem._doubts)


def guarantee_of(problem: Model, missed: int, total: int) -> str:
    """The model's guarantee is claimed only for the solves that met their tolerance."""
    if missed == total:
        return "unconverged"
    return f"{missed:,} unconverged, the others {problem._guarantee}" if missed else problem._guarantee


def unconverged_doubt(problem: Model, missed: int, total: int, worst: float) -> str:
    return (
        f"{missed:,} of {total:,} solves did not converge to their tolerance (worst certificate {worst:.3g}). "
        + problem._advice
    )


def solve_levels(problem: Model, job: Job, settings: Settings, count: int, items: Items) -> Levels:
    run, depth = Run(problem, job, settings, count), len(job.partition.levels)
    values = np.full((count, 3), np.nan)
    certificates = np.empty(count)
    converged = np.empty(count, bool)
    is_gap = job.candidate is not None
    upward = 1.0 if is_gap else -problem._sign
    missed = disordered = beaten = 0
    magnitude, opposite, solutions = 0.0, [], list[Floats]()
    for place, solves in run.chunks(items):
        statistic = _proven_statistic(problem, job, solves, upward)
        certificates[place] = solves.certificate.max(axis=1)
        converged[place] = solves.converged.all(axis=1)
        opposite += [] if solves.opposite is None else [solves.opposite]
        solutions += list(solves.x[: _KEPT_SOLUTIONS - len(solutions)])
        missed += int((~solves.converged).sum())
        size = np.abs(statistic).max(axis=1) + solves.magnitude
        magnitude += float(solves.magnitude.sum()) / count
        slack = (np.nan_to_num(certificates[place], nan=0.0) + _ROUNDING[job.dtype] * size)[:, None]
        if is_gap:
            beaten += int((statistic < -slack).any(axis=1).sum())
            statistic = np.where(statistic < -slack, statistic, np.maximum(statistic, 0.0))
        means = _level_means(statistic, job.partition)
        disordered += problem._is_expectation * int((upward * np.diff(means, axis=1) < -slack).any(axis=1).sum())
        values[place, 3 - depth :] = means[:, ::-1]

    total = count * len(job.partition.subsamples)
    guarantee, doubts = assurance(problem, certificates, missed, total)
    if missed:
        worst = float(certificates.max())
        doubts.append(unconverged_doubt(problem, missed, total, worst) + " They count with their proven bounds.")
    if job.dtype == "float32":
        rounding = float(np.mean(certificates, where=converged) if converged.any() else 0) + _FLOAT32_EPS * magnitude
        signal = values[:, 2].mean() if is_gap else values[:, 2].std()
        if rounding > 0.05 * signal:
            doubts.append(
                f"Rounding in float32, about {rounding:.1g}, nears the result, {signal:.1g}. Use dtype='float64'."
            )
    elif is_gap and not (missed or problem._counts_certificate):
        accuracy = float(np.nan_to_num(certificates).mean())
        if accuracy > max(0.05 * values[:, 2].mean(), 1e-6 * magnitude) and magnitude:
            doubts.append(
                f"The solves' accuracy, about {accuracy:.1g}, nears the result, and widens it. Tighten the domain, or "
                "rescale the problem."
            )
    cause = "the problem is not convex, or its solver stops short. The bound is not valid."
    if beaten:
        doubts.append(f"The candidate beats the solver's optimum in {beaten:,} of {count:,} replications: {cause}")
    if disordered:
        doubts.append(f"The ordering Q ≥ H ≥ T is broken in {disordered:,} of {count:,} replications: {cause}")
    return Levels(
        values,
        certificates,
        converged,
        np.concatenate(opposite) if opposite else None,
        run.backend,
        not (beaten or disordered or problem._doubts),
        np.array(solutions),
        "some short of the optimum" if (beaten or disordered) and guarantee != "unchecked" else guarantee,
        tuple(doubts),
    )
