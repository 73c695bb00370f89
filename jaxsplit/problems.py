"""The models. In each the Lagrangian adds ⟨dual, left side − right side⟩."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsplit import optimality, sensitivity
from jaxsplit.core import implicit
from jaxsplit.core.closures import as_closure, opened
from jaxsplit.core.inputs import Numeric, Shape
from jaxsplit.core.numerics import epsilon, norm
from jaxsplit.core.pytree import Node, converted, data, map_nodes
from jaxsplit.functions.base import Function, as_function
from jaxsplit.functions.derived import Kinked, Plus, Section
from jaxsplit.functions.separable import Separable, Zero
from jaxsplit.functions.structured import SeparableSum
from jaxsplit.linear import krylov
from jaxsplit.operators.base import output_shape
from jaxsplit.operators.build import Stack, as_operator, fit_target
from jaxsplit.operators.diagonal import Identity
from jaxsplit.optimality import Block
from jaxsplit.starting import argument_shape, check_fit, dtype_of, start_part
from jaxsplit.state import State

Point = tuple[Array, Any, Array]  # x, y and dual; y is None where there is one block


class Problem(Node):
    """A sum of functions of one or two blocks of variables, joined by a constraint."""

    f: Function = converted(as_function)

    def shapes(self, x_shape: Shape | None = None) -> tuple[Any, Any, Any]:
        """The shapes of x, y and dual, given x's if known; None for all if nothing tells."""
        raise NotImplementedError

    def terms(self, x: Array, y: Any) -> list[Array]:
        """The summands of left side − right side."""
        raise NotImplementedError

    def blocks(self, x: Array, y: Any, dual: Array) -> list[Block]:
        raise NotImplementedError

    def objective(self, x: Array, y: Any = None) -> Array:
        return self.f(x) if y is None else self.f(x) + self.g(y)  # type: ignore[attr-defined]

    def objective_at(self, state: State) -> Array:
        point = self.answer(state)[:2]
        if state.value is None:
            return self.objective(*point)
        known = state.value + self.g(state.y)  # type: ignore[attr-defined]
        return implicit.same_as(lambda p: p[0].objective(*p[1]), (self, point), known)

    def check(self) -> dict[str, Any] | None:
        self.shapes()
        return None

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(dtype_of(self, None), jnp.complexfloating)

    def split(self) -> "TwoBlock":
        """The problem as a TwoBlock."""
        name, method = type(self).__name__, "AbsADMM" if hasattr(self, "g") else "ALM or InexactALM"
        raise TypeError(f"method needs a Composite or TwoBlock problem; solve {name} with {method}")

    def starting_point(self, start: Any = None) -> State:
        """A full iterate from None, an array for x, or a State; zero where nothing is given."""
        given = start if isinstance(start, State) else None if start is None else State(start)
        shapes = self.shapes(None if given is None else jnp.shape(given.x))
        if shapes[0] is None:
            if not self.f.parameter_shapes():
                raise ValueError("nothing tells the shape of x; pass start=jnp.zeros(shape)")
            shapes = self.shapes(())
        dtype = dtype_of(self, given)
        x, y, dual = (
            start_part(getattr(given, name, None), name, shape, dtype)
            for name, shape in zip(("x", "y", "dual"), shapes, strict=True)
        )
        return State(*self._completed(x, y, dual, given))

    def _completed(self, x: Array, y: Any, dual: Array, given: State | None) -> Point:
        return self.f.project(x), None if y is None else self.g.project(y), dual  # type: ignore[attr-defined]

    def opened_at(self, x: Array, y: Any) -> "Problem":
        """The problem with the tracers that its plain functions close over turned into leaves."""
        parts = vars(self).items()
        return self.replace(**{k: _opened(part, y if k == "g" else x) for k, part in parts})

    def answer(self, state: State) -> Point:
        return state.x, state.y, state.dual

    def optimality(self, start: State, warm: bool) -> Callable[[State], Array]:
        """The function that gives a state's relative optimality residual."""
        yardsticks = [optimality.yardstick(b) for b in self.blocks(start.x, start.y, start.dual)]
        return lambda state: optimality.kkt_residual(
            self.blocks(state.x, state.y, state.dual),
            yardsticks,
            self.terms(state.x, state.y),
            state.dual,
        )

    def natural_rho(self, x: Array, y: Any, dual: Array) -> Array:
        size = jnp.max(jnp.stack([norm(term) for term in self.terms(x, y)]))
        return optimality.natural_rho(self.blocks(x, y, dual), size)

    def differentiable(self, state: State, trusted: Array) -> State:
        """The state, its x, y and dual given the derivatives of an exact solution."""
        x, y, dual = implicit.root(_kkt_equations, self, (state.x, state.y, state.dual), trusted)
        return state.replace(x=x, y=y, dual=dual)


def _opened(part: Any, like: Array) -> Any:
    return map_nodes(lambda node: node.opened(like), part)


def _kkt_equations(problem: Problem, solution: Point) -> implicit.Equations:
    rho = problem.natural_rho(*solution)
    gains = [optimality.gain(block.K, block.point) for block in problem.blocks(*solution)]

    def residual(problem: Problem, point: Point) -> Point:
        rows = [
            k * block.h.stationarity(block.point, block.pull, 1 / (rho * k**2))
            for block, k in zip(problem.blocks(*point), gains, strict=True)
        ]
        first, *others = problem.terms(*point[:2])
        return rows[0], rows[1] if rows[1:] else None, sum(others, first)

    units = 1 / gains[0], 1 / gains[1] if gains[1:] else None, rho
    return implicit.Equations(
        residual, functools.partial(krylov.for_derivative, krylov.cgls), units
    )


class TwoBlock(Problem):
    """min f(x) + g(y) + coupling(x, y) subject to Ax + By = c.

    `coupling` is a smooth JAX function. A number stands for a multiple of the identity.
    """

    g: Function = converted(as_function)
    A: Numeric = converted(as_operator)
    B: Numeric = converted(as_operator)
    c: Numeric = data()
    coupling: Numeric = converted(as_closure, default=None)

    def check(self) -> dict[str, Any]:
        A, B, c = self.A, self.B, self.c
        if jnp.ndim(c):
            A, c = fit_target(A, c, "TwoBlock", "A c")
            B, c = fit_target(B, c, "TwoBlock", "B c")
        self.replace(A=A, B=B, c=c).shapes()
        return {"A": A, "B": B, "c": c}

    def shapes(self, x_shape: Shape | None = None) -> tuple[Any, Any, Any]:
        A, B = self.A, self.B
        if None not in (A.out_shape, B.out_shape) and A.out_shape != B.out_shape:
            raise ValueError(
                f"TwoBlock: A produces shape {A.out_shape} but B produces {B.out_shape}; "
                "give them the same number of rows"
            )
        rows = A.out_shape or B.out_shape or jnp.shape(self.c)
        rows = rows or argument_shape(self.f, self.g) or x_shape
        if rows is None:
            return None, None, None
        x, y = A.in_shape or rows, B.in_shape or rows
        check_fit(self.f, x, "f", "A")
        check_fit(self.g, y, "g", "B")
        return x, y, rows

    def split(self) -> "TwoBlock":
        return self

    def opened_at(self, x: Array, y: Any) -> Problem:
        coupling = None if self.coupling is None else opened(self.coupling, x, y)
        return super().opened_at(x, y).replace(coupling=coupling)

    def terms(self, x: Array, y: Any) -> list[Array]:
        Ax = self.A(x)
        return [Ax, self.B(y), jnp.zeros_like(Ax) - self.c]

    def blocks(self, x: Array, y: Any, dual: Array) -> list[Block]:
        if self.coupling is None:
            f, g = self.f, self.g
        else:
            f, g = Plus(self.f, self.coupled_in_x(y)), Plus(self.g, self.coupled_in_y(x))
        A, B = self.A, self.B
        return [Block(f, A, x, A.adjoint(dual)), Block(g, B, y, B.adjoint(dual))]

    def objective(self, x: Array, y: Any = None) -> Array:
        return super().objective(x, y) + (0 if self.coupling is None else self.coupled_in_x(y)(x))

    def coupled_in_x(self, y: Array) -> Any:
        return None if self.coupling is None else Section(self.coupling, y=y)

    def coupled_in_y(self, x: Array) -> Any:
        return None if self.coupling is None else Section(self.coupling, x=x)


class Composite(Problem):
    """min f(x) + g(Kx), which splits as Kx − y = 0.

    Without K the answer x is the output of g's prox: its zeros are exact and its constraints hold.
    """

    g: Function = converted(as_function)
    K: Numeric = converted(as_operator, default=None)

    def check(self) -> dict[str, Any]:
        g = self.g
        if isinstance(g, SeparableSum) and isinstance(self.K, Stack):
            g = g.replace(shapes=self.K.shapes)
            for index, (h, shape) in enumerate(zip(g.functions, g.shapes, strict=False)):
                check_fit(h, shape, f"g's function {index}", f"K's operator {index}")
        self.shapes()
        return {"g": g}

    def shapes(self, x_shape: Shape | None = None) -> tuple[Any, Any, Any]:
        K = self.K or Identity()
        x = K.in_shape or argument_shape(self.f, self.g) or x_shape
        if x is None:
            return None, None, None
        check_fit(self.f, x, "f", "K" if K.in_shape else "g")
        check_fit(self.g, output_shape(K, x), "g", "K" if K.in_shape else "f")
        return x, output_shape(K, x), output_shape(K, x)

    @property
    def has_gradient(self) -> bool:
        """Whether x alone, with ∇f(x), tells how good it is."""
        return self.K is None and self.f.smooth

    def split(self) -> TwoBlock:
        return TwoBlock(self.f, self.g, self.K or Identity(), -Identity(), 0.0)

    def terms(self, x: Array, y: Any) -> list[Array]:
        return self.split().terms(x, y)

    def blocks(self, x: Array, y: Any, dual: Array) -> list[Block]:
        return self.split().blocks(x, y, dual)

    def objective(self, x: Array, y: Any = None) -> Array:
        """f(x) + g(Kx); g(y) stands in where Kx is outside g's domain, if only by a rounding."""
        penalty = self.g(x if self.K is None else self.K(x))
        if self.K is not None and y is not None:
            penalty = jnp.where(penalty == jnp.inf, self.g(y), penalty)
        return self.f(x) + penalty

    def _completed(self, x: Array, y: Any, dual: Array, given: State | None) -> Point:
        if given is not None and given.y is None:
            y = x if self.K is None else self.K(x)
        x, y, dual = super()._completed(x, y, dual, given)
        if given is not None and given.dual is None and self.has_gradient and self.g.convex:
            dual = -self.f.gradient(y)
        return x, y, dual

    def answer(self, state: State) -> Point:
        return (state.y if self.K is None else state.x), state.y, state.dual

    def optimality(self, start: State, warm: bool) -> Callable[[State], Array]:
        if not self.has_gradient:
            return super().optimality(start, warm)
        f, g, eps = self.f.summarized(), self.g, epsilon(start.y)
        diagonal = f.hessian_diagonal()
        # The gradient is a difference of terms as large as Hessian·x. Where the solution is 0,
        # only the starting point gives a scale.
        form = f.quadratic()
        at_zero = 0 if form is None else jnp.abs(form.q)

        def gradient_at(state: State) -> Array:
            return f.gradient(state.y) if state.gradient is None else state.gradient

        if form is not None and warm:
            at_zero += eps * jnp.abs(gradient_at(start))

        def residual(state: State) -> Array:
            x, gradient = state.y, gradient_at(state)
            gross = jnp.abs(f.hessian(x, x + eps * start.y)) if form is None else at_zero
            gross = jnp.maximum(gross, jnp.abs(gradient))
            if g.smooth:
                gross = jnp.maximum(gross, jnp.abs(g.hessian(x, x)))
            return optimality.gradient_residual(g, x, gradient, gross, diagonal, state.dual)

        return residual

    def differentiable(self, state: State, trusted: Array) -> State:
        if not self.has_gradient:
            return super().differentiable(state, trusted)
        y = sensitivity.minimizer(self.f, self.g, state.y, trusted)
        dual = implicit.same_as(lambda p: -p[0].gradient(p[1]), (self.f, y), state.dual)
        return state.replace(y=y, dual=dual)


class EqualityConstrained(Problem):
    """min f(x) subject to Ax = b."""

    A: Numeric = converted(as_operator)
    b: Numeric = data()

    def check(self) -> dict[str, Any]:
        return _fit_constraint(self)

    def shapes(self, x_shape: Shape | None = None) -> tuple[Any, Any, Any]:
        x = self.A.in_shape or jnp.shape(self.b) or argument_shape(self.f) or x_shape or ()
        check_fit(self.f, x, "f", "A")
        return x, None, output_shape(self.A, x)

    def terms(self, x: Array, y: Any) -> list[Array]:
        Ax = self.A(x)
        return [Ax, jnp.zeros_like(Ax) - self.b]

    def blocks(self, x: Array, y: Any, dual: Array) -> list[Block]:
        return [Block(self.f, self.A, x, self.A.adjoint(dual))]


class AbsConstrained(Problem):
    """min f(x) + g(y) subject to Ax + |y| = b, for real data and a separable or smooth g."""

    g: Function = converted(as_function)
    A: Numeric = converted(as_operator)
    b: Numeric = data()

    def check(self) -> dict[str, Any]:
        if not (isinstance(self.g, Separable) or self.g.smooth):
            raise TypeError("AbsConstrained: g must be separable or smooth")
        if self.is_complex:
            raise TypeError("AbsConstrained needs real data")
        return _fit_constraint(self)

    def shapes(self, x_shape: Shape | None = None) -> tuple[Any, Any, Any]:
        x, _, rows = self._without_y().shapes(x_shape or argument_shape(self.g))
        check_fit(self.g, rows, "g", "A")
        return x, rows, rows

    def _without_y(self) -> EqualityConstrained:
        return EqualityConstrained(self.f, self.A, self.b)

    def terms(self, x: Array, y: Any) -> list[Array]:
        return [*self._without_y().terms(x, None), jnp.abs(y)]

    def blocks(self, x: Array, y: Any, dual: Array) -> list[Block]:
        # At y = 0 the term dual·|y| has no slope but a kink, which joins g's own.
        kink = Kinked(
            self.g if isinstance(self.g, Separable) else Zero(), jnp.where(y == 0, dual, 0)
        )
        h = kink if isinstance(self.g, Separable) else Plus(kink, self.g)
        return [
            *self._without_y().blocks(x, None, dual),
            Block(h, Identity(), y, jnp.sign(y) * dual),
        ]


def _fit_constraint(problem: Any) -> dict[str, Any]:
    A, b = problem.A, problem.b
    if jnp.ndim(b):
        A, b = fit_target(A, b, type(problem).__name__)
    problem.replace(A=A, b=b).shapes()
    return {"A": A, "b": b}
