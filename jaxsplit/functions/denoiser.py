"""A prior that is known only by its denoiser."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core.closures import ArrayMap, Callback, as_arguments, as_closure
from jaxsplit.core.inputs import Input, Numeric, PyTree, as_array
from jaxsplit.core.numerics import real_scalar
from jaxsplit.core.pytree import Given, converted
from jaxsplit.functions.base import Function, violation_by_prox


class Denoiser(Function):
    """A plug-and-play prior: a function that is known only by its prox.

    It has no value, and adds nothing to the objective. Converged means a fixed point of the method,
    which depends on its step unless `fn` is a true prox.

    Args:
        fn: called as `fn(v, step)`, or as `fn(v, step, params)` if those are given.
        params: a pytree, such as a network's weights.

    References:
        Venkatakrishnan, Bouman and Wohlberg (2013), Plug-and-play priors for model based
        reconstruction.

    Examples:
        >>> js.Denoiser(lambda v, step: v / (1 + step)).prox(jnp.array([4.0]), 1.0).tolist()
        [2.0]
    """

    fn: Given[Callback] = converted(as_closure)
    params: PyTree = converted(as_arguments, default=None)
    # The one that the method ended with, which the drivers fill in for derivatives.
    step: Array | None = dataclasses.field(default=None, kw_only=True, repr=False)

    convex = False

    def _arguments(self, v: Array, step: Numeric) -> tuple[PyTree, ...]:
        return (v, real_scalar(step, v)) + (() if self.params is None else (self.params,))

    def __call__(self, x: Array) -> Array:
        return real_scalar(0, as_array(x, "x"))

    def prox(self, v: Input, step: Numeric) -> Array:
        v = as_array(v, "v")
        denoised = self.fn(*self._arguments(v, step))
        if jnp.shape(denoised) != v.shape:
            raise ValueError(f"Denoiser: fn turned shape {v.shape} into {jnp.shape(denoised)}")
        return denoised.astype(v.dtype)

    def traced_for(self, like: Array) -> Self:
        fn = ArrayMap.of(self.fn, *self._arguments(like, jnp.ones_like(like.real, shape=())))
        return self.replace(
            fn=fn, params=None if self.params is None else jax.tree.leaves(self.params)
        )

    def violation(self, x: Array, other_gradient: Array, scale: Array) -> Array:
        """A method's multiplier is what the denoiser took away, so only zero needs a check."""
        return jnp.where(
            jnp.any(other_gradient != 0), 0, violation_by_prox(self, x, other_gradient, scale)
        )

    def stationarity(self, x: Array, other_gradient: Array, step: Numeric) -> Array:
        own = step if self.step is None else self.step
        return (x - self.prox(x - own * other_gradient, own)) * (step / own)
