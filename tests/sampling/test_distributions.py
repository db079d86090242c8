import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jkengine as jk
from jkengine.compute.jax_scope import scope
from jkengine.sampling import device, host
from jkengine.sampling.covariance import covariance_factor
from jkengine.sampling.distributions import Distribution
from jkengine.sampling.laws import Compounded
from jkengine.sampling.samplers import SAMPLERS, Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from tests.helpers import assert_mean

COV = np.array([[1.0, 0.6], [0.6, 2.0]])
STREAM = Stream.of(0, Purpose.REPLICATE)


def every_kind():
    return jk.Independent(
        jk.Normal([0, 1], COV),
        jk.LogNormal(0, 0.1),
        jk.StudentT(1, 1, 6),
        jk.Empirical([[1, 2], [3, 5], [8, 2]]),
        jk.Discrete([4, 0, 1], [0.1, 0.6, 0.3]),
        Distribution(Compounded(jk.Empirical([1, 2])._inner, 2)),
        jk.FromUniform(lambda u: -jnp.log(u).sum(), 2),
    )


EVERY_MEAN = [0, 1, np.exp(0.05), 1, 4, 3, 0.7, 2.25, 2]


@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        (jk.Normal([0, 1], COV), stats.norm(1, 2**0.5)),
        (jk.LogNormal([0, 1], COV), stats.lognorm(2**0.5, scale=np.e)),
        (jk.StudentT([0, 1], COV, 2.5), stats.t(2.5, 1, (2 * 0.5 / 2.5) ** 0.5)),
        (jk.StudentT([0, 1], COV, 40), stats.t(40, 1, (2 * 38 / 40) ** 0.5)),
    ],
)
def test_margins_match_scipy(distribution, law):
    assert stats.kstest(distribution.sample(50_000)[:, 1], law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("distribution", [jk.Normal([0, 0], COV), jk.StudentT([0, 0], COV, 9)])
def test_cov_is_the_covariance(distribution):
    x = distribution.sample(100_000)
    assert_mean(x[:, :, None] * x[:, None], COV)


def test_weights_are_followed_and_zero_weights_never_drawn():
    x = jk.Empirical([1, 2, 3, 4], [0, 1, 3, 0]).sample(40_000)[:, 0]
    assert_mean(x[:, None] == [1, 2, 3, 4], [0, 0.25, 0.75, 0])


@given(st.integers(1, 12), st.integers(1, 14), st.integers(0, 999))
def test_any_semidefinite_matrix_is_factored(dim, rank, seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((dim, rank)) * 10.0 ** rng.integers(-6, 6, (dim, 1)) * (rng.random((dim, 1)) > 0.1)
    cov = root @ root.T
    factor, scale = covariance_factor(cov), np.sqrt(np.diag(cov)) + 1e-100
    np.testing.assert_allclose((factor @ factor.T - cov) / np.outer(scale, scale), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jk.Normal([0] * 3, [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]), "smallest eigenvalue is -0.8"),
        (lambda: jk.Normal([0, 0], [[1, 0.5], [0.1, 1]]), "not symmetric"),
        (lambda: jk.Normal([0, 0], [1, 1]), "numpy.diag"),
        (lambda: jk.Normal([0, np.nan], COV), "NaN"),
        (lambda: jk.StudentT(0, 1, 2), "df"),
        (lambda: jk.Empirical([]), "empty"),
        (lambda: jk.Empirical([1, 2], [1, -1]), "negative"),
        (lambda: jk.Discrete([1, 2], [0.5, 0.4]), "sum to 0.9"),
        (lambda: jk.Independent(3), "distribution"),
        (lambda: jk.FromUniform(stats.norm.ppf, 1), "JAX function"),
        (lambda: jk.Normal(0, 1).sample(4, sampler="sobel"), "Did you mean 'sobol'"),
    ],
)
def test_bad_distributions_are_refused(make, message):
    with pytest.raises(jk.InputError, match=message):
        make()


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_samplers_are_unbiased_on_each_block_and_union_and_blocks_are_independent(sampler):
    x = host.draw(every_kind()._inner.transform, STREAM, Design(20, 4, sampler), replication_ids(np.arange(3000)))
    blocks = x.reshape(3000, 4, 5, -1).mean(axis=2)
    for union in range(1, 16):
        assert_mean(blocks[:, [j for j in range(4) if union >> j & 1]].mean(axis=1), EVERY_MEAN)
    assert_mean(x[:, :, 0] * x[:, :, 1], np.full(20, 0.6))
    assert np.abs(np.corrcoef(blocks[:, :, 0].T) - np.eye(4)).max() < 4 / np.sqrt(3000)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_host_and_device_draw_the_same_scenarios(sampler):
    import jax

    transform, design, ids = every_kind()._inner.transform, Design(20, 4, sampler), replication_ids(3, 1)
    with scope():
        source = device.DeviceDraws(STREAM, transform, design.points(transform.width))
        on_device = jax.jit(lambda s, i: device.draw(s, design, i, np.float64))(source, ids[0])
    np.testing.assert_allclose(
        np.asarray(on_device).T, host.draw(transform, STREAM, design, ids)[0], rtol=1e-11, atol=1e-12
    )


@pytest.mark.parametrize("sampler", ["lhs", "sobol"])
def test_each_block_has_one_point_in_each_stratum(sampler):
    u = host.design_uniforms(STREAM, Design(64, 4, sampler), replication_ids(0), 6).reshape(6, 4, 16)
    assert (np.sort((u * 16).astype(int)) == np.arange(16)).all()


@pytest.mark.parametrize(("sampler", "gain"), [("antithetic", 5), ("lhs", 5), ("sobol", 200), ("lattice", 200)])
def test_samplers_reduce_the_variance_of_a_smooth_mean(sampler, gain):
    def variance(name):
        u = host.design_uniforms(STREAM, Design(256, 1, name), replication_ids(np.arange(300)), 3)
        return np.exp(u.sum(axis=1)).mean(axis=1).var()

    assert variance("iid") > gain * variance(sampler)
