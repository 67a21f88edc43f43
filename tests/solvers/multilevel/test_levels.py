"""The lumps and the coarse chains, against the listed chain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import exact
from tests.support.checking import space_of
from tests.support.random_chains import IRREDUCIBLE, random_chain
from tests.support.tiled_matrices import random_matrix
from wavefront.explicit.space import from_scipy
from wavefront.kernels.operator import Operator
from wavefront.kernels.rows import SHIFT, block_rows
from wavefront.matrix.expansion import expanded
from wavefront.matrix.ragged import owners
from wavefront.parallel.mpi.peers import Peers
from wavefront.parallel.transfer import Placement
from wavefront.schedule.graph import BlockGraph
from wavefront.solvers.multilevel import domains
from wavefront.solvers.multilevel.chains import TiledChain
from wavefront.solvers.multilevel.graph import IN, OUT
from wavefront.solvers.multilevel.lumping import Lumping


def tiled(rates):
    size = rates.layout.block_size.astype(np.int64)
    placement = Placement.packed(Peers(), size, 0 * size)
    coupling = domains.Coupling.of(rates, BlockGraph.of(rates).entries)
    return TiledChain(placement, coupling, Operator(rates), Operator(rates.transposed()), 0.0)


def lumps_of(space, mass, rounds):
    lumping, lump = Lumping(tiled(space.rates), mass, rounds), np.zeros(len(mass))
    lumping.prolong(np.arange(len(lumping.restrict(mass))) + 1.0, lump)
    return lump.astype(int) - 1


@pytest.mark.parametrize("seed", range(4))
def test_listed_rows_are_those_of_the_matrix(seed):
    matrix = random_matrix(seed)
    operator, first = Operator(matrix), matrix.layout.block_start
    found = np.zeros((first[-1], first[-1]))
    for block in range(matrix.layout.blocks):
        start, address, rate = block_rows(operator, block)
        other, place = np.divmod(address, 1 << SHIFT)
        np.add.at(found, (first[block] + owners(start), first[other] + place), rate)
    assert_allclose(found, expanded(matrix).toarray(), rtol=1e-13)


@pytest.mark.parametrize("smallest", [10, 10**6], ids=["many domains", "one domain"])
@pytest.mark.parametrize("kind", IRREDUCIBLE)
def test_coarse_chain_keeps_the_stationary_masses(kind, smallest, monkeypatch):
    monkeypatch.setattr(domains, "SMALLEST", smallest)
    rates = random_chain(kind, 1)
    space = from_scipy(rates, blocks=6)
    mass = np.array(exact.stationary(rates), float)[space.positions(np.arange(len(rates)))]
    chain = tiled(space.rates)

    coarse, total = Lumping(chain, mass, 1).coarse_chain(chain, mass)

    assert 1 < coarse.size <= len(mass)
    assert total.sum() == pytest.approx(1)
    (x := coarse.vector())[:] = total
    coarse.sweep(IN, x, 0 * total, backward=False)
    assert_allclose(x, total, rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
@pytest.mark.parametrize("way", [IN, OUT])
def test_rates_in_single_precision_still_make_a_generator(way, unit, monkeypatch):
    monkeypatch.setattr(domains, "SMALLEST", 10)
    space = from_scipy(unit * random_chain("stiff", 1), blocks=6)
    mass, chain = np.ones(space.layout.states), tiled(space.rates)
    coarse, _ = Lumping(chain, mass, 1).coarse_chain(chain, mass)
    (x := coarse.vector())[:] = np.random.default_rng(0).random(coarse.size)
    precise = coarse.residual(way, x, 0 * x, 0.0)

    coarse.keep(way)

    rounded = coarse.residual(way, x, 0 * x, 0.0)
    assert_allclose(rounded, precise, atol=1e-6 * np.abs(precise).max())
    if way == IN:
        assert abs(rounded.sum()) <= 1e-14 * np.abs(rounded).sum()
    else:
        x[:] = 1
        coarse.sweep(way, x, 0 * x, backward=True)
        assert_allclose(x, 1, rtol=1e-14)


@pytest.mark.parametrize("kind", IRREDUCIBLE)
def test_resistance_takes_as_much_from_both_directions_of_an_edge(kind):
    space = from_scipy(random_chain(kind, 2), blocks=6)
    mass = np.random.default_rng(0).uniform(0.1, 1, space.layout.states)
    chain, lump = tiled(space.rates), lumps_of(space, mass, 1)
    member = np.eye(lump.max() + 1)[lump]
    plain = member.T @ (mass[:, None] * expanded(space.rates).toarray()) @ member
    np.fill_diagonal(plain, 0)

    coarse, total = Lumping(chain, mass, 1).coarse_chain(chain, mass)

    rates, flows = coarse.rates(), 0 * plain
    flows[rates.row, rates.column] = total[rates.row] * rates.value
    taken, scale = plain - flows, plain + plain.T
    assert np.all(np.abs(taken - taken.T) <= 1e-12 * scale)
    assert np.all((taken >= -1e-12 * scale) & (flows >= 0.19 * plain))


def walks(*speeds, size=8):
    text = "".join(
        f"module m{k} x{k}:[0..{size - 1}]; [] x{k}<{size - 1} -> {speed} : (x{k}'=x{k}+1);"
        f"[] x{k}>0 -> {speed} : (x{k}'=x{k}-1); endmodule "
        for k, speed in enumerate(speeds)
    )
    return space_of(f"ctmc {text}")


@pytest.mark.parametrize(
    ("speeds", "box"), [((1, 1.03, 0.98), (2, 2, 2)), ((100, 1, 1), (4, 1, 1))], ids=str
)
def test_lumps_are_boxes_along_the_fast_directions(speeds, box):
    space = walks(*speeds)
    mass = np.ones(space.layout.states)
    mass[0] += 1e-9  # the first pair grows from the busiest state
    lump, values = lumps_of(space, mass, 3), space.values(np.arange(len(mass)))
    sides = np.array([np.ptp(values[lump == k], axis=0) + 1 for k in range(lump.max() + 1)])
    assert tuple(np.median(sides, axis=0)) == box
    assert np.all(sides[:, np.array(box) == 1] == 1)


def test_state_that_mostly_leaks_is_not_lumped_with_a_trap():
    """State 0 leaves for state 3 at once, and very rarely enters the pair of 1 and 2."""
    rates = np.zeros((4, 4))
    rates[0, [1, 3]], rates[1, 2], rates[2, [0, 1]] = (1e-9, 1), 1, (1e-9, 1)
    space = from_scipy(rates)
    position = space.positions(np.arange(4))
    lump = lumps_of(space, 1.0 * (position < 3), 3)[np.argsort(position)]
    assert lump[0] != lump[1] == lump[2]
    assert lump[3] == -1
