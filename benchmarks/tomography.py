"""A synchrotron scan of a tooth from a quarter of its views, judged on the views left out."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import skimage.transform

import jaxsplit as js
from benchmarks.timing import duration, publish, timed

AXIS = 296.2  # the detector behind the axis of rotation
WEIGHT = 0.3  # of the total variation


class Scan(NamedTuple):
    integrals: np.ndarray
    angles: np.ndarray
    center: float

    def views(self, which):
        """Their operator, for an image of odd side around the axis, and their data."""
        side = 2 * int(self.center) + 1
        A = js.Radon((side, side), self.angles[which], self.integrals.shape[1], self.center)
        return A, self.integrals[which]


def load(folder, binning=1):
    data = np.load(folder / "tooth.npz")
    flat, dark = (np.atleast_2d(data[name]).mean(0) for name in ("flat", "dark"))
    integrals = -np.log((data["counts"] - dark) / (flat - dark))
    integrals = integrals.reshape(len(integrals), -1, binning).mean(2)
    return Scan(np.float32(integrals), data["angles"], (AXIS + 0.5) / binning - 0.5)


def reconstruct(scan):
    A, b = scan.views(slice(None, None, 4))
    edges = js.GroupL1(WEIGHT).of(js.FiniteDifference(A.in_shape))
    return js.solve(js.LeastSquares(A, b) + edges + js.Box(0, np.inf), tol=1e-2)


def back_projection(scan):
    """With the best of scikit-image's filters."""
    A, b = scan.views(slice(None, None, 4))
    centred = scipy.ndimage.shift(b, (0, b.shape[1] // 2 - scan.center), order=1)
    images = (
        skimage.transform.iradon(centred.T, np.degrees(A.angles), A.shape[0], name)
        for name in ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    )
    return min(images, key=lambda image: error(scan, image))


def error(scan, image):
    A, b = scan.views(np.arange(len(scan.angles)) % 4 != 0)
    return float(np.linalg.norm(A @ np.float32(image) - b) / np.linalg.norm(b))


if __name__ == "__main__":
    if "JAXSPLIT_DATA" not in os.environ:
        raise SystemExit(print("tomography skipped: set JAXSPLIT_DATA"))
    scan = load(Path(os.environ["JAXSPLIT_DATA"]))
    sol, seconds = timed(lambda: reconstruct(scan))
    rows = [
        [f"total variation, {sol.steps} steps in {duration(seconds)}", f"{error(scan, sol.x):.2%}"],
        ["filtered back-projection", f"{error(scan, back_projection(scan)):.2%}"],
    ]
    publish("tomography", ["reconstruction", "error on the other views"], rows)
