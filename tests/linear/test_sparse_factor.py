"""Patterns and factors, against dense matrices in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from programs import loops_are_one_kernel

import jaxsplit as js
from jaxsplit.core import backend
from jaxsplit.linear.sparse import columns, ordering, symbolic
from jaxsplit.linear.sparse.factor import LDL
from jaxsplit.linear.sparse.probing import Probes
from jaxsplit.linear.sparse.symbolic import Symbolic
from jaxsplit.linear.sparse.tree import Tree
from jaxsplit.operators import sparsity

RNG = np.random.default_rng(0)


def scattered(height, width, density, seed=0):
    """With one full row, one full column and one empty row."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((height, width))
    is_kept = rng.random(matrix.shape) < density
    is_kept[2], is_kept[:, 3], is_kept[4] = True, True, False
    return matrix * is_kept


def graph_of(matrix):
    return scipy.sparse.csr_array((matrix != 0) & ~np.eye(len(matrix), dtype=bool), dtype=np.int32)


def test_the_tree_gives_the_fill_of_plain_elimination():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        edges = rng.random((seed + 2,) * 2) < rng.uniform(0, 0.15)
        edges |= edges.T
        tree = Tree.of(graph_of(edges), rng.permutation(len(edges)))
        filled = np.tril(edges[tree.order][:, tree.order], -1)
        for column in filled.T:
            filled |= np.tril(np.outer(column, column), -1)
        assert_array_equal(tree.counts(), filled.sum(0))
        assert sorted(zip(*tree.entries(np.ones(len(edges), bool)), strict=True)) == list(
            zip(*filled.nonzero(), strict=True)
        )


def saddle_system(monkeypatch):
    monkeypatch.setattr(symbolic, "_ROOT_OVERHEAD", 0)
    monkeypatch.setattr(symbolic, "_PER_ROOT_ENTRY", 100)
    K, root = scattered(50, 70, 0.04), scattered(70, 70, 0.01, 1)[5:]
    matrix = np.block([[root.T @ root, K.T], [K, np.zeros((50, 50))]])
    pattern = Symbolic.of(graph_of(matrix), np.arange(120) < 70, np.inf, ("cpu", "gpu"))
    entries, where = np.zeros(120 + len(pattern.rows)), np.tril(matrix).nonzero()
    entries[pattern.places(*where)] = matrix[where]
    assert 0 < pattern.root < 60
    return matrix, pattern, entries


@pytest.mark.optimised
@pytest.mark.oldest
@pytest.mark.parametrize(("on_cpu", "dtype"), [(True, "f4"), (False, "f8")])
def test_lanes_that_share_a_pattern(on_cpu, dtype, monkeypatch):
    monkeypatch.setattr(backend, "by_device", lambda *forms: forms[not on_cpu]())
    monkeypatch.setattr(backend, "SPARSE_CHUNKS", (32, 32))
    monkeypatch.setattr(symbolic, "_PER_LEVEL", 1e3)
    (matrix, pattern, entries), scales = saddle_system(monkeypatch), np.array([1, 0.1], dtype)
    diagonals = (np.repeat([1, -1], [70, 50]) * RNG.uniform(0.1, 2, (2, 120))).astype(dtype)
    rhs, eps = jnp.asarray(RNG.standard_normal(120), dtype), np.finfo(dtype).eps

    def solved(scale, diagonal):
        return LDL.of(pattern, scale * entries.astype(dtype), diagonal, eps).solve(pattern, rhs)

    for x, scale, d in zip(
        jax.jit(jax.vmap(solved))(scales, diagonals), scales, diagonals, strict=True
    ):
        assert_allclose(x, np.linalg.solve(scale * matrix + np.diag(d), rhs), atol=3e3 * eps)


@pytest.mark.optimised
@pytest.mark.oldest
def test_the_loop_over_columns_compiles_to_one_kernel(monkeypatch):
    """Otherwise it is ten times slower."""
    _, pattern, entries = saddle_system(monkeypatch)

    def eliminated(pattern, diagonal, lower, regularization):
        return columns.eliminated(
            pattern, diagonal, lower, lambda d, g, s: s * (abs(d) + regularization * g)
        )

    program = jax.jit(eliminated).lower(pattern, entries[:120], entries[120:], 0.0).compile()
    assert loops_are_one_kernel(program)


def test_a_graph_with_no_small_separator_is_refused_before_it_is_ordered(monkeypatch):
    monkeypatch.setattr(ordering, "_WIDEST", 100)
    nodes, is_positive = np.arange(2000), np.ones(2000, bool)

    def order(*neighbours):
        edges = np.zeros((2000, 2000), bool)
        edges[nodes, neighbours] = True
        return ordering.fill_reducing(graph_of(edges | edges.T), is_positive)

    assert order(*RNG.integers(2000, size=(3, 2000))) is None
    assert sorted(order(nodes // 2)) == sorted(order(nodes - 1, nodes - 7)) == list(nodes)


GRID, PAIRS = (5, 6), RNG.integers(30, size=(2, 50))
OPERATORS = {
    "dense rows and columns": lambda: js.as_operator(
        scipy.sparse.csc_array(scattered(40, 30, 0.1))
    ),
    "differences": lambda: js.Stack(
        [js.FiniteDifference(GRID), js.FiniteDifference(GRID, 1, True, 2), 2 * js.Identity()]
    ),
    "convolutions": lambda: (
        js.Convolution(RNG.random((2, 3)), GRID, True, "zero")
        @ js.Convolution(RNG.random(2), GRID).H
    ),
    "sums along axes": lambda: js.MatrixFree(lambda x: jnp.append(x.sum(0), x.sum(1)), GRID),
    "a graph": lambda: js.MatrixFree(lambda x: x[PAIRS[0]] - 1e3 * x[PAIRS[1]], 30),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_patterns_and_entries_are_those_of_the_matrix(name):
    A = OPERATORS[name]()
    like = jnp.zeros(A.in_shape)
    A = A.traced_for(like)
    matrix = np.asarray(jax.jit(jax.jacfwd(A))(like)).reshape(-1, like.size)
    pattern = sparsity.pattern(A, A.in_shape)
    assert_array_equal(pattern.toarray(), np.abs(matrix) > 1e-12)
    probes = Probes.of(pattern)
    assert_allclose(jax.jit(probes.values)(A, like), matrix[tuple(probes.entries())], atol=1e-12)
    assert len(probes.entries().T) == pattern.nnz


def test_a_dense_function_has_no_pattern():
    A = js.MatrixFree(jnp.cumsum, 400).traced_for(jnp.zeros(400))
    assert sparsity.pattern(A, (400,)) is None


def test_a_chain_gets_a_shallow_tree_for_an_accelerator():
    chain = scipy.sparse.diags_array([1] * 4, offsets=[-2, -1, 1, 2], shape=(5000, 5000), dtype=int)
    pattern = Symbolic.of(chain.tocsr(), np.ones(5000, bool), np.inf, ("cpu", "gpu"))
    assert len(pattern.levels) > 2000
    assert len(pattern.schedule.pattern.levels) < 30
    assert len(pattern.schedule.pattern.rows) < 3 * len(pattern.rows)


def test_updates_are_numbered_beyond_32_bits():
    chunks, ends = symbolic.Chunks.of(np.array([0, 2**31 - 5, 2**32 + 7]))
    assert np.sum(np.asarray(chunks.lengths), dtype=np.int64) == 2**32 + 7
    assert_array_equal((ends[1, :-1] + 1), ends[0, 1:])
    assert_array_equal(chunks.starts[1:], (chunks.starts + chunks.lengths)[:-1])
