"""The logit probabilities of each person's choices under many draws of the coefficients."""

from jkengine._types import Floats, Ints
from jkengine.compute import simd
from jkengine.compute.compiled import entry
from jkengine.compute.simd import LANES, advance, load, pointer, splat, store

_log = simd.lanewise(lambda x: simd.xp.log(x))
_reciprocal = simd.lanewise(lambda x: 1.0 / x)


@entry
def log_probabilities(
    differences: Floats,
    first_row: Ints,
    first_situation: Ints,
    betas: Floats,
    logs: Floats,
    scores: Floats,
    scratch: Floats,
) -> None:
    """Fill logs[person, draw] and, with its gradient in the coefficients, scores[person, :, draw].

    A row of ``differences`` is a rejected alternative's variables less the chosen one's.
    """
    people, count, draws = betas.shape
    rows, terms, starts = pointer(differences), pointer(scratch), pointer(first_row)
    for person in range(people):
        for draw in range(0, draws, LANES):
            beta = advance(pointer(betas), person * count * draws + draw)
            score = advance(pointer(scores), person * count * draws + draw)
            total = splat(0.0)
            for k in range(count):
                store(score, k * draws, total)
            for situation in range(first_situation[person], first_situation[person + 1]):
                first = advance(rows, starts[situation] * count)
                rivals = starts[situation + 1] - starts[situation]
                top = splat(0.0)
                for j in range(rivals):
                    utility = splat(0.0)
                    for k in range(count):
                        utility += first[j * count + k] * load(beta, k * draws)
                    store(terms, j * LANES, utility)
                    top = simd.maximum(top, utility)
                denominator = simd.exp(0.0 - top)
                for j in range(rivals):
                    term = simd.exp(load(terms, j * LANES) - top)
                    store(terms, j * LANES, term)
                    denominator += term
                total -= top + _log(denominator)
                inverse = _reciprocal(denominator)
                for k in range(count):
                    expected = splat(0.0)
                    for j in range(rivals):
                        expected += first[j * count + k] * load(terms, j * LANES)
                    store(score, k * draws, load(score, k * draws) - expected * inverse)
            store(pointer(logs), person * draws + draw, total)
