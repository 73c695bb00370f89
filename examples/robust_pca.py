"""Split a corrupted picture into a part of low rank and a sparse part."""

import numpy as np
from common import psnr, show_images

import jaxsplit as js

rng = np.random.default_rng(0)
position = np.arange(160)
stripes = (position // 16 % 2) * 0.25 + (position // 5 % 4 == 0) * 0.15
plaid = 0.1 + stripes[:, None] + np.roll(stripes, 7)[None]
observed = np.where(rng.random(plaid.shape) < 0.2, rng.random(plaid.shape), plaid)

problem = js.TwoBlock(js.Nuclear(1.0), js.L1(160**-0.5), A=1.0, B=1.0, c=observed)
sol = js.solve(problem, tol=1e-4)
print(sol, f"\nRank {np.linalg.matrix_rank(sol.x, tol=1e-2)}")
parts = {f"low rank, {psnr(sol.x, plaid)}": sol.x, "sparse (magnitude)": abs(sol.y)}
show_images({"observed": observed} | parts, "robust_pca")
