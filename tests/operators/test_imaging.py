import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose
from skimage.restoration import denoise_tv_chambolle

import jaxsplit as js

NOISY = skimage.data.camera()[::16, ::16] / 255 + np.random.default_rng(0).normal(0, 0.1, (32, 32))
D = js.FiniteDifference(NOISY.shape)


def tv_objective(x):
    down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return np.sum((x - NOISY) ** 2) / 2 + 0.1 * np.hypot(down, across).sum()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_tv_denoising_matches_scikit_image(dtype):
    theirs = denoise_tv_chambolle(NOISY, 0.1, eps=1e-14, max_num_iter=30_000)
    sol = js.solve(js.Composite(js.SquaredDistance(NOISY.astype(dtype)), js.GroupL1(0.1), D))
    assert_allclose(
        [sol.objective, tv_objective(np.asarray(sol.x))], tv_objective(theirs), rtol=2e-5
    )


def test_tv_with_a_box_is_clipped_tv():
    """This identity holds for anisotropic TV denoising."""
    f = js.SquaredDistance(NOISY)
    free = js.solve(js.Composite(f, js.L1(0.1), D))
    g = js.SeparableSum([js.L1(0.1), js.Box(0.2, 0.7)])
    boxed = js.solve(js.Composite(f, g, js.Stack([D, js.Identity()])))
    assert_allclose(boxed.x, np.clip(free.x, 0.2, 0.7), atol=1e-4)
    assert np.isfinite(boxed.objective)


@pytest.mark.parametrize("method", [None, js.GuardedADMM(), js.LinearizedADMM(), js.ReweightedL1()])
def test_complex_recovery_from_fourier_samples(method):
    rng = np.random.default_rng(0)
    truth = (rng.random((16, 16)) < 0.04) * np.exp(2j * np.pi * rng.random((16, 16)))
    F = js.SubsampledFourier(rng.random((16, 16)) < 0.4)
    sol = js.solve(js.Composite(js.LeastSquares(F, F @ truth), js.LogSum(2e-3, 0.1)), method)
    assert_allclose(sol.x, truth, atol=0.02)
    assert np.array_equal(sol.x != 0, truth != 0)


def test_robust_pca_recovers_both_parts():
    rng = np.random.default_rng(0)
    low, sparse = np.outer(*rng.standard_normal((2, 30))), 5.0 * (rng.random((30, 30)) < 0.04)
    sol = js.solve(js.TwoBlock(js.Nuclear(1.0), js.L1(30**-0.5), js.Identity(), 1.0, low + sparse))
    assert_allclose(sol.x, low, atol=1e-4)
    assert_allclose(sol.y, sparse, atol=1e-4)
