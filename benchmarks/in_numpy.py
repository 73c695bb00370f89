"""The loops that one would write in NumPy. Each stops once a step moves x by less than `tol`."""

import numpy as np

MOST_STEPS = 5000


def soft(v, threshold):
    return v - np.clip(v, -threshold, threshold)


def has_settled(new, old, tol):
    return np.linalg.norm(new - old) <= tol * np.linalg.norm(new)


def fista(gradient, prox, lipschitz, x, tol):
    """With restarts, and given the step size."""
    ahead, count, step = x, 0, 1 / float(lipschitz)
    for _ in range(MOST_STEPS):
        new = prox(ahead - step * gradient(ahead), step)
        if has_settled(new, ahead, tol):
            break
        count = 0 if np.vdot(ahead - new, new - x) > 0 else count + 1
        x, ahead = new, new + count / (count + 3) * (new - x)
    return new


def admm(first, second, y, tol):
    """For first(x) + second(y) with x = y, given both proxes at a step size that suits."""
    dual = np.zeros_like(y)
    for _ in range(MOST_STEPS):
        x = first(y - dual)
        y, old = second(x + dual), y
        dual = dual + x - y
        if has_settled(y, old, tol) and has_settled(y, x, tol):
            break
    return y


def differences(x):
    return np.stack([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])


def total_variation(y, weight, tol):
    """Isotropic denoising, by FISTA on the dual (Beck and Teboulle, 2009)."""

    def image(p):
        zero = np.zeros((), p.dtype)
        return y + np.diff(p[0], axis=0, prepend=zero) + np.diff(p[1], axis=1, prepend=zero)

    def project(p, _):
        return p / np.maximum(1, np.hypot(*p) / weight)

    return image(fista(lambda p: -differences(image(p)), project, 8, 0 * differences(y), tol))
