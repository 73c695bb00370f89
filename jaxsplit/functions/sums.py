"""Models as users write them: terms h(Ax − b), and sums of those."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.core.closures import Callback
from jaxsplit.core.inputs import NAMED, Input, Numeric, PyTree, Shape, as_array, is_traced
from jaxsplit.core.pytree import Changes, Given, Node, converted, data, fields
from jaxsplit.functions.base import Function, Wrapper, added, composed, is_quadratic
from jaxsplit.functions.forms import QuadraticForm
from jaxsplit.functions.separable import Separable, Zero
from jaxsplit.functions.shapes import argument_shape, check_fit, fits, joint_shapes
from jaxsplit.functions.transformed import transformed
from jaxsplit.operators.base import Operator, Product, output_shape
from jaxsplit.operators.build import as_operator, fit_target, has_no_rows
from jaxsplit.operators.dense import Matrix
from jaxsplit.operators.diagonal import Identity
from jaxsplit.operators.named import BlockRow, is_matrices, with_trailing


class Term(Wrapper):
    """h(Ax − b), from `h.of(A, b)`."""

    A: Given[Operator | None] = converted(as_operator, default=None)
    b: Given[Array | None] = data(default=None)

    has_prox = property(lambda self: self.A is None and self.h.has_prox)

    @property
    def is_fit(self) -> bool:
        """Whether it is a smooth loss on a matrix. A quadratic one has better forms."""
        return isinstance(self.A, Matrix) and self.smooth and not is_quadratic(self.h)

    def check(self) -> Changes:
        A, b, name = self.A, self.b, f"{type(self.h).__name__}.of"
        if A is not None and b is not None and jnp.ndim(b) and A.out_shape != (1, *b.shape):
            A, b = fit_target(A, b, name)
        own = argument_shape(self.h)
        if A is not None and is_matrices(A) and own is not None and own[:1] == A.out_shape:
            A = with_trailing(A, own[1:])
        if shape := (A and A.out_shape) or (None if b is None else jnp.shape(b)):
            check_fit(self.h, shape, type(self.h).__name__, "b" if A is None else "A")
        return {"A": A, "b": b}

    @property
    def shape(self) -> Shape | None:
        if self.A is not None and self.A.in_shape is not None:
            return self.A.in_shape
        return self.h.shape

    def parameter_shapes(self) -> dict[str, Shape]:
        if self.shape is not None:
            return {}
        return self.h.parameter_shapes() | ({} if self.b is None else {"b": jnp.shape(self.b)})

    def _inside(self, x: Input) -> Array:
        image = as_array(x, "x") if self.A is None else self.A(x)
        return image if self.b is None else image - self.b

    def __call__(self, x: Input) -> Array:
        return self.h(self._inside(x))

    def gradient(self, x: Array) -> Array:
        gradient = self.h.gradient(self._inside(x))
        return gradient if self.A is None else self.A.adjoint(gradient)

    def hessian_diagonal(self, x: Array) -> Array:
        if not (self.is_fit and isinstance(self.A, Matrix)):
            return super().hessian_diagonal(x)
        z = self._inside(x)
        rows = jnp.broadcast_to(self.h.hessian_diagonal(z), z.shape).reshape(len(z), -1)
        return self.A.adjoint_and_gram_diagonal(jnp.zeros_like(z), jnp.mean(rows, 1))[1].real

    def prox(self, v: Input, step: Numeric) -> Array:
        if self.A is not None:
            raise TypeError(f"{self!r} has no proximal map; solve it as a term of a sum")
        if isinstance(self.h, Separable) and self.b is not None:
            return transformed(self.h, 1.0, self.b).prox(as_array(v, "v"), step)
        return self.h.prox(self._inside(v), step) + (0 if self.b is None else self.b)

    def as_quadratic(self) -> QuadraticForm | None:
        if (form := self.h.as_quadratic()) is None:
            return None
        A = self.A or Identity()
        like = jnp.zeros(A.out_shape or (), jnp.result_type(*jax.tree.leaves(self), float))
        q = like + form.q + (0 if self.b is None else form.P(like + self.b))
        return QuadraticForm(A.H @ form.P @ A, A.adjoint(q))

    def traced_for(self, like: Array) -> Self:
        image = (
            like if self.A is None else jnp.zeros_like(like, shape=output_shape(self.A, like.shape))
        )
        return self.replace(h=self.h.traced_for(image), A=self.A and self.A.traced_for(like))

    def __repr__(self) -> str:
        if isinstance(self.A, BlockRow) and len(self.A.names) == 1:
            ((name, A),) = self.A.items()
            own = self.replace(A=None if isinstance(A, Identity) else A)
            return f"{brief(own if own.A or own.b is not None else own.h)}.on({name!r})"
        parts = [brief(part) for part in (self.A, self.b) if part is not None]
        return f"{brief(self.h)}.of({'b=' * (self.A is None and bool(parts))}{', '.join(parts)})"


class Model(Function):
    """A sum of terms, from `h1 + h2`. The drivers take it wherever they take a problem."""

    terms: tuple[Function, ...]

    smooth = property(lambda self: all(h.smooth for h in self.terms))
    convex = property(lambda self: all(h.convex for h in self.terms))
    bounded_curvature = property(lambda self: all(h.bounded_curvature for h in self.terms))
    shape = property(lambda self: next((h.shape for h in self.terms if h.shape is not None), None))

    def check(self) -> Changes:
        # A matrix may act on all columns of x, if another term says that there are several.
        shapes = [shape for h in self.terms if (shape := argument_shape(h)) is not None]
        terms = tuple(_widened(h, max(shapes, key=len, default=())) for h in self.terms)
        if (shape := argument_shape(*terms)) is not None:
            for misfit in (h for h in terms if not fits(h, shape)):
                source = next((h for h in terms if argument_shape(h) == shape), self)
                check_fit(misfit, shape, brief(misfit), brief(source))
        return {"terms": terms}

    def parameter_shapes(self) -> dict[str, Shape]:
        return joint_shapes(*self.terms)

    def __call__(self, x: Input) -> Array:
        return functools.reduce(jnp.add, (h(x) for h in self.terms))

    def gradient(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (h.gradient(x) for h in self.terms))

    def with_weight(self, weight: Numeric) -> Self:
        return self.replace(terms=(*self.terms[:-1], self.terms[-1].with_weight(weight)))

    def __repr__(self) -> str:
        return " + ".join(map(brief, self.terms))


def terms_of(h: Function) -> tuple[Function, ...]:
    return h.terms if isinstance(h, Model) else (h,)


@added.register
def _(h: Function, other: Function) -> Function:
    return Model((*terms_of(h), *terms_of(other)))


@composed.register
def _(h: Function, A: Input, b: Input) -> Function:
    """x ↦ h(Ax − b), as a sum of terms that hold no other."""
    if isinstance(A, Function):
        raise TypeError(
            f"{type(h).__name__}.of takes a linear operator, and {type(A).__name__} is a function; "
            "for a penalty on the norms of groups, use GroupPenalty"
        )
    if has_no_rows(A):
        check_fit(h, (0,), brief(h), "A")
        if np.ndim(b) and np.size(b):
            raise ValueError(f"{type(h).__name__}.of: b has shape {np.shape(b)} but A has no rows")
        return Term(Zero(), Identity(A.shape[1]))
    b = None if isinstance(b, int | float) and b == 0 else b
    if isinstance(h, Model):
        return Model(tuple(composed(term, A, b) for term in h.terms))
    if h.shape == NAMED:
        raise TypeError(f"{brief(h)} acts on named blocks already; put the operator in its dict")
    if not isinstance(h, Term):
        return Term(h, A, b)
    inner = Term(Zero(), A, b)
    if h.A is not None and inner.b is not None:
        inner = inner.replace(b=h.A(jnp.broadcast_to(inner.b, h.A.in_shape or jnp.shape(inner.b))))
    A = h.A or inner.A if h.A is None or inner.A is None else _product(h.A, inner.A)
    shifts = [shift for shift in (h.b, inner.b) if shift is not None]
    return Term(h.h, A, sum(shifts) if shifts else None)


def _product(left: Operator, right: Operator) -> Operator:
    """An operator on one block stays one, which planning can see."""
    if isinstance(right, BlockRow) and len(right.names) == 1:
        return right.mapped(lambda A: left if isinstance(A, Identity) and not A.shape else left @ A)
    return left @ right


def _widened(h: Function, shape: Shape) -> Function:
    if not (isinstance(h, Term) and isinstance(h.A, Matrix) and h.A.in_shape == shape[:1]):
        return h
    is_free = argument_shape(h.h) is None and not (h.b is not None and jnp.ndim(h.b))
    return h.replace(A=h.A.replace(trailing=shape[1:])) if is_free else h


def brief(part: PyTree) -> str:
    """As it would be written, with arrays shown by their shapes."""
    if isinstance(part, Term | Model):
        return repr(part)
    if isinstance(part, Matrix):
        return f"[{part.out_shape[0]}×{part.in_shape[0]}]"
    if isinstance(part, BlockRow):
        return "{" + ", ".join(f"{name!r}: {brief(A)}" for name, A in part.items()) + "}"
    if isinstance(part, Product) and isinstance(part.right, Identity):
        return brief(part.left)
    if isinstance(part, Callback):
        return "fn"
    if isinstance(part, Node):
        shown = (
            (f, getattr(part, f.name)) for f in fields(type(part)) if f.repr and f.name[0] != "_"
        )
        given = (
            brief(v)
            for f, v in shown
            if not (isinstance(v, int | float | str | None) and v == f.default)
        )
        return f"{type(part).__name__.lstrip('_')}({', '.join(given)})"
    if isinstance(part, list | tuple):
        return f"({', '.join(map(brief, part))})"
    if getattr(part, "ndim", 0):
        return f"[{'×'.join(map(str, part.shape))}]"
    return f"{part:g}" if isinstance(part, float) else "…" if is_traced(part) else str(part)
