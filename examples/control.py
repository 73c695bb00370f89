"""Model predictive control of a batch of carts, and a gradient through the controller.

Each cart must come to rest at the origin with a bounded force, and must not pass a wall behind it.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import save

import jaxsplit as js

jax.config.update("jax_enable_x64", True)
HORIZON, STEPS, DT, WALL = 15, 40, 0.2, -0.1

# Future positions and velocities are linear in the forces.
times = DT * np.arange(1, HORIZON + 1)
to_velocity = DT * np.tri(HORIZON)
to_position = DT * np.tri(HORIZON) @ to_velocity


def force(state, effort):
    position, velocity = state
    coasting = position + velocity * times
    model = (
        js.LeastSquares(to_position, -coasting)
        + js.SquaredDistance(0.0, effort)
        + js.Box(-1, 1)
        + js.Box(WALL, jnp.inf).of(to_position, -coasting)
    )
    return js.solve(model).x[0]


def drive(start, effort):
    def step(state, _):
        push = force(state, effort)
        velocity = state[1] + DT * push
        state = jnp.array([state[0] + DT * velocity, velocity])
        return state, (state[0], push)

    return jax.lax.scan(step, start, length=STEPS)[1]


def cost(log_effort, starts):
    """What we really care about, which the controller's own objective only approximates."""
    positions, forces = jax.vmap(drive, (0, None))(starts, jnp.exp(log_effort))
    return jnp.mean(positions**2) + 2 * jnp.mean(jnp.diff(forces) ** 2), positions


starts = np.random.default_rng(0).uniform([0.5, -0.5], [2, 0.5], (16, 2))
cost_and_slope = jax.jit(jax.value_and_grad(cost, has_aux=True))
log_effort, costs, runs = jnp.log(20.0), [], []
for _ in range(15):
    (value, positions), slope = cost_and_slope(log_effort, starts)
    log_effort -= 10 * slope
    costs.append(value)
    runs.append(positions)
print(f"The cost fell from {costs[0]:.3f} to {costs[-1]:.3f}, at effort {np.exp(log_effort):.2f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for axis, positions, title in zip(axes, (runs[0], runs[-1]), ("before", "after"), strict=False):
    axis.plot(DT * np.arange(1, STEPS + 1), positions.T, color="C0", alpha=0.6)
    axis.axhline(WALL, color="C3")
    axis.set(title=f"{title} tuning", xlabel="time", ylabel="position")
axes[2].plot(costs, "o-")
axes[2].set(title="closed-loop cost", xlabel="gradient step")
save(figure, "control")
