"""The planned problem is the model that was written. Nothing here is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_sums
from numpy.testing import assert_allclose
from random_sums import NARROW, NORMS, SEPARABLE, SHAPE, SPELLINGS, pick

import jaxsplit as js
from jaxsplit.core.pytree import nodes, signature
from jaxsplit.planning import splitting
from jaxsplit.planning.centring import Centring
from jaxsplit.planning.elimination import Elimination
from jaxsplit.planning.origin import Origin
from jaxsplit.planning.plan import Plan
from jaxsplit.planning.scaling import Scaling


def planned(model):
    problem, sources = splitting.as_composite(model)
    return Plan(problem, (), sources)


def points(rng):
    """Some lie in every kind of domain, and some outside."""
    v = rng.standard_normal(SHAPE)
    return map(jnp.asarray, [v, 3 * v, np.abs(v) / 3, v @ v.T / 8, 2 * v**2 / np.sum(v**2)])


@pytest.mark.parametrize("batch", range(4))
def test_the_objective_is_the_sum_of_the_terms(batch):
    finite = infinite = 0
    for seed in range(500):
        rng = np.random.default_rng([batch, seed])
        terms = random_sums.terms(rng)
        problem = planned(sum(terms[i] for i in rng.permutation(len(terms)))).problem
        for x in points(rng):
            expected = sum(float(h(x)) for h in terms)
            assert_allclose(problem.objective(x), expected, 1e-10, 1e-10, err_msg=f"{seed} {terms}")
            finite, infinite = finite + (expected < np.inf), infinite + (expected == np.inf)
    assert min(finite, infinite) > 500


def test_a_new_weight_goes_where_the_last_term_went():
    for seed in range(400):
        rng = np.random.default_rng(seed)
        kinds = [js.L1, js.Hinge, lambda w: js.SquaredDistance(0.3, w), lambda w: js.Huber(1.0, w)]
        kind, (_, A, b) = pick(rng, kinds), random_sums.drawn(rng, SEPARABLE)
        first, then = (random_sums.Drawn(kind(w), A, b).term() for w in (1.0, 0.0 + seed % 3))
        rest = sum(random_sums.terms(rng))
        problem = planned(rest + first).at(0.0 + seed % 3).problem
        for x in points(rng):
            assert_allclose(problem.objective(x), rest(x) + then(x), 1e-10, 1e-10, err_msg=seed)


def merged_proxes(rng):
    """The parts of a random sum's problem that were made from several terms."""
    catalogue = [*SEPARABLE, *NORMS, *NARROW, *random_sums.NONCONVEX]
    terms = [js.SquaredDistance(rng.standard_normal(SHAPE), rng.uniform(0, 2))]
    for _ in range(rng.integers(2, 5)):
        h = pick(rng, catalogue)(rng)
        terms.append(h.of(b=rng.uniform(0, 0.1)) if rng.random() < 0.2 else h)
    plan = planned(sum(terms + [random_sums.FITS[0](rng)] * rng.integers(2)))
    for name in "fg":
        h = getattr(plan.problem, name)
        if h.has_prox and not h.smooth and len(plan.sources.positions(name)) > 1:
            parts = h.functions if isinstance(h, js.SeparableSum) else [h]
            yield from (p for p in parts if type(p) not in {type(term) for term in terms})


def assert_is_prox(h, value, rng):
    v, step = jnp.asarray(2 * rng.standard_normal(SHAPE)), rng.uniform(0.2, 2)
    x, other = h.prox(v, step), h.prox(v + rng.standard_normal(SHAPE), step)

    def cost(z):
        return float(jnp.sum((z - v) ** 2) / 2 + step * value(z))

    assert cost(x) < np.inf
    assert all(cost(x) <= cost(x + t * (other - x)) + 1e-9 for t in (1, 0.1, 1e-3))
    tilt = (x - v) / step
    assert jnp.max(h.violation(x, tilt, jnp.abs(tilt) + 1)) < 1e-7


@pytest.mark.parametrize("batch", range(2))
def test_merged_proxes_are_optimal_in_any_units(batch):
    count = 0
    for seed in range(600):
        rng = np.random.default_rng([batch, seed])
        for h in merged_proxes(rng):
            if not all(jnp.all(part.holds()) for part in nodes(h)):
                continue  # its bounds contradict each other
            unit = h.pooled(jnp.asarray(2.0 ** rng.integers(-2, 3, SHAPE)))
            assert_is_prox(h, h, rng)
            assert_is_prox(h.in_units(unit), lambda z, h=h, unit=unit: h(unit * z), rng)
            count += 1
    assert count > 200


def image(model, x):
    """What y stands for."""
    K = planned(model).problem.K
    return x if K is None else K(x)


def test_order_rebuilding_and_spelling_leave_the_layout():
    catalogue = [*SEPARABLE, *NORMS, *NARROW]
    for seed in range(300):
        rng = np.random.default_rng(seed)
        draws = [random_sums.drawn(rng, catalogue) for _ in range(4)]
        # Terms of one class and shape keep their written order, so those stay out.
        draws = list({type(each.h): each for each in draws}.values())
        x, first = jnp.asarray(rng.standard_normal(SHAPE)), js.Linear(np.ones(SHAPE))

        def model(order, spellings, draws=draws, first=first):
            return sum((draws[i].term(spellings[i]) for i in order), first)

        order, spellings = range(len(draws)), rng.integers(len(SPELLINGS) - 1, size=(2, 4))
        reference, shuffled = model(order, spellings[0]), rng.permutation(order)
        assert_allclose(image(model(shuffled, spellings[1]), x), image(reference, x), atol=1e-12)
        again = model(shuffled, spellings[0])
        assert signature(planned(again).problem) == signature(planned(reference).problem)


def test_alike_terms_keep_their_written_order():
    rng, x = np.random.default_rng(0), jnp.arange(16.0).reshape(SHAPE)
    P, Q = random_sums.matrix(rng), random_sums.matrix(rng)
    for first in SPELLINGS:
        for second in SPELLINGS:
            model = js.L1(1.0).of(first(P)) + js.L1(2.0).of(second(Q))
            assert_allclose(image(model, x), np.r_[P, Q] @ x.ravel())


def uneven_blocks(rng):
    B = SPELLINGS[0](random_sums.matrix(rng) * 4.0 ** rng.integers(-3, 4, (16, 1)))
    return js.TwoBlock(js.L1(1.0), js.SquaredDistance(1.0), random_sums.GRIDS[3](), B, 1.0)


def fit_with(g, K):
    return lambda rng: js.Composite(js.SquaredDistance(9 + rng.random(SHAPE)), g, K)


def years(rng):
    A = np.c_[2000 + rng.random(12), np.ones(12), rng.random(12)]
    return js.Composite(js.LeastSquares(A, rng.random(12)), js.L1([1, 0, 1]))


def coupled(rng):
    def coupling(x, y):
        return jnp.sum(jnp.sin(x)) * jnp.sum(y)

    return js.TwoBlock(js.L1(1.0), js.SquaredDistance(1.0), rng.random((2, 3)), -2, 1.0, coupling)


def trend(rng):
    model = js.SquaredDistance(1e3 + rng.random(9)) + js.L1(1.0).of(js.FiniteDifference(9))
    return planned(model + js.Hinge().of(rng.random((2, 9))) + js.L1(0.5)).problem


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        *((Scaling, fit_with(js.L1(1.0), K())) for K in random_sums.STACKS),
        (Scaling, fit_with(js.L1(1.0), random_sums.STACKS[1]() + random_sums.STACKS[1]())),
        (Scaling, fit_with(js.GroupL1(1.0, groups=np.arange(32) // 5), random_sums.STACKS[1]())),
        (Scaling, uneven_blocks),
        (Scaling, trend),
        (Origin, trend),
        (Centring, years),
        (Elimination, coupled),
    ],
)
def test_a_reduction_keeps_the_objective_and_the_constraint(kind, make):
    rng = np.random.default_rng(0)
    problem = jax.tree.map(jnp.asarray, make(rng))
    start = problem.starting_point()
    reduction = kind.of(problem, start)
    reduced = reduction.apply(problem)

    x, split = jnp.asarray(rng.standard_normal(start.x.shape)), problem.split()
    y = jnp.asarray(rng.standard_normal(start.y.shape))
    if make is uneven_blocks:
        problem = problem.replace(c=split.A(x) + split.B(y))
        reduced = reduction.apply(problem)
    else:
        y = (split.c - split.A(x)) / split.B(jnp.ones_like(y))
    there = reduction.forward((x, y, start.dual))
    assert any(a.shape != b.shape or (a != b).any() for a, b in zip(there, (x, y), strict=False))
    assert_allclose(reduced.objective(*there[:2]), problem.objective(x, y))
    assert_allclose(sum(reduced.terms(*there[:2])), 0, atol=1e-9)
    for back, given in zip(reduction.backward(there), (x, y), strict=False):
        assert_allclose(back, given, atol=1e-9)
