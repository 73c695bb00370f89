"""The interior-point method of multipliers."""

import functools
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.core.control import run_if, select
from jaxsplit.core.numerics import all_finite, epsilon, real_scalar
from jaxsplit.methods.interior_point import certificates, steps
from jaxsplit.methods.interior_point.barrier import Barrier
from jaxsplit.methods.interior_point.pieces import Pieces
from jaxsplit.methods.interior_point.steering import Steering
from jaxsplit.methods.interior_point.steps import Iterate
from jaxsplit.methods.shared.method import Method, Proofs
from jaxsplit.operators.eigenvalues import probe
from jaxsplit.problems.base import Problem
from jaxsplit.problems.newton import plan
from jaxsplit.problems.piecewise import Piecewise
from jaxsplit.problems.state import Start, State

_PATIENCE = 12  # full steps without progress, after which rounding is taken to have won


class _Memory(NamedTuple):
    iterate: Iterate
    steering: Steering
    errors: Array  # of the best answer, and of the best that did not come from a finish
    wasted: Array  # steps since either fell; a short one counts for less
    proofs: Proofs
    fingerprint: Array


_State: TypeAlias = State[_Memory, Pieces]


class InteriorPoint(Method[Problem, _Memory, Pieces]):
    """An interior-point proximal method of multipliers (Pougkakiotis and Gondzio, 2021).

    For a smooth convex f plus piecewise linear-quadratic terms, each piece in the dual form
    sup over lower ≤ u ≤ upper of u(t − c) − mu²/2. With s the slacks of those bounds, z their
    multipliers, and proximal weights ρ and δ, a step solves

        (∇²f + ρI + KᵀWK) dx = −∇f − Kᵀu + KᵀWr,     du = W(K dx − r),     W = 1/(m + δ + Σ z/s)

    for Mehrotra's predictor and corrector. Once the active set has settled it solves on that set.
    It takes 5 to 40 steps, proves infeasibility and unboundedness, and has no parameters.

    >>> program = js.Composite(js.Quadratic([[2, 0], [0, 2]]), js.Box(1, 2), K=[[1, 1]])
    >>> js.solve(program, js.InteriorPoint()).x.round(4).tolist()
    [0.5, 0.5]
    """

    check_every: ClassVar[int] = 1

    def init(self, problem: Problem, start: Start = None) -> _State:
        state = problem.starting_point(start)
        form = _form(problem, state)
        z, arguments, multipliers = form.lifted((state.x, state.y, state.dual))
        pieces = Pieces.of(form, z)
        u, at_bound = pieces.guess(arguments, multipliers)
        iterate = Iterate.at(pieces, z / pieces.newton.columns, u, Barrier.unit(pieces))
        memory = _Memory(
            iterate,
            Steering.first(pieces, iterate, at_bound, is_warm=jnp.any(state.dual != 0)),
            errors=jnp.full((2, 2), jnp.inf, z.dtype),
            wasted=real_scalar(0, z),
            proofs=Proofs(jnp.asarray(False), jnp.asarray(False)),
            fingerprint=_fingerprint(problem, z),
        )
        return state.carrying(memory, pieces)

    def resume(self, fresh: _State, earlier: _State) -> _State:
        """Near the boundary of another problem the method could not move, so it starts again."""
        old, new = earlier.memory.fingerprint, fresh.memory.fingerprint
        same = jnp.all(jnp.abs(old[0] - new[0]) <= 8 * epsilon(new) * new[1])
        return fresh.replace(memory=select(same, earlier.memory, fresh.memory), count=earlier.count)

    def step(self, problem: Problem, state: _State) -> _State:
        pieces, old = state.setup, state.memory
        controls = old.steering.controls
        step = steps.take(pieces, old.iterate, controls)
        new, finishing = step.iterate, controls.phase == steps.FINISH
        answer = pieces.answer(new.x, new.u, step.at_bound, new.image, new.gradient)
        sound = all_finite((new.x, new.u, new.mu, answer.errors))

        # A finish that did not help leaves no trace. Interior steps may lose a little on the way.
        units = jnp.stack([controls.balance, jnp.ones_like(controls.balance)])
        error, best = jnp.max(answer.errors * units), jnp.max(old.errors * units, 1)
        accepted = sound & (error <= jnp.where(finishing, 1, 10) * best[0])
        counts = sound & jnp.stack([sound, ~finishing])
        progressed = jnp.any(counts & (error < 0.9 * best))
        effort = jnp.where(sound, jnp.maximum(lax.stop_gradient(step.length) ** 2, 0.1), 1)
        stuck = _side_of(answer.errors * units) * (accepted & ~progressed & (step.length > 0.9))
        doubtful = ~finishing & (~progressed | (step.length < 0.5) | (old.iterate.mu == 0))
        doubtful &= certificates.may_be_running_away(pieces, step, controls.balance)
        wasted = jnp.where(progressed, 0, old.wasted + effort)
        memory = old._replace(
            iterate=select(sound & ~finishing, new, old.iterate),
            steering=old.steering.after(
                pieces, old.iterate, step, sound, stuck, wasted > _PATIENCE / 4
            ),
            errors=jnp.where((counts & (error < best))[:, None], answer.errors, old.errors),
            wasted=wasted,
        )
        examine = functools.partial(_examined, pieces, step, old.iterate.x, memory)
        memory = run_if(doubtful | controls.has_ray, examine, memory)
        x, y, dual = select(accepted, answer.point, (state.x, state.y, state.dual))
        failed = memory.wasted > _PATIENCE
        return state.replace(x=x, y=y, dual=dual, memory=memory, inner_failed=failed)

    def proofs(self, state: _State) -> Proofs:
        return state.memory.proofs

    def record(self, state: _State) -> dict[str, Array]:
        return {"mu": state.memory.iterate.mu}


def _side_of(errors: Array) -> Array:
    """+1 if the rows' error is far the larger, −1 if the gradient's is, else 0."""
    on_rows, on_gradient = errors
    return (on_rows > 100 * on_gradient).astype(errors.dtype) - (on_gradient > 100 * on_rows)


def _examined(pieces: Pieces, step: steps.Step, x: Array, memory: _Memory) -> _Memory:
    """With what a step from x proves.

    A ray of descent leaves only the question whether any point is feasible. Rounding hides the
    answer far out on the ray, so the method starts again from 0, without f.
    """
    fixed, step, x = lax.stop_gradient((pieces, step, x))
    had_ray, new = memory.steering.controls.has_ray, step.iterate
    proofs = Proofs(
        infeasible=certificates.proves_infeasible(fixed, step.du, x),
        unbounded=had_ray & certificates.is_feasible(fixed, new.x, new.image),
    )
    origin = jax.tree.map(jnp.zeros_like, new)._replace(barrier=Barrier.unit(fixed))
    again = memory._replace(
        iterate=origin,
        steering=Steering.first(fixed, origin, step.at_bound, has_ray=True),
        errors=jnp.full_like(memory.errors, jnp.inf),
        wasted=jnp.zeros_like(memory.wasted),
    )
    finds_ray = ~had_ray & certificates.is_ray(fixed, step.dx)
    return select(finds_ray, again, memory)._replace(proofs=proofs)


def _form(problem: Problem, state: State) -> Piecewise:
    form = problem.piecewise(state.x.shape)
    if form is None:
        raise TypeError(
            "InteriorPoint needs real data, no coupling, and terms that are smooth or piecewise "
            "linear-quadratic, such as Box and L1; leave out method to get one that fits"
        )
    if plan(form) is None:
        raise ValueError(
            f"InteriorPoint cannot factorize for {state.x.size} unknowns here: it takes dense "
            "matrices of up to 8192² entries on one device, or a sparse, banded pattern that is "
            "not traced; leave out method to get ADMM"
        )
    return form


def _fingerprint(problem: Problem, like: Array) -> Array:
    """For each array, a sum that any change would move, and the size of its terms."""

    def sums(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf, like.dtype)
        terms = jnp.where(jnp.isfinite(leaf), leaf, 0) * probe(leaf)
        return jnp.stack([jnp.sum(terms), jnp.sum(jnp.abs(terms))])

    return lax.stop_gradient(jnp.stack([sums(leaf) for leaf in jax.tree.leaves(problem)], 1))
