"""Spectral radii and their derivatives, against LAPACK and closed forms."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg

from sweep.engines.simd.backend import CompiledMap
from sweep.numerics.perron import spectral_radius


@functools.cache
def compiled(n, engine):
    def function(row, shared):
        pattern = np.ones((n, n), dtype=bool)
        return jax.value_and_grad(spectral_radius)(row.reshape(n, n), pattern)

    if engine == "simd":
        return functools.partial(CompiledMap(function, n * n, 0), shared=np.zeros(0))
    return jax.jit(jax.vmap(lambda row: function(row, None)))


def radii(matrices, engine="simd"):
    matrices = np.asarray(matrices, dtype=float)
    values = compiled(matrices.shape[1], engine)(matrices.reshape(len(matrices), -1))
    return [np.asarray(value) for value in values]


@pytest.mark.parametrize(("n", "engine"), [(2, "simd"), (3, "simd"), (6, "simd"), (6, "xla")])
def test_sparse_and_badly_scaled_matrices(n, engine):
    random = np.random.default_rng(n)
    shape = (3000, n, n)
    plain = random.random(shape) * (random.random(shape) < random.random((3000, 1, 1)))
    units = 10 ** random.uniform(-8, 8, (3000, n))
    size = 10 ** random.uniform(-3, 7, 3000)
    values, slopes = radii(
        plain * units[:, :, None] / units[:, None, :] * size[:, None, None], engine
    )
    expected = np.abs(np.linalg.eigvals(plain)).max(axis=1)
    assert values / size == pytest.approx(expected, rel=1e-11, abs=0)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("n", [2, 3, 6])
def test_cycles(n):
    weights = 10 ** np.random.default_rng(0).uniform(-9, 9, (500, n))
    matrices = weights[:, :, None] * np.roll(np.eye(n), 1, axis=1)
    values, slopes = radii(matrices)
    assert values == pytest.approx(np.exp(np.log(weights).mean(axis=1)), rel=1e-12, abs=0)
    elasticities = (slopes * matrices).sum(axis=2) / values[:, None]
    assert elasticities == pytest.approx(np.full_like(weights, 1 / n), rel=1e-9)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_degenerate_matrices(n):
    chain, eye = np.eye(n, k=1), np.eye(n)
    close = np.diag(1 + 1e-10 * np.arange(n))
    matrices = [0 * eye, chain, chain.T, 3 * eye, 3 * eye + chain, 3 * eye + 1e6 * chain.T, close]
    values, slopes = radii(matrices)
    assert values == pytest.approx([0, 0, 0, 3, 3, 3, close.max()], rel=1e-12, abs=0)
    assert np.isfinite(slopes).all()
    assert slopes[3] == pytest.approx(eye / n, abs=1e-12)


@pytest.mark.parametrize("n", [2, 6])
def test_the_derivative_is_the_product_of_the_perron_vectors(n):
    matrices = np.random.default_rng(1).random((20, n, n))
    for matrix, slope in zip(matrices, radii(matrices)[1], strict=True):
        values, left, right = scipy.linalg.eig(matrix, left=True)
        w, v = left[:, values.real.argmax()].real, right[:, values.real.argmax()].real
        assert slope == pytest.approx(np.outer(w, v) / (w @ v), rel=1e-10)


def test_nan_stays_nan():
    matrices = np.ones((2, 3, 3))
    matrices[:, 0, 1] = np.nan, np.inf
    assert np.isnan(radii(matrices)[0]).all()
