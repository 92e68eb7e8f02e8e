"""Fit the rates of the cost models in compat/solvers/costs.py again, on this machine.

    python -m tests.benchmarks.costs [--scale FACTOR] [MODEL ...]

Each line can be pasted into `RATES`. Its comment gives the range of measured over forecast time,
for the present rates and for the fitted ones. `--scale` multiplies the sizes of the problems.
A rate of 0 means that its kind of work is too small to measure at these sizes: raise the scale.
"""

import argparse
import time
import warnings
from unittest import mock

import numpy as np
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

import compat as cc
from compat.conic import Program, stack
from compat.estimators.planner import Plan
from compat.estimators.polyhedral.columns import Task
from compat.proof import relaxation
from compat.proof.products import products as products_of
from compat.solvers import costs, routing
from compat.solvers.products.moments import holder
from compat.solvers.solution import Options
from compat.solvers.vector_programs import Compiled
from tests.benchmarks.large_cases import PROBLEMS


def seconds(work, *arguments, **options):
    start = time.process_time()
    work(*arguments, **options)
    return time.process_time() - start


def semidefinite(solver):
    def measure(problem):
        with mock.patch.object(relaxation, "solve", wraps=routing.solve) as solve:
            cc.design(problem, "conic", tighten=False, solver=solver)
        program, *_ = arguments = solve.call_args.args
        return costs.semidefinite(program, [solver])[solver], seconds(routing.solve, *arguments)

    return measure


def linear_program(is_dense):
    def measure(problem):
        """A program with as many variables as the problem, and twice as many dense rows."""
        n, program, rng = problem.signal.dim, Program(), np.random.default_rng(0)
        x = program.variable(n)
        program.nonnegative(stack([1 - rng.normal(size=(2 * n, n)) @ x, 1 - x, 1 + x]))
        compiled, cost = Compiled(program), (x * rng.normal(size=n)).sum()
        dense, sparse = costs.dense_and_sparse(n, np.full(2 * n, n))
        with mock.patch.dict(costs.RATES, sparse=(float(is_dense),)):  # this forces the choice
            compiled.minimise(cost)
        return dense if is_dense else sparse, seconds(compiled.minimise, cost)

    return measure


def rows(problem):
    with mock.patch.object(costs, "rows", wraps=costs.rows) as forecast:
        Plan(Task(problem._plain, False, Options()), "coordinate").rows_seconds()
    elapsed = seconds(cc.design, problem, "coordinate", tighten=False)
    return costs.rows(*forecast.call_args.args), elapsed


def proof(problem):
    """A proof is written once and checked once, and each takes about as long as a check."""
    certificate = cc.design(problem, "conic", tighten=False).certificate
    return costs.proof(problem.signal.dim), 2 * seconds(certificate.verify)


def products(problem):
    """The weights of the products, for the central design."""
    rule, seen = products_of(problem.signal, True), problem.A / problem.noise.sigma
    elapsed = seconds(rule.ellipsoid, problem.B, holder(2), seen, None, np.inf)
    return costs.products(rule.region.S.shape[1], len(rule.region.S)), elapsed


#: How to measure each model, on which families of problems, and at which sizes.
MODELS = {
    "structured": (semidefinite("structured"), "smooth total_variation hull l1.5", (16, 32, 48)),
    "reweighting": (semidefinite("reweighting"), "smooth total_variation hull", (32, 64, 128)),
    "general": (semidefinite("CLARABEL"), "double_integration l4 total_variation", (8, 16, 32)),
    "dense": (linear_program(True), "smooth", (50, 100, 200, 400)),
    "sparse": (linear_program(False), "smooth", (50, 100, 200)),
    "rows": (rows, "smooth total_variation smearing", (16, 32, 48)),
    "products": (products, "monotone total_variation", (32, 64, 128)),
    "proof": (proof, "double_integration", (256, 384)),
}


def fitted(model, scale=1.0):
    """The rates with the least relative errors, and the line that reports them."""
    measure, families, sizes = MODELS[model]
    runs = [measure(PROBLEMS[name](round(scale * n))) for name in families.split() for n in sizes]
    shares = np.array([np.divide(forecast.work, elapsed) for forecast, elapsed in runs])
    units = np.maximum(shares.max(axis=0), 1e-300)
    rates = nnls(shares / units, np.ones(len(runs)))[0] / units
    before, after = (
        f"{1 / ratios.max():.2g} to {1 / ratios.min():.2g}"
        for ratios in (shares @ costs.RATES[model], shares @ rates)
    )
    listed = "".join(f"{rate:.2g}, " for rate in rates).rstrip()
    return f'"{model}": ({listed}),  # now {before}; fitted {after}'


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for model in arguments.models:
            print(fitted(model, arguments.scale), flush=True)


if __name__ == "__main__":
    main()
