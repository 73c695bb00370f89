"""A cone program whose numbers are an affine function of one vector of parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsplit.core.backend import device_indices
from jaxsplit.core.inputs import Input, Shape, is_traced
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.separable import Box
from jaxsplit.functions.smooth import Quadratic
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.functions.transformed import transformed
from jaxsplit.operators.base import Operator
from jaxsplit.operators.build import Stack
from jaxsplit.operators.dense import Dense
from jaxsplit.operators.diagonal import Reshape
from jaxsplit.operators.sparse import Sparse
from jaxsplit.problems.composite import Composite

_SMALL = 2048  # entries, up to which a dense product is faster than a gather and a scatter
_FULL = 0.25  # the share of nonzeros from which it is faster at any size


class Affine(NamedTuple):
    """The array constant + matrix·parameters."""

    constant: np.ndarray
    matrix: Input  # in SciPy's coordinate format

    @classmethod
    def of(cls, tensor: Input) -> Self:
        """From a SciPy matrix whose last column is the constant."""
        tensor = tensor.tocsc()
        return cls(tensor[:, [-1]].toarray().ravel(), tensor[:, :-1].tocoo())

    def __call__(self, parameters: Input) -> Input:
        """On the host for NumPy's parameters. What depends on none stays there, for all lanes."""
        dtype, matrix = parameters.dtype, self.matrix
        if not matrix.nnz:
            return self.constant.astype(dtype)
        if isinstance(parameters, np.ndarray):
            return (self.constant + matrix @ parameters).astype(dtype)
        # JAX remembers how it narrowed an array, even once x64 is on. So it gets copies.
        constant, values = self.constant.astype(dtype), matrix.data.astype(dtype)
        rows, columns = matrix.row.astype(np.int32), matrix.col.astype(np.int32)
        if np.bincount(rows).max() > 1:
            return jnp.asarray(constant).at[rows].add(values * parameters[columns])
        sources, factors = np.zeros(len(constant), np.int32), np.zeros_like(constant)
        sources[rows], factors[rows] = columns, values
        return constant + jnp.where(factors != 0, factors * parameters[sources], 0)


class Tensor(NamedTuple):
    """A matrix's terms: each adds value·parameter at a place. The last parameter is 1."""

    rows: np.ndarray
    columns: np.ndarray
    parameters: np.ndarray
    values: np.ndarray
    shape: tuple[int, int, int]  # the rows, the columns and the parameters

    def where(self, kept: np.ndarray) -> Self:
        rows, columns, parameters, values = (part[kept] for part in self[:4])
        return type(self)(rows, columns, parameters, values, self.shape)

    def combined(self, rows: Input) -> Self:
        """The matrix's product with a SciPy matrix on its left."""
        terms = np.arange(len(self.rows))
        found = rows @ scipy.sparse.csr_array(
            (self.values, (self.rows, terms)), (self.shape[0], len(terms))
        )
        found = found.tocoo()
        own = self.columns[found.col], self.parameters[found.col], found.data
        return type(self)(found.row, *own, (rows.shape[0], *self.shape[1:]))

    def _at(self, places: np.ndarray, count: int) -> Affine:
        entries = self.values, (places, self.parameters)
        return Affine.of(scipy.sparse.coo_array(entries, (count, self.shape[2])))

    def vector(self) -> Affine:
        height, width, _ = self.shape
        return self._at(self.rows.astype(np.int64) * width + self.columns, height * width)

    def operator(self) -> Callable[[Input], Operator]:
        """Its pattern holds every entry that some parameters make nonzero."""
        height, width, _ = self.shape
        keys = self.columns.astype(np.int64) * height + self.rows
        keys, places = np.unique(np.append(keys, 0)[: max(len(keys), 1)], return_inverse=True)
        if height * width <= max(_SMALL, len(keys) / _FULL):
            entries = self.vector()
            return lambda parameters: Dense(entries(parameters).reshape(height, width))
        entries, (columns, rows) = (
            self._at(places[: len(self.rows)], len(keys)),
            divmod(keys, height),
        )
        starts = np.searchsorted(columns, np.arange(width + 1))
        pattern = device_indices(rows), device_indices(columns), device_indices(starts)
        return lambda parameters: Sparse(entries(parameters), *pattern, (height, width))


class ConeRows(NamedTuple):
    """Some combinations of the rows Ax + b, which lie in cones of one kind and size."""

    cone: Function | None  # None for equations and inequalities
    shape: Shape
    rows: Input  # a SciPy matrix with a row for each entry
    is_equation: np.ndarray | bool = False


class ConeProgram:
    """min ½xᵀPx + qᵀx, with each block of Ax + b in its cones."""

    def __init__(
        self, P: Tensor | None, q: Tensor, A: Tensor, b: Tensor, blocks: Sequence[ConeRows]
    ) -> None:
        self.blocks, self.size = blocks, A.shape[1]
        self._P = P.operator() if P is not None and len(P.values) else None
        self._q = q.vector()
        self._A = [A.combined(block.rows).operator() for block in blocks]
        self._b = [b.combined(block.rows).vector() for block in blocks]
        self.rows = scipy.sparse.vstack([block.rows for block in blocks], "csr")

    def at(self, parameters: Input) -> Composite:
        functions: list[Function] = []
        q, operators = self._q(parameters), []
        for block, matrix, offset in zip(self.blocks, self._A, self._b, strict=True):
            A, b = matrix(parameters), offset(parameters).reshape(block.shape)
            if block.cone is None:
                upper = (jnp if is_traced(b) else np).where(block.is_equation, -b, np.inf)
                functions.append(Box(-b, upper) if np.any(block.is_equation) else Box(-b, np.inf))
                operators.append(A)
            else:
                functions.append(transformed(block.cone, 1.0, -b))
                operators.append(Reshape(A.out_shape, block.shape) @ A)
        f = Linear(q) if self._P is None else Quadratic(self._P(parameters), q)
        return Composite(f, SeparableSum(functions), Stack(operators))

    def multipliers(self, dual: Input) -> np.ndarray:
        """Of Ax + b, in the dual cones."""
        return -np.asarray(dual, float) @ self.rows
