from itertools import product

import numpy as np
import pytest

from tests.schedule.graphs import graph_of, grid
from tests.support.tiled_matrices import random_matrix
from wavefront.matrix.expansion import expanded
from wavefront.schedule import assignment, cycle, locality
from wavefront.schedule.colouring import colours
from wavefront.schedule.graph import CARRY_WORK, BlockGraph, Reads
from wavefront.schedule.plan import make_plans
from wavefront.schedule.schedule import (
    Schedule,
    batch_work,
    make_schedule,
    schedule_on,
    useful_ranks,
    working_ranks,
)
from wavefront.schedule.timetable import Timetable
from wavefront.settings import Distribution

BALANCES = ["locality", "cost", "cyclic"]


def random_graph(seed):
    return BlockGraph.of(random_matrix(seed, blocks=50, tiles=4))


def test_the_graph_has_an_edge_where_the_matrix_has_entries_between_blocks():
    matrix = random_matrix(0, blocks=20)
    entries = expanded(matrix).tocoo()
    source, target = (matrix.layout.locate(side)[0] for side in entries.coords)
    expected = {(t, s) for s, t in zip(source, target, strict=True) if s != t}
    assert set(zip(*BlockGraph.of(matrix).inflow, strict=True)) == expected


def test_a_grid_is_coloured_red_and_black_or_by_its_diagonals():
    row, column = np.divmod(np.arange(25), 5)
    assert colours(grid(5), "greedy").tolist() == ((row + column) % 2).tolist()
    assert colours(grid(5), "ordered").tolist() == (row + column).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_greedy_colours_part_neighbours_and_fall_in_size(seed):
    graph = random_graph(seed)
    colour, (block, other) = colours(graph, "greedy"), graph.neighbours
    assert (colour[block] != colour[other]).all()
    assert (np.diff(np.bincount(colour)) <= 0).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", ["ordered", "greedy"])
def test_the_queue_is_that_of_figure_6(rule, seed):
    graph = random_graph(seed)
    colour = colours(graph, rule)
    neighbours = np.split(graph.neighbours.read, graph.neighbour_start[1:-1])
    queue, order = np.flatnonzero(colour == 0).tolist(), []
    while queue:
        order.append(queue.pop(0))
        following = np.flatnonzero(colour == colour[order[-1]] + 1).tolist()
        waiting = [b for b in following if b not in queue]
        queue += [b for b in waiting if not any(other in queue for other in neighbours[b])]
    assert assignment.wavefront_queue(graph, colour).tolist() == order
    assert make_schedule(graph, 3, rule, "cyclic").owner[order].tolist() == [
        k % 3 for k in range(50)
    ]


@pytest.mark.parametrize(("rule", "balance"), list(product(["ordered", "greedy"], BALANCES)))
def test_every_schedule_keeps_neighbours_in_the_order_of_their_colours(rule, balance):
    for seed, ranks in product(range(3), (1, 2, 7, 80)):
        graph = random_graph(seed)
        schedule, colour = make_schedule(graph, ranks, rule, balance), colours(graph, rule)
        block, other = graph.neighbours
        earlier = schedule.position[block] < schedule.position[other]
        assert (earlier == (colour[block] < colour[other])).all()
        assert sorted(np.concatenate(schedule.tasks)) == list(range(50))
        assert min(map(len, schedule.tasks)) > 0


def traffic(graph, ranks, balance, cache_mb=None, a_host=1):
    schedule = make_schedule(graph, ranks, balance=balance)
    apart = np.arange(ranks)
    plans = make_plans(schedule, graph.inflow, "forward", apart // a_host, apart, cache_mb)
    return schedule, plans, sum(Timetable(plan, 1, warm=True).bytes_sent for plan in plans)


def test_locality_balances_the_work_and_moves_far_less_than_dealing_in_turn():
    schedule, _, local = traffic(grid(40), 4, "locality")
    assert local < traffic(grid(40), 4, "cyclic")[2] / 4
    assert np.bincount(schedule.owner).max() <= 1.02 * 400


@pytest.mark.parametrize("balance", BALANCES)
def test_given_room_a_block_crosses_to_a_rank_once_a_sweep(balance):
    graph = grid(12)
    schedule, _, sent = traffic(graph, 3, balance)
    owner = schedule.owner
    crossings = {(owner[a], b) for a, b in zip(*graph.inflow, strict=True) if owner[a] != owner[b]}
    assert sent == 8000 * len(crossings)


def test_a_small_cache_stays_within_its_budget_by_fetching_again():
    _, _, roomy = traffic(grid(20), 3, "cyclic")
    _, plans, tight = traffic(grid(20), 3, "cyclic", cache_mb=0.1)
    assert max(8 * plan.fetches.room for plan in plans) <= 1e5
    assert tight > roomy


def test_small_blocks_are_bundled():
    _, plans, _ = traffic(grid(30, size=50), 2, "cyclic")
    assert all(len(plan.fetches.blocks) > 3 * len(plan.fetches) for plan in plans)


def test_larger_blocks_are_bundled_only_within_a_host():
    far, near = (traffic(grid(30, size=10_000), 2, "cyclic", a_host=n)[1][0] for n in (1, 2))
    assert len(far.fetches) == len(far.fetches.blocks) > 2 * len(near.fetches)


def test_a_block_is_asked_for_as_late_as_the_link_allows():
    """The reader's last task needs four blocks, each of which is on the link for one task."""
    size = np.r_[np.full(4, 10**6), np.zeros(80, int)]
    task = CARRY_WORK * 10**6 + 1
    graph = BlockGraph(size, np.full(84, task), Reads(np.arange(4), np.full(4, 83)))
    schedule = Schedule(graph, 2, np.minimum(np.arange(84) // 4, 1), np.arange(84))
    fetches = make_plans(schedule, graph.inflow, "forward", np.arange(2), np.arange(2))[1].fetches
    assert batch_work(graph, 2) < 1.2 * task
    assert np.diff(fetches.requested).tolist() == [1, 1, 1]
    assert 4 <= fetches.needed[-1] - fetches.requested[-1] <= 5  # its carrying and three batches


def test_the_message_that_is_needed_first_is_sent_first():
    graph = graph_of([(0, 3), (0, 2), (0, 1)], 4)
    schedule = Schedule(graph, 4, np.array([0, 3, 1, 2]), np.arange(4))
    plans = make_plans(schedule, graph.inflow, "forward", np.arange(4), np.arange(4))
    assert [send.target for send in plans[0].sends] == [3, 1, 2]


def test_bytes_are_counted_beyond_32_bits():
    assert traffic(graph_of([(0, 1), (1, 0)], 2, size=2**30), 2, "cyclic")[2] == 2**34


def test_a_small_chain_stays_on_one_rank():
    assert [useful_ranks(grid(side), 32) for side in (3, 30)] == [1, 32]


@pytest.mark.parametrize(
    ("ranks", "hosts", "working"),
    [(256, 32, 32), (64, 8, 24), (256, 4, 64), (64, 1, 64), (9, 8, 9)],
)
def test_ranks_beyond_the_parallelism_stay_idle_but_every_host_works(ranks, hosts, working):
    graph, host = grid(40), np.arange(ranks) % hosts  # 1,600 blocks on 79 diagonals
    assert working_ranks(graph, host, Distribution()) == working
    assert working_ranks(graph, host, Distribution(balance="cost")) == ranks


@pytest.mark.parametrize("transport", ["auto", "messages"])
def test_neighbouring_strips_go_to_the_ranks_of_one_host(transport):
    host = np.arange(4) % 2
    schedule = schedule_on(grid(40), host, Distribution(transport=transport))
    block, other = grid(40).neighbours
    assert np.count_nonzero(host[schedule.owner[block]] != host[schedule.owner[other]]) == 2 * 40


def test_a_mirror_and_the_caches_beside_it_keep_to_the_budget():
    graph, host = grid(20), np.arange(6) % 2
    schedule = make_schedule(graph, 6, balance="cost")
    plans = make_plans(schedule, graph.inflow, "forward", host, host, 0.2)
    assert all(0 < 8 * (p.mirror.room / 3 + p.fetches.room) <= 2e5 for p in plans)
    assert all(plan.mirror.room == 37_000 for plan in plans)  # whole blocks, in half of it


def test_strips_of_a_grid_are_its_columns():
    graph = grid(12)
    owner = locality.by_strips(graph, colours(graph, "ordered"), 3)
    assert owner.tolist() == (np.arange(144) % 12 // 4).tolist()


def test_two_strips_overlap_their_sweeps_after_half_a_row_and_one_delay():
    graph = grid(12)
    owner, task = np.arange(144) % 12 // 6, graph.work[0]
    time = cycle.overlapped_time(graph, owner, graph.work, np.arange(144), 100.0)
    assert time == (cycle._SWEEPS * 72 + 6) * task + 100


def test_few_ranks_get_a_grid_in_strips_and_in_index_order():
    schedule = make_schedule(grid(30), 2)
    assert schedule.owner.tolist() == (np.arange(900) % 30 // 15).tolist()
    assert schedule.sequence.tolist() == list(range(900))


def test_a_single_chain_of_blocks_is_smoothed_by_two_ranks_at_once(monkeypatch):
    monkeypatch.setattr(cycle, "_SWEEPS", 1)
    graph = graph_of([(k, k + 1) for k in range(999)], 1000)
    plain = make_schedule(graph, 2)

    def gain(schedule):
        time = cycle.overlapped_time(graph, schedule.owner, graph.work, schedule.sequence, 0.0)
        return graph.work.sum() / time

    assert gain(plain) == 1
    assert gain(plain.smoothing) > 1.99
    alone = make_schedule(graph, 1).smoothing
    assert np.array_equal(np.diff(plain.smoothing.position) > 0, np.diff(alone.position) > 0)
