import jax
import numpy as np
import pytest
from scipy import special, stats

import jkengine as jk
from jkengine.compute import elementary, jax_arrays
from jkengine.compute.jax_scope import scope
from jkengine.sampling import host
from jkengine.sampling.philox import philox
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids, uniforms


@pytest.mark.parametrize(
    ("key", "counter", "words"),
    [
        ((0, 0), (0, 0, 0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 4, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0xA4093822, 0x299F31D0),
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_the_published_known_answers(key, counter, words):
    assert philox(*key, *counter) == words


def test_the_layout_of_the_stream_is_pinned():
    """Stored sweeps depend on it. The key is the seed; the counter is row, slot, replication, repetition."""
    u = host.design_uniforms(Stream.of(7 + (9 << 32), Purpose.SOLVE), Design(6), replication_ids(3, 2), 3)[0]
    words = philox(7, 9, 5, 1 << 24, 3, 2)
    assert u[0, 5] == ((words[0] << 20 | words[1] >> 12) + 0.5) / 2**52
    assert u[2, 5] == ((words[2] << 20 | words[3] >> 12) + 0.5) / 2**52
    words = philox(7, 9, 0, (1 << 24) + 1, 3, 2)
    assert u[1, 0] == ((words[0] << 20 | words[1] >> 12) + 0.5) / 2**52


def test_numpy_jax_and_numba_give_the_same_bits():
    stream, ids = Stream.of(2**63 + 5, Purpose.REPLICATE), replication_ids([0, 2**31 + 1], 4)
    expected = uniforms(stream, ids, 5, 13, 0, np)
    with scope():
        assert np.array_equal(jax.jit(lambda s, i: uniforms(s, i, 5, 13, 0, jax_arrays.xp))(stream, ids), expected)
    assert np.array_equal(host.design_uniforms(stream, Design(13), ids, 5), expected)


def test_neighbouring_streams_are_uniform_and_uncorrelated():
    settings = [
        (seed, purpose, repetition) for seed in (0, 1) for purpose in list(Purpose)[:2] for repetition in (0, 1)
    ]
    u = np.concatenate(
        [
            host.design_uniforms(
                Stream.of(seed, purpose), Design(20_000), replication_ids([0, 1], repetition), 3
            ).reshape(6, -1)
            for seed, purpose, repetition in settings
        ]
    )
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-4
    assert np.abs(np.corrcoef(u) - np.eye(len(u))).max() < 4.8 / np.sqrt(20_000)


def test_elementary_functions_match_their_library_twins():
    x = np.geomspace(1e-300, 1e300, 20_001)
    np.testing.assert_allclose(elementary.log(x, np), np.log(x), rtol=1e-15, atol=1e-16)
    t = np.concatenate([np.linspace(-690, 690, 20_001), np.geomspace(1e-30, 1, 999), -np.geomspace(1e-30, 1, 999)])
    np.testing.assert_allclose(elementary.exp_and_expm1(t, np), [np.exp(t), np.expm1(t)], rtol=2e-15)
    tail = np.geomspace(2.0**-53, 0.5, 20_001)
    u = np.concatenate([tail, 1 - tail])
    np.testing.assert_allclose(host.xp.normal_quantile(u), special.ndtri(u), rtol=2e-13, atol=1e-16)


@pytest.mark.parametrize("seed", [-1, 1.5, None, 2**64, True])
def test_bad_seeds_are_refused(seed):
    with pytest.raises(jk.InputError, match="seed"):
        jk.Normal(0, 1).sample(3, seed=seed)


@pytest.mark.parametrize("sampler", ["iid", "antithetic", "lhs", "sobol", "lattice"])
def test_fused_samplers_give_the_uniforms_of_their_formulas(sampler):
    stream, ids = Stream.of(3, Purpose.SOLVE), replication_ids(np.arange(3), 2)
    for n, blocks, width in [(120, 4, 5), (7, 1, 2), (999, 9, 3), (4, 4, 1), (5000, 1, 2)]:
        design = Design(n, blocks, sampler)
        plain = design.arrange(
            lambda rows, lane, w=width: uniforms(stream, ids, w, rows, lane, np), design.points(width), np
        )
        assert np.array_equal(host.design_uniforms(stream, design, ids, width), plain)
