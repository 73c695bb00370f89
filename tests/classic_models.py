"""Textbook models in CVXPY, at ordinary sizes and in their own units.

Each gives its problem, and a function from a random generator to its parameters' values.
"""

import cvxpy as cp
import numpy as np

MODELS = {}


def model(make):
    MODELS[make.__name__] = make
    return make


# Finance


@model
def markowitz(assets=50, factors=4):
    """The largest daily return at twice the least risk."""
    w, limit = cp.Variable(assets, nonneg=True), cp.Parameter()
    mean, own, loadings = (
        cp.Parameter(assets),
        cp.Parameter(assets),
        cp.Parameter((factors, assets)),
    )
    risk = cp.norm(cp.hstack([loadings @ w, cp.multiply(own, w)]))
    least = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1])

    def draw(rng):
        own.value = rng.uniform(0.005, 0.02, assets)
        loadings.value = rng.normal(0, 0.008, loadings.shape)
        values = {own: own.value, loadings: loadings.value, mean: rng.normal(2e-4, 2e-4, assets)}
        return values | {limit: 2 * least.solve(cp.CLARABEL)}

    return cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, risk <= limit]), draw


@model
def value_at_risk(assets=20, days=250):
    """The least mean loss on the worst days of twenty."""
    w, level, returns = cp.Variable(assets), cp.Variable(), cp.Parameter((days, assets))
    loss = level + 20 * cp.mean(cp.pos(-returns @ w - level))
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1, w >= 0, w <= 0.2])
    return problem, lambda rng: {returns: 3e-4 + 0.01 * rng.standard_t(4, returns.shape)}


@model
def kelly_bets(bets=20, outcomes=100):
    w, returns = cp.Variable(bets), cp.Parameter((outcomes, bets))
    problem = cp.Problem(cp.Maximize(cp.mean(cp.log(returns @ w))), [cp.sum(w) == 1, w >= 0])
    return problem, lambda rng: {returns: rng.lognormal(0, 0.2, returns.shape)}


@model
def risk_parity(assets=30):
    x, root = cp.Variable(assets), cp.Parameter((60, assets))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 - cp.mean(cp.log(x))))
    return problem, lambda rng: {
        root: 0.002 * (rng.normal(size=root.shape) + rng.normal(size=(60, 1)))
    }


@model
def liquidation(periods=40):
    """Sell a thousand lots, with an impact of power 3/2 and a charge for risk."""
    held, impact = cp.Variable(periods + 1), cp.Parameter(periods, nonneg=True)
    cost = impact @ cp.power(-cp.diff(held), 1.5) + 1e-3 * cp.sum_squares(held)
    problem = cp.Problem(cp.Minimize(cost), [held[0] == 1000, held[-1] == 0])
    return problem, lambda rng: {impact: rng.uniform(0.03, 0.1, periods)}


# Control


@model
def predictive_control(states=6, inputs=2, horizon=20):
    x, u = cp.Variable((states, horizon + 1)), cp.Variable((inputs, horizon))
    A, B, start = (
        cp.Parameter((states, states)),
        cp.Parameter((states, inputs)),
        cp.Parameter(states),
    )
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 1]

    def draw(rng):
        drift = np.eye(states) + rng.normal(0, 0.05, A.shape)
        return {A: drift, B: rng.normal(0, 0.3, B.shape), start: rng.normal(0, 5, states)}

    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), rules), draw


@model
def rocket_landing(steps=35):
    """On the least fuel, in metres and newtons."""
    p, v, thrust = (cp.Variable((3, steps + k)) for k in (1, 1, 0))
    place, speed = cp.Parameter(3), cp.Parameter(3)
    rules = [
        *(p[:, 0] == place, v[:, 0] == speed, p[:, -1] == 0, v[:, -1] == 0),
        cp.diff(v, axis=1) == thrust / 2000 - np.array([[0], [0], [3.7]]),
        cp.diff(p, axis=1) == (v[:, 1:] + v[:, :-1]) / 2,
        cp.norm(thrust, axis=0) <= 24000,
        0.2 * cp.norm(p[:2], axis=0) <= p[2],
    ]

    def draw(rng):
        return {place: rng.normal([0, 0, 1000], 150), speed: rng.normal([0, 0, -40], 8)}

    return cp.Problem(cp.Minimize(cp.sum(cp.norm(thrust, axis=0))), rules), draw


@model
def lyapunov(states=8):
    P, A = cp.Variable((states, states), symmetric=True), cp.Parameter((states, states))
    rules = [P >> np.eye(states), A.T @ P + P @ A << -np.eye(states)]

    def draw(rng):
        drift = rng.standard_normal(A.shape)
        return {A: drift - (np.linalg.eigvals(drift).real.max() + 0.2) * np.eye(states)}

    return cp.Problem(cp.Minimize(cp.trace(P)), rules), draw


@model
def battery(hours=96):
    """Charge it where power is cheap, in watt-hours and dollars."""
    stored, price, load = cp.Variable(hours + 1), cp.Parameter(hours), cp.Parameter(hours)
    flow = cp.diff(stored)
    rules = [stored >= 0, stored <= 13500, cp.abs(flow) <= 5000, load + flow >= 0]
    cost = price @ flow + 0.01 * cp.max(load + flow)

    def draw(rng):
        return {price: rng.uniform(1e-4, 4e-4, hours), load: rng.gamma(2, 600, hours)}

    return cp.Problem(cp.Minimize(cost), [*rules, stored[0] == stored[-1]]), draw


# Experiment design and statistics


def _design(objective, terms=6, points=101):
    """For a polynomial on a grid, which each draw moves a little."""
    w, products = cp.Variable(points), cp.Parameter((terms * terms, points))
    information = cp.reshape(products @ w, (terms, terms), "C")

    def draw(rng):
        V = np.vander(np.linspace(-1, 1, points) + rng.normal(0, 0.01, points), terms).T
        return {products: (V[:, None] * V).reshape(products.shape)}

    return cp.Problem(objective(information), [w >= 0, cp.sum(w) == 1]), draw


@model
def d_optimal_design():
    return _design(lambda M: cp.Maximize(cp.log_det(M)))


@model
def a_optimal_design():
    return _design(lambda M: cp.Minimize(cp.matrix_frac(np.eye(6), M)))


@model
def e_optimal_design():
    return _design(lambda M: cp.Maximize(cp.lambda_min(M)))


@model
def most_entropy(points=100, moments=8):
    p, features, means = cp.Variable(points), cp.Parameter((moments, points)), cp.Parameter(moments)

    def draw(rng):
        values = rng.standard_normal(features.shape)
        return {features: values, means: values @ rng.dirichlet(np.full(points, 0.1))}

    return cp.Problem(
        cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, features @ p == means]
    ), draw


# Communications


@model
def water_filling(channels=64):
    power, gains = cp.Variable(channels), cp.Parameter(channels)
    rate = cp.sum(cp.log(1 + cp.multiply(gains, power)))
    problem = cp.Problem(cp.Maximize(rate), [power >= 0, cp.sum(power) == 10])
    return problem, lambda rng: {gains: rng.exponential(size=channels)}


@model
def network_utility(flows=60, links=25):
    """Proportional fairness, in megabits a second."""
    routes = np.random.default_rng(0).random((links, flows)) < 0.15
    routes[np.arange(flows) % links, np.arange(flows)] = True
    rates, capacity = cp.Variable(flows), cp.Parameter(links)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(rates))), [1.0 * routes @ rates <= capacity])
    return problem, lambda rng: {capacity: 10 ** rng.uniform(1, 4, links)}


@model
def beam_pattern(antennas=16, angles=90):
    """The lowest side lobes, with real and imaginary parts as rows."""
    w, look = cp.Variable(2 * antennas), cp.Parameter((2, 2 * antennas))
    parts = [cp.Parameter((angles, 2 * antennas)) for _ in range(2)]
    lobes = cp.norm(cp.vstack([part @ w for part in parts]), axis=0)

    def draw(rng):
        places = np.pi * (np.arange(antennas) + rng.normal(0, 0.1, antennas))
        sines = np.r_[0, np.linspace(0.2, 1, angles // 2), -np.linspace(0.2, 1, angles // 2)]
        waves = np.exp(1j * np.outer(sines, places))
        rows = np.c_[waves.real, -waves.imag], np.c_[waves.imag, waves.real]
        return {look: np.stack(rows)[:, 0], parts[0]: rows[0][1:], parts[1]: rows[1][1:]}

    return cp.Problem(cp.Minimize(cp.max(lobes)), [look @ w == [1, 0]]), draw


@model
def low_pass_filter(taps=20, frequencies=200):
    h, cosines, wanted = cp.Variable(taps), cp.Parameter((frequencies, taps)), np.arange(200) < 80

    def draw(rng):
        edge = rng.uniform(0.2, 0.5)
        grid = np.r_[np.linspace(0, edge, 80), np.linspace(edge + 0.1, 1, 120)]
        return {cosines: np.cos(np.pi * np.outer(grid, np.arange(taps)))}

    return cp.Problem(cp.Minimize(cp.norm_inf(cosines @ h - 1.0 * wanted))), draw


# Geometry


@model
def smallest_ellipse(count=80):
    """Around places on a map, in metres."""
    A, b, points = cp.Variable((2, 2), PSD=True), cp.Variable((1, 2)), cp.Parameter((count, 2))
    inside = cp.norm(points @ A + np.ones((count, 1)) @ b, axis=1) <= 1
    problem = cp.Problem(cp.Maximize(cp.log_det(A)), [inside])
    return problem, lambda rng: {points: rng.normal([45000, 15000], 3000, points.shape)}


@model
def facility_location(customers=100, facilities=3):
    """A chain of depots, each with customers of its own."""
    depots, places = cp.Variable((facilities, 2)), cp.Parameter((customers, 2))
    served = np.eye(facilities)[np.arange(customers) % facilities] @ depots
    trips = cp.sum(cp.norm(served - places, axis=1)) + 5 * cp.sum(cp.norm(cp.diff(depots), axis=1))
    return cp.Problem(cp.Minimize(trips)), lambda rng: {places: rng.uniform(0, 500, places.shape)}


@model
def largest_box(sides=5, faces=40):
    """Inside a polytope, by power cones."""
    corner, width, room = cp.Variable(sides), cp.Variable(sides), cp.Parameter(faces)
    normals, mean = np.random.default_rng(0).standard_normal((faces, sides)), cp.Variable(sides - 1)
    means = cp.hstack([width[:1], mean[:-1]])
    chain = cp.PowCone3D(width[1:], means, mean, 1 / np.arange(2, sides + 1))
    inside = normals @ corner + np.maximum(normals, 0) @ width <= room
    problem = cp.Problem(cp.Maximize(mean[-1]), [inside, chain])
    return problem, lambda rng: {room: rng.uniform(10, 200, faces)}
