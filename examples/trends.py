"""Trend filters of three orders and an isotonic fit, to a row of `camera` (Lav Varshney, CC0)."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from common import save

import jaxsplit as js

jax.config.update("jax_enable_x64", True)
signal = skimage.data.camera()[300, 100:400]
terms = {
    f"order {order}": js.L1(10.0 ** (order + 1)).of(js.FiniteDifference(len(signal), order=order))
    for order in (1, 2, 3)
}
terms["isotonic"] = js.Box(0, np.inf).of(js.FiniteDifference(len(signal)))

figure, axes = plt.subplots(1, 4, figsize=(12, 2.8), sharey=True, layout="constrained")
for axis, (title, term) in zip(axes, terms.items(), strict=True):
    axis.plot(signal, ".", color="0.7", markersize=3)
    axis.plot(js.solve(js.SquaredDistance(signal) + term).x)
    axis.set_title(title)
save(figure, "trends")
