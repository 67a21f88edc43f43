"""Every iterative method on the chains that fool such methods, against exact fractions.

The solver is called below the measures, which would hand chains this small to elimination.
"""

from functools import cache

import numpy as np
import pytest

from tests.support import exact
from tests.support.problems import Bench
from tests.support.random_chains import IRREDUCIBLE, KINDS, random_chain
from wavefront.explicit.space import from_scipy

TOL = 1e-6
METHODS = ("auto", "gs", "sor", "bgs", "gmr", "jacobi", "multilevel")
SEEDS = range(2)


@cache
def long_run_case(kind, seed):
    rates = random_chain(kind, seed)
    wanted, marked = exact.stationary(rates), np.arange(len(rates)) % 3 == 1
    rarest = np.arange(len(rates)) == np.argmin(wanted)
    bench = Bench(from_scipy(rates, blocks=3))
    weights = np.array([marked, rarest], float)
    return bench, bench.problem(weights), weights, [exact.dot(wanted, w) for w in weights]


@cache
def passage_case(kind, seed):
    """The time until the last state, or until a closed class, and the part of it in state 0."""
    rates = random_chain(kind, seed)
    ends = np.hstack(exact.bottom_components(rates)) if kind == "reducible" else len(rates) - 1
    inside, start = ~np.isin(np.arange(len(rates)), ends), np.eye(len(rates))[0]
    wanted = exact.occupation(rates, np.flatnonzero(inside).tolist(), start)
    bench, weights = Bench(from_scipy(rates, blocks=3)), np.array([inside, start], float)
    problem = bench.problem(weights, inside, start, closed=False)
    return bench, problem, weights, [exact.dot(wanted, w) for w in weights]


def converges(case, method):
    """Return whether the method claims a result, which must then be right."""
    bench, problem, weights, wanted = case
    limit = 3000 if method in ("auto", "multilevel") else 700
    solution, x = bench.solve(problem, method=method, tol=TOL, max_sweeps=limit)
    assert solution.sweeps > 0
    if solution.converged:
        assert weights @ x == pytest.approx(list(map(float, wanted)), rel=10 * TOL, abs=0)
    else:
        assert "Try" in solution.note
    return solution.converged


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("case", "kinds"),
    [(long_run_case, IRREDUCIBLE), (passage_case, KINDS)],
    ids=["long", "passage"],
)
def test_method_is_right_or_says_that_it_did_not_converge(case, kinds, method):
    solved = [converges(case(kind, seed), method) for kind in kinds for seed in SEEDS]
    assert all(solved) if method in ("auto", "multilevel") else np.mean(solved) >= 0.5
