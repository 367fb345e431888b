"""Minimize Rosenbrock's function inside a disc, through SciPy's own interface."""

from scipy.optimize import NonlinearConstraint, minimize, rosen

from asktell.adapters.scipy import method

result = minimize(
    rosen,
    x0=[-0.5, 0.5],
    method=method,
    bounds=[(-2, 2), (-2, 2)],
    constraints=NonlinearConstraint(lambda x: x @ x, 0, 1),
    options={"maxfev": 150, "seed": 1},
)
print(f"value {result.fun:.5f} at {result.x} after {result.nfev} evaluations")
