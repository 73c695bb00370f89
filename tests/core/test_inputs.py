"""Input as people bring it, and what is said when it is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import P_A, P_B, P_X, gaussian, lasso, relative_kkt

import jaxsplit as js

FORMS = {
    "boolean": (P_A.astype(bool), (3, 1)),
    "unsigned": (P_A.astype(np.uint8), P_B.astype(np.int16)),
    "mixed precision": (P_A.astype("f4"), P_B),
    "half precision": (P_A.astype("f2"), P_B),
    "Fortran order": (np.asfortranarray(P_A), P_B[::-1][::-1]),
    "big-endian": (P_A.astype(">f8"), P_B.astype(">i4")),
    "read-only": (np.broadcast_to(P_A, P_A.shape), np.broadcast_to(P_B, 2)),
    "pandas": (pd.DataFrame(P_A).astype({0: int, 1: bool}), pd.Series(P_B, index=["a", "b"])),
    "nullable pandas": (pd.DataFrame(P_A).astype("Float64"), pd.DataFrame(P_B).astype("Int64")),
    "a column named nse": (pd.DataFrame(P_A, columns=["nse", "tocsc", "tocoo"]), P_B),
    "long double": (P_A.astype(np.longdouble), P_B.astype(np.longdouble)),
    "column b": (jnp.asarray(P_A), P_B[:, None]),
    "nothing masked": (np.ma.array(P_A), np.ma.array(P_B)),
} | {
    kind: (scipy.sparse.coo_matrix(P_A.astype(int)).asformat(kind), P_B)
    for kind in ("coo", "csr", "csc", "lil", "dok", "dia", "bsr")
}


@pytest.mark.parametrize(("A", "b"), FORMS.values(), ids=FORMS.keys())
def test_forms_of_input(A, b):
    sol = js.solve(lasso(A, b))
    assert sol.x.dtype == np.float64
    assert_allclose(sol.x, P_X, atol=1e-6)


def awkward():
    A, b = gaussian(9, 6)
    yield "one row", A[:1], b[:1]
    yield "one column", A[:, :1], b
    yield "constant and zero columns", np.c_[A[:, :4], np.ones(9), np.zeros(9)], b + 5
    yield "duplicate columns", A[:, [0, 0, 1, 1, 2, 3]], b
    yield "badly scaled columns", A * np.logspace(-4, 4, 6), b


@pytest.mark.parametrize(("name", "A", "b"), list(awkward()))
def test_awkward_matrices(name, A, b):
    assert relative_kkt(A, b, js.L1(1e-3), js.solve(lasso(A, b, 1e-3)).x) < 1e-9


def large_with_nan():
    A = np.ones((300, 300))
    A[7, 9] = np.nan
    return js.solve(lasso(A, np.ones(300)), js.ProxGradient())


f, L1 = js.LeastSquares(P_A, P_B), js.L1(1.0)
MISTAKES = [
    (lambda: lasso(P_A.T), ValueError, r"b has shape \(2,\).*A\.T"),
    (lambda: lasso(b=[1, 2, 3, 4]), ValueError, "one entry per row"),
    (lambda: lasso([1, 2]), ValueError, "A must be a matrix.*reshape"),
    (lambda: lasso(np.zeros((0, 3)), []), ValueError, "A is empty"),
    (lambda: lasso([[1, 2], [3]]), ValueError, "A is ragged"),
    (lambda: lasso(b=["3", "1"]), TypeError, "b holds strings"),
    (lambda: lasso(pd.DataFrame({"a": [1, 2], "b": ["x", "y"]})), TypeError, "A holds strings"),
    (lambda: lasso(b=np.ma.array(P_B, mask=[0, 1])), ValueError, "b has masked"),
    (lambda: lasso(list(np.ma.masked_equal(P_A, 0))), ValueError, "A has masked"),
    (lambda: js.GroupL1(1, groups=np.ma.masked_equal([0, 9], 9)), ValueError, "groups has masked"),
    (lambda: js.Smooth(jnp.dot, np.ma.masked_equal(P_B, 1)), ValueError, "params has masked"),
    (lambda: js.sweep(jnp.sin, np.ma.masked_equal(P_B, 1)), ValueError, "grid has masked"),
    (lambda: lasso(b=[3, None]), ValueError, "b must be finite"),
    (
        lambda: lasso(b=pd.Series([3, None], dtype="Int64")),
        ValueError,
        r"\bb (must be finite|has missing)",
    ),
    (lambda: lasso(P_A + [np.inf, 0, 0]), ValueError, "LeastSquares: A must be finite"),
    (lambda: lasso(scipy.sparse.csr_array(P_A * np.nan)), ValueError, "A must be finite"),
    (large_with_nan, ValueError, "A must be finite"),
    (lambda: lasso(weight=-1), ValueError, "weight must be non-negative, got -1"),
    (lambda: lasso(weight=[1, 1]), ValueError, r"weight has shape \(2,\)"),
    (lambda: js.LeastSquares(P_A, P_B, [1, 1, 1]), ValueError, r"have b's shape \(2,\)"),
    (lambda: js.LeastSquares(P_A, P_B, 0), ValueError, "weight must be finite and positive"),
    (lambda: js.L1({"a": 0.1}), TypeError, "weight must be a number or an array, got dict"),
    (lambda: js.LogSum(1, 0.1).of(js.GroupL1(1)), TypeError, "GroupL1 is a function.*GroupPenalty"),
    (lambda: js.GroupPenalty(js.Huber(1)), TypeError, "h must be a penalty"),
    (lambda: js.L2Ball([1, 2]), ValueError, "unless there is an axis"),
    (lambda: -2 * L1, ValueError, "factor of L1 must be finite and non-negative"),
    (lambda: np.ones(3) * L1, ValueError, "factor of L1 must be one real number"),
    (lambda: js.LogSum(1, 0), ValueError, "eps must be finite and positive"),
    (lambda: js.Box(1, [2, 0]), ValueError, "lower is above upper"),
    (lambda: js.Logistic(P_A, [0, 1]), ValueError, r"y must be −1 or \+1"),
    (lambda: js.Bounded(js.Nuclear(1), 0, 1), TypeError, "h must be separable"),
    (lambda: js.Composite(f, L1, np.eye(4)), ValueError, "f takes shape.*K"),
    (lambda: js.Composite(lambda x: x @ x, L1), TypeError, r"f must be.*Smooth\(fn\)"),
    (lambda: js.TwoBlock(L1, L1, P_A, np.eye(3), 0.0), ValueError, "same number of rows"),
    (lambda: js.solve(js.Composite(js.Smooth(jnp.sum), L1)), ValueError, "pass start="),
    (lambda: js.solve(lasso(), start=[1, 2]), ValueError, "start has x of shape"),
    (lambda: js.solve(lasso(), start=[1, 2, np.nan]), ValueError, "start must be finite"),
    (lambda: js.solve(lasso(), js.ADMM), TypeError, "method must be an instance"),
    (lambda: js.solve(lasso(), tol=-1), ValueError, "tol must be"),
    (lambda: js.solve(lasso(), max_steps=1e3), TypeError, "max_steps must be"),
    (lambda: js.solve(lasso(), js.ALM()), TypeError, "needs an EqualityConstrained"),
    (lambda: js.solve(js.EqualityConstrained(L1, P_A, P_B), js.ADMM()), TypeError, "with ALM"),
    (lambda: js.solve(js.Composite(f, L1, P_A), js.ProxGradient()), TypeError, "no K"),
    (
        lambda: js.solve(js.TwoBlock(L1, L1, 1, 1, P_B, jnp.dot), js.ADMM()),
        TypeError,
        "RegularizedADMM",
    ),
    (lambda: js.ADMM(rho=[1, 2]), ValueError, "rho must be one number"),
    (lambda: js.GuardedADMM(eta=1.5), ValueError, "eta must be strictly between"),
    (
        lambda: js.unroll(lasso(), js.ADMM(), 3, per_step={"rho": [1, 2]}),
        ValueError,
        "each of 3 steps",
    ),
    (
        lambda: js.solve(
            js.SeparableSum([js.L1(1), js.Box(0, 1)], ((), ())), start={"b": 1.0, "a": 2.0}
        ),
        TypeError,
        r"only by position.*h.on\(name\)",
    ),
    (lambda: js.unroll(lasso(), js.ADMM(), 1, per_step={"eta": [1]}), ValueError, "choose among"),
    (lambda: js.path(lasso(), [1, -1]), ValueError, "weights must be"),
]


@pytest.mark.parametrize(("mistake", "error", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


@pytest.mark.parametrize("shape", [(8, 8), (2000, 1000)])
@pytest.mark.parametrize("order", "CF")
def test_later_writes_to_the_users_array_do_not_reach_the_problem(shape, order):
    room = np.zeros(np.prod(shape) + 8)
    for offset in range(8):  # one of these is aligned so that JAX could adopt it
        room[:] = 0
        A = np.ndarray(shape, float, room, 8 * offset, order=order)
        f = js.LeastSquares(A, np.zeros(len(A)))
        room[::-1] = 1
        assert f(np.ones(shape[1])) == 0


def test_float64_input_without_x64_does_not_silently_miss_tol():
    with jax.enable_x64(False):
        with pytest.warns(js.ConvergenceWarning, match="jax_enable_x64"):
            assert not js.solve(lasso(), tol=1e-10).converged
        with pytest.warns(js.ConvergenceWarning, match="jax_enable_x64"):
            assert not jax.jit(lambda p: js.solve(p, tol=1e-10))(lasso()).converged


def test_a_huge_dense_matrix_is_not_factorized():
    def lowered(side):
        A, b = jax.ShapeDtypeStruct((side, side), "f4"), jax.ShapeDtypeStruct((side,), "f4")
        return str(jax.make_jaxpr(lambda A, b: js.solve(lasso(A, b), js.ADMM(1.0)))(A, b))

    assert "cholesky" in lowered(8192)
    assert "cholesky" not in lowered(8193)


HOPELESS = {
    "unbounded": (js.Composite(js.Quadratic([[1, 0], [0, 0]], [1, 2]), L1), None),
    "unbounded, ADMM": (
        js.Composite(js.Quadratic([[1, 0], [0, 0]], [1, 2]), L1),
        js.ADMM(anderson=5),
    ),
    "unbounded program": (js.EqualityConstrained(js.Quadratic(0.0, [1, 2]), [[1, 1]], [1]), None),
    "concave": (js.Composite(js.Smooth(lambda x: -jnp.sum((x - 1) ** 2)), js.L1([0.1, 0.1])), None),
    "disjoint sets": (js.Composite(js.Box([2, 2], 3), js.L2Ball(1.0)), None),
    "negative absolute value": (js.AbsConstrained(js.Box(0, 1), L1, [[1]], [-1]), None),
    "step too long": (lasso(), js.ProxGradient(step_size=5.0)),
}


@pytest.mark.parametrize(("problem", "method"), HOPELESS.values(), ids=HOPELESS.keys())
def test_hopeless_problems_say_what_to_try(problem, method):
    with pytest.warns(js.ConvergenceWarning, match="bounded|is infeasible: a checked"):
        assert not js.solve(problem, method).converged


@pytest.mark.parametrize("shape", [(300, 530), (40_000, 3), (2, 33_000)])
def test_a_matrix_in_column_order_is_copied_whole(shape):
    A = np.asfortranarray(np.random.default_rng(0).standard_normal(shape))
    operator, expected = js.as_operator(A), A.copy()
    A[...] = 0
    np.testing.assert_array_equal(operator.A, expected)
