"""The interior-point method of multipliers."""

import functools
import zlib
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsplit.convergence.residual import product_share
from jaxsplit.core.control import blank, select
from jaxsplit.core.numerics import (
    all_finite,
    divide,
    epsilon,
    max_abs,
    real_scalar,
)
from jaxsplit.core.pytree import nodes
from jaxsplit.core.speculation import assume, rarely
from jaxsplit.methods.interior_point import certificates, steps
from jaxsplit.methods.interior_point.barrier import Barrier
from jaxsplit.methods.interior_point.pieces import Answer, Pieces
from jaxsplit.methods.interior_point.steering import Outcome, Steering
from jaxsplit.methods.interior_point.steps import Iterate
from jaxsplit.methods.shared.method import Method, Proofs
from jaxsplit.operators.eigenvalues import scrambled
from jaxsplit.optimality.cones.base import Contact
from jaxsplit.optimality.newton import cheapest_factorization
from jaxsplit.optimality.piecewise import Piecewise
from jaxsplit.problems.base import Problem
from jaxsplit.problems.state import Start, State

_PATIENCE = 12  # full steps without progress, after which rounding is taken to have won
_NEAR = 3, 100  # times tol: a falling and a stalled error that are worth the cost of a test
_UNSOUND = 1, 3  # steps that one with NaN counts for; with cones, caution seldom mends it
_WIDENING = 1e4  # of what counts as ordinary, for a further run: less would take more runs
_MAX_RELAXATIONS = 2  # each mends one contradiction, and costs a run


class _Amendments(NamedTuple):
    """How the problem that is being solved differs from the user's."""

    widening: Array  # of the ordinary costs and lengths, which may have been misjudged
    relaxation: Array  # of constraints that contradict each other within tol
    relaxations: Array


class _Memory(NamedTuple):
    iterate: Iterate
    steering: Steering
    errors: Array  # of the best answer, and of the best that did not come from a polish
    wasted: Array  # steps since either fell; a short one counts for less
    may_be_done: Array  # whether the answer is new and nearly as accurate as asked
    has_ray: Array  # of descent
    proofs: Proofs
    certificate: Array  # the rows' weights that prove infeasibility
    amendments: _Amendments
    fingerprint: Array


_State: TypeAlias = State[_Memory, Pieces]


class InteriorPoint(Method[Problem, _Memory, Pieces]):
    """An interior-point proximal method of multipliers, for programs and cones.

    It takes a smooth convex f plus cones and piecewise linear-quadratic terms, each piece in the
    dual form sup over lower ≤ u ≤ upper of u(t − c) − mu²/2. With s the slacks of those bounds, z
    their multipliers, and proximal weights ρ and δ, a step solves

        (∇²f + ρI + KᵀWK) dx = −∇f − Kᵀu + KᵀWr,     du = W(K dx − r),     W = 1/(m + δ + Σ z/s)

    for Mehrotra's predictor and corrector. On a cone, its scaling stands for z/s. Once the active
    set has settled it solves on that set. It takes 5 to 40 steps, proves infeasibility and
    unboundedness, and has no parameters.

    References:
        Pougkakiotis and Gondzio (2021), An interior point-proximal method of multipliers for convex
        quadratic programming.

    Examples:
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
        u, at_bound = jnp.zeros_like(pieces.center), jnp.zeros_like(pieces.is_bounded)
        if start is not None:
            u, at_bound = pieces.guess(arguments, multipliers)
        iterate = Iterate.at(pieces, z / pieces.newton.columns, u, Barrier.unit(pieces))
        amendments = _Amendments(real_scalar(1, z), jnp.zeros_like(pieces.center), jnp.int32(0))
        amended = pieces.amended(*amendments[:2])

        def contacts(balance: Array) -> list[Contact]:
            find = functools.partial(amended.contacts, iterate.image, u, balance)
            return blank(find, z) if start is None else find()

        memory = _Memory(
            iterate,
            Steering.first(amended, iterate, at_bound, contacts, is_warm=jnp.any(state.dual != 0)),
            errors=jnp.full((2, 2), jnp.inf, z.dtype),
            wasted=real_scalar(0, z),
            may_be_done=jnp.asarray(False),
            has_ray=jnp.asarray(False),
            proofs=Proofs(jnp.asarray(False), jnp.asarray(False)),
            certificate=jnp.zeros_like(multipliers),
            amendments=amendments,
            fingerprint=_fingerprint(problem),
        )
        return state.carrying(memory, pieces)

    def resume(self, fresh: _State, earlier: _State) -> _State:
        """Near the boundary of another problem the method could not move, so it starts again.

        So it does after a proof or a part of one, which must rest on this problem's data alone.
        """
        old = earlier.memory
        has_proof = old.has_ray | old.proofs.infeasible | old.proofs.unbounded
        same = jnp.all(old.fingerprint == fresh.memory.fingerprint) & ~has_proof
        return fresh.replace(memory=select(same, earlier.memory, fresh.memory), count=earlier.count)

    def step(self, problem: Problem, state: _State) -> _State:
        old = state.memory
        pieces, controls = state.setup.amended(*old.amendments[:2]), old.steering.controls
        if not assume(~controls.is_elastic):
            pieces = pieces.elastic_if(controls.is_elastic)
        step = steps.take(pieces, old.iterate, controls, state.rounding)
        new, polishing = step.iterate, controls.phase == steps.POLISH
        contacts = pieces.contacts(new.image, new.u, controls.balance)
        answer = _answer(pieces, step, contacts, polishing)
        sound = all_finite((new.x, new.u, new.mu, answer.errors))

        # A polish that did not help leaves no trace. Interior steps may lose a little on the way.
        units = jnp.stack([controls.balance, jnp.ones_like(controls.balance)])
        error, best = jnp.max(answer.errors * units), jnp.max(old.errors * units, 1)
        accepted = sound & (error <= jnp.where(polishing, 1, 10) * best[0])
        counts = sound & jnp.stack([sound, ~polishing])
        progressed = jnp.any(counts & (error < 0.9 * best))
        effort = jnp.where(
            sound,
            jnp.maximum(lax.stop_gradient(step.length) ** 2, 0.1),
            _UNSOUND[bool(pieces.cones)],
        )
        # The largest error may stand still while the products, which add up to the gap, fall.
        is_closing = (new.mu < old.iterate.mu / 2) & (new.mu > _rounding_of_mu(new))
        effort = jnp.where(sound & is_closing & ~polishing, 0.1, effort)
        stuck = _side_of(answer.errors * units) * (accepted & ~progressed & (step.length > 0.9))
        may_diverge = ~polishing & (~progressed | (step.length < 0.5) | (old.iterate.mu == 0))
        may_diverge &= certificates.may_be_running_away(pieces, step, controls.balance)
        wasted = jnp.where(progressed, 0, old.wasted + effort)
        tol = real_scalar(0 if state.tol is None else state.tol, new.x)
        is_near = arrives = jnp.asarray(False)
        if pieces.cones:
            wanted = tol * jnp.maximum(pieces.force(new.gradient), controls.balance * step.extent)
            is_near = accepted & (error <= wanted * jnp.where(progressed, *_NEAR))
            # A pair inside the cones has half the digits of a polished one, so a polish is tried.
            arrives = is_near & ~polishing & (best[1] > wanted * _NEAR[0]) & progressed
        outcome = Outcome(contacts, error, sound, stuck, wasted > _PATIENCE / 4, arrives)
        memory = old._replace(
            iterate=select(sound & ~polishing, new, old.iterate),
            steering=old.steering.after(pieces, old.iterate, step, outcome),
            errors=jnp.where((counts & (error < best))[:, None], answer.errors, old.errors),
            wasted=wasted,
            may_be_done=is_near & ~arrives,
        )
        limits = certificates.Limits.of(tol, state.rounding)
        examine = functools.partial(_examined, state.setup, step, old.iterate.x, memory, limits)
        memory = rarely(may_diverge | controls.is_elastic | (wasted > _PATIENCE), examine, memory)
        accepted &= ~controls.is_elastic | old.has_ray
        x, y, dual = select(accepted, answer.point, (state.x, state.y, state.dual))
        certificate = pieces.newton.form.point(new.x, memory.certificate, memory.certificate)[2]
        dual = jnp.where(memory.proofs.infeasible, certificate, dual)
        failed = memory.wasted > _PATIENCE
        return state.replace(x=x, y=y, dual=dual, memory=memory, inner_failed=failed)

    def wants_check(self, state: _State) -> Array | None:
        """On cones the convergence test costs several projections."""
        memory = state.memory
        return memory.may_be_done | jnp.logical_or(*memory.proofs) if state.setup.cones else None

    def proofs(self, state: _State) -> Proofs:
        return state.memory.proofs

    def record(self, state: _State) -> dict[str, Array]:
        return {"mu": state.memory.iterate.mu}


def _answer(pieces: Pieces, step: steps.Step, contacts: list[Contact], polishing: Array) -> Answer:
    """Interior steps leave a cone's pair inside, where the test takes that, and count mu."""
    new, points = step.iterate, []
    is_remote = jnp.broadcast_to(pieces.extremes.is_remote, new.u.shape)
    each = zip(
        pieces.cones,
        contacts,
        new.barrier.pairs,
        *map(pieces.cones.of, (new.u, is_remote)),
        strict=True,
    )
    for cone, (t, u, _), pair, own, is_far in each:
        points.append(
            select(polishing | cone.needs_contact | is_far, (t, u), (cone.rows(pair.z), own))
        )
    answer = pieces.answer(
        new.x, new.u, step.at_bound, points, new.image, new.gradient, step.extent
    )
    if all(cone.needs_contact for cone in pieces.cones):
        return answer
    inside = divide(~polishing * new.mu, product_share(new.mu) * step.extent)
    return answer._replace(errors=answer.errors.at[1].max(lax.stop_gradient(inside)))


def _side_of(errors: Array) -> Array:
    """+1 if the rows' error is far the larger, −1 if the gradient's is, else 0."""
    on_rows, on_gradient = errors
    return (on_rows > 100 * on_gradient).astype(errors.dtype) - (on_gradient > 100 * on_rows)


def _rounding_of_mu(iterate: Iterate) -> Array:
    return epsilon(iterate.x) * max_abs(iterate.x) * max_abs(iterate.u)


def _examined(
    given: Pieces, step: steps.Step, x: Array, memory: _Memory, limits: certificates.Limits
) -> _Memory:
    """With what a step from x proves, or ready for a further run on an amended problem.

    After a ray of descent, or a stall far from the constraints, the question is whether any point
    is feasible. A run with elastic constraints answers it, from 0 since x may have run away.
    """
    given, step, x = lax.stop_gradient((given, step, x))
    (widening, relaxation, count), new = memory.amendments, step.iterate
    pieces, is_elastic = given.amended(widening, relaxation), memory.steering.controls.is_elastic
    last = lax.stop_gradient(memory.iterate)
    is_feasible = certificates.is_feasible(given, last.x, last.image, limits)
    weights, contradicts = certificates.farkas(
        given, jnp.where(is_elastic, new.u, step.du), x, limits
    )
    proofs = Proofs(contradicts, memory.has_ray & is_feasible)
    finds_ray = ~is_elastic & certificates.is_ray(given, step.dx, limits)

    has_stalled = (memory.wasted > _PATIENCE) & ~is_elastic
    further = certificates.relaxation(pieces, last.image, limits.tol)
    relaxes = has_stalled & jnp.any(further != 0) & (count < _MAX_RELAXATIONS)
    differs = pieces.capped(new.gradient) - new.gradient, pieces.fixed - given.fixed
    is_capped = max_abs((*differs, pieces.center - (given.center + relaxation))) > 0
    is_discounted = (step.extent < max_abs(new.x)) & (pieces.extremes.length > 0)
    widens = has_stalled & (is_capped | is_discounted) & ~relaxes
    amendments = _Amendments(
        jnp.where(widens, _WIDENING * widening, widening),
        jnp.where(relaxes, relaxation + further, relaxation),
        count + relaxes,
    )

    asks = finds_ray | has_stalled & ~(is_feasible | relaxes | widens)
    pieces = given.amended(*amendments[:2]).elastic_if(asks)
    origin, contacts = select(all_finite(new.x), new, last), memory.steering.controls.contacts
    origin = select(asks, jax.tree.map(jnp.zeros_like, origin), origin)
    origin = origin._replace(barrier=Barrier.unit(pieces))
    again = memory._replace(
        iterate=origin,
        steering=Steering.first(pieces, origin, step.at_bound, lambda _: contacts, is_elastic=asks),
        errors=jnp.full_like(memory.errors, jnp.inf),
        wasted=jnp.zeros_like(memory.wasted),
        has_ray=finds_ray,
        amendments=amendments,
    )
    memory = memory._replace(wasted=jnp.where(is_elastic & is_feasible, jnp.inf, memory.wasted))
    memory = select(asks | relaxes | widens, again, memory)
    return memory._replace(proofs=proofs, certificate=weights / given.newton.rows)


def _form(problem: Problem, state: State) -> Piecewise:
    form = Piecewise.of(problem, state.x.shape)
    if form is None:
        raise TypeError(
            "InteriorPoint needs real data, no coupling, and terms that are smooth or piecewise "
            "linear-quadratic, such as Box and L1, or cones; leave out method to get one that fits"
        )
    if cheapest_factorization(form) is None:
        raise ValueError(
            f"InteriorPoint cannot factorize for {state.x.size} unknowns here: it takes dense "
            "matrices of up to 8192² entries on one device, or a sparse pattern that is not "
            "traced and whose factor fits in memory; leave out method to get a first-order one"
        )
    return form


def _fingerprint(problem: Problem) -> Array:
    """A hash of the problem's classes, and of each array's bits and their places."""

    def hashed(leaf: Array) -> Array:
        parts = jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else jnp.asarray(leaf)
        parts = parts if parts.dtype.itemsize >= 4 else parts.astype(jnp.int32)
        bits = lax.bitcast_convert_type(parts, jnp.uint32).ravel()
        places = scrambled(jnp.arange(1, bits.size + 1, dtype=jnp.uint32))
        return jnp.sum(scrambled(bits ^ places), dtype=jnp.uint32)

    classes = zlib.crc32(" ".join(type(node).__name__ for node in nodes(problem)).encode())
    arrays = jax.tree.leaves(lax.stop_gradient(problem))
    return jnp.stack([jnp.uint32(classes), *map(hashed, arrays)])
