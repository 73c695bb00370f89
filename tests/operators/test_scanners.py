"""Radon and NonuniformFourier, against closed forms, scikit-image and the direct sum."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
import skimage.transform
from numpy.testing import assert_allclose
from reference import central_difference

import jaxsplit as js

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False) + 0.01 * (np.arange(24) % 2)


def blob(shape, at, width=4.0):
    i, j = (np.arange(n) - (n - 1) / 2 - own for n, own in zip(shape, at, strict=True))
    return np.exp(-(i[:, None] ** 2 + j**2) / (2 * width**2))


@pytest.mark.parametrize(("shape", "options"), [((50, 61), ()), ((64, 47), (40, 17.3))])
def test_a_gaussian_projects_to_a_gaussian(shape, options):
    A = js.Radon(shape, ANGLES, *options)
    middles = A.center - 5 * np.cos(ANGLES) - 3 * np.sin(ANGLES)
    exact = (
        4 * np.sqrt(2 * np.pi) * np.exp(-((np.arange(A.detectors) - middles[:, None]) ** 2) / 32)
    )
    assert_allclose(A @ blob(shape, (3, -5)), exact, atol=0.01 * exact.max())


@pytest.mark.parametrize("side", [101, 100])
def test_projections_match_scikit_image_as_the_manual_says(side):
    image = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))
    theirs = skimage.transform.radon(image, np.degrees(ANGLES), circle=True).T
    odd = np.pad(image, (0, 1 - side % 2))
    ours = js.Radon(odd.shape, ANGLES, detectors=side, center=side // 2) @ odd
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)


def test_the_axis_of_rotation_has_a_derivative():
    def moment(center):
        return (js.Radon((30, 30), ANGLES, 45, center) @ blob((30, 30), (1, 2)))[:, 18].sum()

    assert_allclose(jax.grad(moment)(21.3), central_difference(moment, 21.3, 1, 1e-6), rtol=1e-4)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((9,), "c16"), ((6, 11), "c16"), ((3, 4, 5), "c16"), ((32, 21), "c8")]
)
def test_fourier_samples_match_the_direct_sum(shape, dtype):
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (4, 5, len(shape))).astype(np.float32)
    x, *maps = (rng.standard_normal((3, *shape, 2)) @ [1, 1j]).astype(dtype)
    waves = np.exp(-2j * np.pi * (points @ np.indices(shape).reshape(len(shape), -1)))
    exact = np.einsum("abk,ck->cab", waves, (maps * x).reshape(2, -1)) / np.sqrt(x.size)
    found = jax.jit(js.NonuniformFourier.__call__)(js.NonuniformFourier(shape, points, maps), x)
    assert found.dtype == dtype
    assert_allclose(found, exact, atol=1e-9 if dtype == "c16" else 1e-4)


def test_fourier_samples_map_over_coils_and_points_and_differentiate_in_both():
    rng = np.random.default_rng(0)
    points, maps, x = rng.uniform(-0.5, 0.5, (2, 5, 2)), rng.random((3, 4, 6)), rng.random((4, 6))

    def ours(points, x):
        return jnp.sum(jnp.abs(js.NonuniformFourier(x.shape, points, maps) @ x) ** 2)

    def direct(points, x):
        waves = jnp.exp(-2j * np.pi * points @ np.indices(x.shape).reshape(2, -1))
        return jnp.sum(jnp.abs((maps * x).reshape(3, -1) @ waves.T) ** 2) / x.size

    found, exact = (
        jax.jit(jax.vmap(jax.grad(f, (0, 1)), (0, None)))(points, x) for f in (ours, direct)
    )
    for each in zip(found, exact, strict=True):
        assert_allclose(*each, atol=1e-6)


def test_on_the_grid_they_are_the_unitary_dft():
    x = np.random.default_rng(0).standard_normal((6, 5))
    points = np.stack(np.meshgrid(*map(np.fft.fftfreq, x.shape), indexing="ij"), -1)
    found = jax.jit(lambda x: js.NonuniformFourier(x.shape, points) @ x)(x)
    assert_allclose(found, np.fft.fft2(x, norm="ortho"), atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Radon((4, 4, 4), [0.0]), "two sides"),
        (lambda: js.Radon((4, 4), 0.0), "angles must be a vector"),
        (lambda: js.Radon((4, 4), [np.nan]), "angles must be finite"),
        (lambda: js.Radon((4, 4), [0.0], 0), "detectors must be at least 1"),
        (lambda: js.NonuniformFourier((4, 4), np.zeros((2, 9))), "one of 2 coordinates"),
        (lambda: js.NonuniformFourier((4, 4), np.zeros((9, 2)), np.ones((4, 4))), "axis of coils"),
    ],
)
def test_bad_geometry_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.optimised
def test_a_quarter_of_the_views_predicts_the_rest_better_than_filtered_back_projection():
    if "JAXSPLIT_DATA" not in os.environ:
        pytest.skip("JAXSPLIT_DATA is not set")
    from benchmarks import tomography

    scan = tomography.load(Path(os.environ["JAXSPLIT_DATA"]), binning=4)
    sol = tomography.reconstruct(scan)
    assert sol.converged
    errors = [tomography.error(scan, x) for x in (sol.x, tomography.back_projection(scan))]
    assert errors[0] < 0.5 * errors[1]
