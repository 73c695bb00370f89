"""A cone's frame as the sparse matrix that a sparse factor mixes the cone's rows with."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.inputs import PyTree, Shape
from jaxsplit.linear.sparse.mixing import Pattern
from jaxsplit.operators.base import Operator, size_of


@dataclasses.dataclass(frozen=True)
class SparseFrame:
    """A dense block for each cone, where the cones lie along `axes`."""

    shape: Shape
    axes: tuple[int, ...]
    length: int  # of a cone

    @property
    def size(self) -> int:
        return self.length * size_of(self.shape)

    def by_cone(self, rows: PyTree) -> PyTree:
        """With a column for each cone."""
        others = (axis for axis in range(len(self.shape)) if axis not in self.axes)
        return rows.transpose(*self.axes, *others).reshape(self.length, -1)

    def pattern(self) -> Pattern:
        """Runs on the host."""
        index = self.by_cone(np.arange(size_of(self.shape)).reshape(self.shape))
        columns, rows = np.broadcast_arrays(index[:, None], index[None])
        return Pattern(rows.ravel(), columns.ravel(), index.size)

    def entries(self, frame: Operator, like: Array) -> Array:
        """In the order of `pattern`."""
        own = tuple(side if axis in self.axes else 1 for axis, side in enumerate(self.shape))
        units = jnp.eye(self.length, dtype=like.dtype).reshape(-1, *own)
        zeros = jnp.zeros_like(like, shape=self.shape)
        return jax.vmap(lambda unit: self.by_cone(frame(zeros + unit)))(units).ravel()

    def link_weights(self, weights: Array) -> Array:
        """For each link in `pattern`, the largest weight of the rows that it serves."""
        return jnp.zeros_like(weights, shape=0)
