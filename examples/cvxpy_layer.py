"""Train a forecaster through a portfolio optimiser that is written in CVXPY.

Returns depend on the features in a way that the linear forecaster cannot match. Least squares
spreads its error over all assets; training through the layer spends it where no money is.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import save

from jaxsplit.cvxpy import Layer

ASSETS, FEATURES, DAYS, BATCH, STEPS = 10, 3, 4096, 64, 300
rng = np.random.default_rng(0)
loadings = rng.normal(0, 0.4, (3, ASSETS))

w, forecast = cp.Variable(ASSETS), cp.Parameter(ASSETS)
risk = cp.norm(cp.hstack([loadings @ w, 0.5 * w]))
problem = cp.Problem(
    cp.Maximize(forecast @ w - cp.sum_squares(w)), [cp.sum(w) == 1, w >= 0, risk <= 0.4]
)
layer = Layer(problem, parameters=[forecast], variables=[w])

features = np.c_[rng.standard_normal((DAYS, FEATURES)), np.ones(DAYS)]
signal = features[:, :-1] @ rng.standard_normal((FEATURES, ASSETS))
crashes = np.maximum(-signal, 0) ** 3 * rng.uniform(0, 2, ASSETS)
returns = np.tanh(signal) - crashes + rng.normal(0, 0.3, (DAYS, ASSETS))
features, returns = jnp.asarray(features), jnp.asarray(returns)
seen, unseen = slice(BATCH * 8, None), np.arange(BATCH * 8).reshape(8, BATCH)


@jax.jit
def evaluate(weights, days):
    """The loss on those days and each one's return, and the gradient in the weights."""

    def loss(weights):
        (held,) = layer(features[days] @ weights)
        daily = jnp.sum(returns[days] * held, 1)
        return jnp.mean(jnp.sum(held**2, 1) - daily), daily

    return jax.value_and_grad(loss, has_aux=True)(weights)


def utility(weights):
    return -np.mean([evaluate(weights, days)[0][0] for days in unseen])


fitted = weights = jnp.linalg.lstsq(features[seen], returns[seen])[0]
optimiser = optax.apply_if_finite(optax.adam(0.1), 10)  # a failed solve has NaN gradients
state, curve = optimiser.init(weights), [utility(weights)]
for step in range(1, STEPS + 1):
    days = rng.integers(seen.start, DAYS, BATCH)
    updates, state = optimiser.update(evaluate(weights, days)[1], state)
    weights = optax.apply_updates(weights, updates)
    if step % 20 == 0:
        curve.append(utility(weights))
print(f"Utility on unseen days: {curve[0]:.3f} by least squares, {curve[-1]:.3f} after training")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.plot(20 * np.arange(len(curve)), curve, "o-", label="trained through the layer")
left.axhline(curve[0], color="C1", label="least squares")
left.set(xlabel="step of Adam", ylabel="utility on unseen days")
left.legend()
for own, name, colour in ((fitted, "least squares", "C1"), (weights, "trained", "C0")):
    daily = np.concatenate([evaluate(own, days)[0][1] for days in unseen])
    right.hist(daily, np.linspace(-2, 1.5, 36), color=colour, alpha=0.6, label=name)
right.set(xlabel="return of a day's portfolio", ylabel="days")
right.legend()
save(figure, "cvxpy_layer")
