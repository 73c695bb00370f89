"""Newton's equations for a piecewise problem: their units, and the cheapest factorization."""

import enum
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.conic.cones.base import ConeTerm
from jaxsplit.conic.cones.product import Cones, Rotation
from jaxsplit.conic.cones.second_order import Ball, Norms
from jaxsplit.conic.cones.semidefinite import Semidefinite
from jaxsplit.conic.hessians import blocks_of, is_diagonal, is_rows, varying_parts
from jaxsplit.conic.piecewise import Piecewise
from jaxsplit.core import backend
from jaxsplit.core.inputs import Numeric
from jaxsplit.core.numerics import geometric_mean, positive_or
from jaxsplit.core.products import contract
from jaxsplit.core.pytree import Node, nodes, static
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.groups import GroupL1
from jaxsplit.functions.separable import Zero
from jaxsplit.linear import equilibration, saddle
from jaxsplit.linear.equilibration import ColumnBlock, power_of_two
from jaxsplit.operators.base import Operator, Product, Scaled, Sum, size_of
from jaxsplit.operators.build import Stack, join_flat
from jaxsplit.operators.dense import Dense, Matrix
from jaxsplit.operators.diagonal import Diagonal, Identity, Reshape, Slice
from jaxsplit.operators.entries import has_grid
from jaxsplit.operators.imaging import FiniteDifference
from jaxsplit.operators.named import BlockRow

# The most that is ever spent: 0.5 GB for a matrix in float64.
_MAX_ENTRIES = backend.MAX_FACTORED_SIDE**2
_WORK = 3e10  # in a factorization: about a second on two cores
_WORK_IF_LINEAR = 2e11  # without curvature, first-order methods seldom reach tol at all
_WORK_BESIDE_TRANSFORMS = 1e8  # where ADMM has FFTs, or an operator would have to be written out
_WORK_ON_NORMS = 1e9  # beyond it, a first-order method gets its chance on an easy problem
_ENTRYWISE = Identity, Diagonal, Reshape, Slice, Scaled, Product
_LINK = 1e3  # times the weight of its rows: less needs more refinement, and more loses digits


class FactorKind(enum.Enum):
    COLUMNS = enum.auto()  # a dense matrix with a row for each unknown
    ROWS = enum.auto()  # a dense matrix with a row for each row of K that is not entrywise
    SPARSE = enum.auto()


class Factorization(NamedTuple):
    work: float  # operations in a factorization
    system: FactorKind


def cheapest_factorization(form: Piecewise) -> Factorization | None:
    """None if each needs too much memory."""
    size, rows, candidates = size_of(form.K.in_shape), len(_general_rows(form)), []
    if any(isinstance(node, Dense) and node.sharded for node in nodes(form)):
        return None
    models = sum(size_of(h.A.out_shape or S.out_shape) for h, S in form.smooth if is_rows(h))
    if size * max(size, rows) <= _MAX_ENTRIES:
        candidates.append(Factorization(size**2 * (rows + size / 3), FactorKind.COLUMNS))
    rows += models
    if 0 < rows * size <= _MAX_ENTRIES and all(
        is_rows(h) or is_diagonal(h) for h, _ in form.smooth
    ):
        # Only where it saves much: it is the less stable for unknowns that nothing bounds.
        candidates.append(Factorization(2 * rows**2 * (size + rows / 3), FactorKind.ROWS))
    if form.layout is not None and (form.layout.products is not None) == bool(form.cones):
        candidates.append(Factorization(form.layout.pattern.work, FactorKind.SPARSE))
    return min(candidates, key=lambda each: each.work, default=None)


def is_affordable(form: Piecewise, at_last: bool = False) -> bool:
    """Whether factorizing is likely to beat a first-order method, or `at_last` one that is slow."""
    if (found := cheapest_factorization(form)) is None:
        return False
    is_sparse = found.system is FactorKind.SPARSE
    most = affordable_work(form, is_sparse)
    return found.work <= (most if at_last else min(most, work_on_cones(form, is_sparse)))


def work_on_cones(form: Piecewise, is_sparse: bool) -> float:
    """The most that pays from the start. First-order methods are quick on groups, and on a
    projection onto matrices, but not on a matrix's residual, nor on a cone program.
    """
    cones = [(h, K) for h, K, _ in form.terms if isinstance(h, ConeTerm)]
    if any(not isinstance(h, Norms | Ball | Semidefinite) for h, _ in cones) or not cones:
        return np.inf
    if any(isinstance(h.h, GroupL1) for h, _ in cones):
        return 0
    if any(isinstance(h, Semidefinite) for h, _ in cones):
        mixes = any(not isinstance(A, _ENTRYWISE) for A in nodes(form.K.operators))
        return np.inf if mixes else 0
    on_matrix = any(isinstance(A, Matrix) for _, K in cones for A in nodes(K))
    return on_matrix and (np.inf if is_sparse else _WORK_ON_NORMS)


def affordable_work(form: Piecewise, is_sparse: bool) -> float:
    is_explicit = is_sparse or all(_is_explicit(A) for A in nodes(form) if isinstance(A, Operator))
    if not is_explicit or has_grid(form):
        return _WORK_BESIDE_TRANSFORMS
    is_linear = not form.cones and all(isinstance(h, Linear | Zero) for h, _ in form.smooth)
    return _WORK_IF_LINEAR if is_linear else _WORK


def _is_explicit(A: Operator) -> bool:
    if isinstance(A, FiniteDifference):
        return len(A.shape) == 1
    return isinstance(
        A,
        Matrix | Identity | Diagonal | Reshape | Slice | Stack | BlockRow | Scaled | Product | Sum,
    )


def _general_rows(form: Piecewise) -> np.ndarray:
    return np.flatnonzero(~np.repeat(form.is_entrywise, [size_of(s) for s in form.K.shapes]))


class Newton(Node):
    """The problem in equilibrated units, with what is constant in its equations."""

    form: Piecewise
    columns: Array  # the unit of each entry of z
    rows: Array
    curvature: Array  # the Hessian's smallest and largest diagonal entry
    K: Operator
    matrices: list[
        Array
    ]  # K's rows that are not entrywise, then linear models'; as columns, which multiply faster
    constant: Array | None  # the Hessian, or the entries of the sparse matrix
    system: FactorKind = static()

    @classmethod
    def of(cls, form: Piecewise, z: Array) -> Self:
        found = cheapest_factorization(form)
        assert found is not None
        columns, rows, curvature = _units(*lax.stop_gradient((form, z)))
        K = Diagonal(1 / rows) @ form.K @ Diagonal(columns)
        newton = cls(form, columns, rows, curvature, K, [], None, found.system)
        form, z = lax.stop_gradient((form, z))
        if found.system is FactorKind.SPARSE:
            assert form.layout is not None
            units = jnp.append(columns, 1 / rows)
            units = jnp.pad(
                units, (0, len(form.layout.pattern.order) - len(units)), constant_values=1
            )
            values = form.layout.values(blocks_of(form.smooth, form.K.operators), units, z)
            return newton.replace(constant=values if form.cones else form.layout.entries(values))
        general = [
            K.to_matrix(z)
            for (_, K, _), flag in zip(form.terms, form.is_entrywise, strict=True)
            if not flag
        ]
        matrix = jnp.concatenate([jnp.zeros((0, len(z)), z.dtype), *general])
        matrices = [(matrix * columns[None] / rows[_general_rows(form), None]).T]
        if found.system is FactorKind.COLUMNS and form.is_quadratic:
            parts = (_hessian_matrix(h, select, z) for h, select in form.smooth)
            constant = sum(parts, jnp.zeros((len(z), len(z)), z.dtype))
            return newton.replace(
                matrices=matrices, constant=columns[:, None] * constant * columns[None]
            )
        matrices += [
            (h.A if isinstance(S, Identity) else h.A @ S).to_matrix(z).T * columns[:, None]
            for h, S in form.smooth
            if is_rows(h)
        ]
        return newton.replace(matrices=matrices)

    def rotated(self, frames: list[Operator]) -> Self:
        """With each cone's rows in its frame. Only then can a form with cones be factorized."""
        form = self.form
        if not frames:
            return self
        new, frames = (
            self.replace(K=Rotation(form.cones, frames) @ self.K),
            lax.stop_gradient(frames),
        )
        if self.system is FactorKind.SPARSE:
            assert form.layout is not None and self.constant is not None
            each = zip(form.cones, frames, strict=True)
            mixing = [cone.sparse_frame.entries(frame, self.rows) for cone, frame in each]
            return new.replace(constant=form.layout.entries(self.constant, mixing))
        each_term = zip(form.terms, form.K.shapes, form.is_entrywise, strict=True)
        general = [(h, shape) for (h, _, _), shape, flag in each_term if not flag]
        rotation = Rotation(Cones.among(*zip(*general, strict=True)), frames)
        return new.replace(matrices=[jax.vmap(rotation)(self.matrices[0]), *self.matrices[1:]])

    def gradient(self, x: Array) -> Array:
        return self.columns * self.form.gradient(self.columns * x)

    def hessian(self, x: Array, v: Array) -> Array:
        return self.columns * self.form.hessian(self.columns * x, self.columns * v)

    def equations(self, x: Array, weights: Array, shift: Array) -> saddle.SaddleSystem:
        return saddle.SaddleSystem(lambda v: self.hessian(x, v) + shift * v, self.K, weights)

    def factorized(
        self, x: Array, weights: Array, shift: Array, regularization: Numeric
    ) -> saddle.Solve:
        self, x, weights, shift = lax.stop_gradient((self, x, weights, shift))
        equations, form = self.equations(x, weights, shift), self.form
        if self.system is FactorKind.SPARSE:
            assert form.layout is not None and self.constant is not None
            diagonal, of_models = varying_parts(form.smooth, self.columns * x)
            of_links = form.cones.each(
                lambda cone, own: _LINK * cone.sparse_frame.link_weights(own), weights
            )
            diagonal = shift + diagonal * self.columns**2
            weights = join_flat([weights, *of_models, *of_links])
            factor = form.layout.factorized(self.constant, diagonal, weights, regularization, shift)
            return form.layout.solver(factor, weights)

        which, z = _general_rows(form), self.columns * x
        diagonal = shift + jnp.zeros_like(x)
        if any(form.is_entrywise):
            diagonal += self.K.adjoint(weights.at[which].set(0) * self.K(jnp.ones_like(x)))
        row_weights, hessian = [weights[which]], self.constant
        if hessian is None:
            own, of_models = varying_parts(form.smooth, z)
            row_weights += of_models
            rest = self.replace(
                form=form.replace(smooth=[t for t in form.smooth if not is_rows(t.h)])
            )
            if all(is_diagonal(h) for h, _ in rest.form.smooth):
                diagonal += own * self.columns**2
            else:
                hessian = jax.vmap(functools.partial(rest.hessian, x))(
                    jnp.zeros_like(x) + jnp.eye(len(x), dtype=x.dtype)
                )
        rows, on_rows = jnp.concatenate(self.matrices, 1), jnp.concatenate(row_weights)
        if self.system is FactorKind.ROWS:
            return equations.by_rows(diagonal, rows.T, on_rows, which, regularization)
        normal = contract(on_rows[None] * rows, rows, (1, 1)) + jnp.diag(diagonal)
        return equations.by_columns(
            saddle.cholesky(normal if hessian is None else normal + hessian, regularization)
        )


def _hessian_matrix(h: Function, select: Operator, z: Array) -> Array:
    form = h.as_quadratic()
    assert form is not None
    matrix = form.P.to_matrix(select(z)).astype(z.dtype)
    return (
        matrix
        if len(matrix) == len(z)
        else (
            select.H
            @ Reshape(len(matrix), select.out_shape)
            @ Dense(matrix)
            @ Reshape(select.out_shape, len(matrix))
            @ select
        ).to_matrix(z)
    )


def _units(form: Piecewise, z: Array) -> tuple[Array, Array, Array]:
    curvatures = form.curvatures(z)
    part = ColumnBlock.of(form.K, curvatures, z)
    summed = functools.partial(form.cones.changed, lambda cone, own: cone.summed(own))
    columns = power_of_two(equilibration.column_units([part], summed=summed)[0])
    lengths = form.cones.changed(ConeTerm.pooled, equilibration.row_lengths([part], [columns]))
    rows = power_of_two(positive_or(lengths, geometric_mean(lengths)))
    curvatures *= columns**2
    return columns, rows, jnp.stack([jnp.min(curvatures), jnp.max(curvatures)])
