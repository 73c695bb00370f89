"""Hu et al. (2020): RADMM against classical ADMM on ‖y‖² + γ‖x‖₁ subject to Ax − y = b."""

import matplotlib.pyplot as plt
import numpy as np
from reporting import lasso_data, print_table, progress, save, timed, wants_full

import jaxsplit as js

SIZES = [(900, 3000), (1050, 3500), (1200, 4000), (1350, 4500), (1500, 5000)]
STOP = js.stopping.Boyd(rho=1.0, absolute=1e-4, relative=1e-2)


def main(full):
    rows = []
    figure, axis = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for m, n in progress(SIZES if full else SIZES[:1], "sizes"):
        A, b = lasso_data(m, n)
        as_printed = js.TwoBlock(js.L1(0.1), js.SquaredDistance(0.0, 2.0), A, -1.0, b)
        lasso = js.Composite(js.LeastSquares(A, b, 2.0), js.L1(0.1))
        optimum = js.solve(lasso).objective
        runs = {
            "RADMM": (as_printed, js.RegularizedADMM(rho=1.0)),
            "ADMM, same splitting": (as_printed, js.ADMM(rho=1.0)),
            "ADMM, split x = z": (lasso, js.ADMM(rho=1.0)),
        }
        rows.append([f"{m} × {n}"])
        for name, run in runs.items():
            sol, seconds = timed(lambda run=run: js.solve(*run, stop=STOP))
            excess = lasso.objective(sol.x) / optimum - 1
            rows[-1].append(f"{sol.steps} steps, {seconds:.2f} s, +{excess:.2%}")
            if (m, n) == SIZES[0]:
                residuals = js.unroll(*run, 40, history=True).history["residual"]
                axis.semilogy(np.arange(1, 41), residuals, label=name)
    title = "Steps, time and excess objective (the paper: RADMM takes fewer steps than ADMM)"
    print_table(title, ["size", *runs], rows)
    try:
        js.solve(as_printed, js.RegularizedADMM(rho=1.0, alpha=0.3))
    except ValueError as error:
        print(f"\nThe paper's alpha = 0.3 is refused. {error}")
    axis.set(xlabel="step", ylabel="residual")
    axis.legend()
    save(figure, "regularized_admm")


if __name__ == "__main__":
    main(wants_full(__doc__))
