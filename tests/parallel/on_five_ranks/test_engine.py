"""The engine on chains with many blocks, against a naive sweep and against one rank."""

import errno
import gc
import itertools
import random
import signal
import time
import weakref
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.parallel.chains import Solver, chain
from tests.parallel.on_five_ranks.ranks import WORLD, job_of, lead
from wavefront.checkpoint import saved_vectors
from wavefront.checkpoint.resuming import checkpointed
from wavefront.errors import CheckpointedError, InputError, TooLargeError
from wavefront.kernels.sweep.tasks import Affine, Sweep
from wavefront.matrix.field import Field
from wavefront.parallel import budget, shipping, workers
from wavefront.parallel.engine import Engine
from wavefront.parallel.mpi import channel, mirror
from wavefront.parallel.mpi.job import Job
from wavefront.parallel.worker import Worker
from wavefront.schedule import plan
from wavefront.schedule.graph import Reads
from wavefront.schedule.timetable import Timetable
from wavefront.settings import Distribution
from wavefront.util import pages
from wavefront.util.memory import Room

pytestmark = pytest.mark.mpi(min_size=5)

MESSAGES = Distribution(transport="messages")


class SlowPost:
    """A communicator that starts each send and receive after a random delay."""

    def __init__(self, comm):
        self.comm, self.held, self.random = comm, [], random.Random(comm.rank)
        self.rank = comm.rank

    def Issend(self, *arguments):
        return Held(self, lambda: self.comm.Issend(*arguments))

    def Irecv(self, *arguments):
        return Held(self, lambda: self.comm.Irecv(*arguments))

    def Iprobe(self, source):
        for held in [held for held in self.held if held.due < time.monotonic()]:
            held.request = held.start()
            self.held.remove(held)
        return self.comm.Iprobe(source)


class Held:
    def __init__(self, post, start):
        self.post, self.start, self.request = post, start, None
        self.due = time.monotonic() + 2e-3 * post.random.random() ** 4
        post.held.append(self)

    def Test(self):
        self.post.Iprobe(self.post.rank)
        return self.request is not None and self.request.Test()


class SlowSweep(Sweep):
    def run(self, blocks, figures):
        time.sleep(2e-3 * random.Random(int(blocks[0])).random() ** 4)
        super().run(blocks, figures)


@pytest.mark.parametrize("hosts", [[0] * 5, [0, 1, 2, 3, 4], [0, 1, 0, 1, 0]])
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("colouring", ["ordered", "greedy"])
def test_delayed_sweeps_equal_naive_gauss_seidel(colouring, backward, hosts, monkeypatch):
    model, post = chain(2, 40), job_of(5).channel
    monkeypatch.setattr(post, "blocks", SlowPost(post.blocks))
    monkeypatch.setattr(
        mirror, "_completed", lambda held: [k for k, h in enumerate(held) if h.Test()]
    )

    def action(job):
        with Engine(job, model.rates, Distribution(colouring)) as engine:
            x, iterates = engine.allocate(), []
            task = SlowSweep(model.system(), x, backward=backward)
            x.load(model.start)
            for count in (1, 1, 1, 3):
                engine.sweep(task, count)
                iterates.append(x.to_numpy())
            assert engine.schedule.ranks == 5
            order = range(40) if colouring == "ordered" else engine.schedule.sequence
            naive = model.naive_sweeps(order, backward, 6)
            assert_allclose(iterates, [*naive[:3], naive[5]], rtol=1e-12)

    lead(5, action, hosts)


@pytest.mark.parametrize("hosts", [[0] * 5, [0, 1, 0, 1, 0]])
def test_smoothing_equals_naive_gauss_seidel_in_the_twisted_order(hosts):
    model = chain(2, 40)

    def action(job):
        with Engine(job, model.rates) as engine:
            (x := engine.allocate()).load(model.start)
            engine.smooth(SlowSweep(model.system(), x), 2)
            twist = engine.schedule.twist
            assert 0 < twist < 40
            order = sorted(range(40), key=lambda block: (abs(block - twist), block))
            (there,) = model.naive_sweeps(order, True, 1, twist)
            (back,) = model.naive_sweeps(order, False, 1, twist, there)
            assert_allclose(x.to_numpy(), back, rtol=1e-12)

    lead(5, action, hosts)


class SlowProduct(Affine):
    def run(self, blocks, figures):
        time.sleep(5e-3 * (WORLD.rank == self.keep))
        if self.scale < 0 and WORLD.rank == 3:
            raise InputError("this step fails")
        super().run(blocks, figures)


@pytest.mark.parametrize("hosts", [[0] * 5, [0, 1, 2, 3, 4], [0, 1, 0, 1, 0]])
def test_products_in_one_command_wait_for_each_other_and_fail_together(hosts):
    model = chain(2, 40)

    def action(job):
        with Engine(job, model.rates) as engine:
            system, pair = model.system(), [engine.allocate(), engine.allocate()]
            steps = [SlowProduct(system, pair[k % 2], pair[1 - k % 2], 0.01, k) for k in range(5)]
            found = []
            for run in (engine.products, lambda steps: map(engine.product, steps)):
                pair[0].load(model.start)
                found.append(np.r_[*run(steps), pair[1].to_numpy()])
            assert_array_equal(*found)
            with pytest.raises(InputError, match="this step fails"):
                list(engine.products([SlowProduct(system, *pair, -1.0), *steps]))

    lead(5, action, hosts)


def exercise(model, distribution):
    """Return an action that uses every operation, and returns all the bits that it saw."""

    def action(job):
        system, weight = model.system(), Field.from_array(model.layout, model.start)
        with Engine(job, model.rates, distribution) as engine:
            x, y = engine.vector(weight), engine.vector(1.0)
            forward, backward = Sweep(system, x, 0.9, weights=(weight,)), Sweep(system, x, 1, True)
            seen = [engine.sweep(forward, 3), engine.sweep(forward, 2), engine.sweep(forward)]
            x.set([0, model.layout.states - 1], [3.0, 4.0])
            seen += [engine.sweep(forward), engine.sweep(backward, 2), engine.sweep(forward)]
            seen += [engine.product(Affine(system, x, y)), engine.sweep(forward)]
            x.combine((0.5, x), (1e-3, y))
            seen += [engine.sweep(forward), engine.sweep(Sweep(system, y))]
            seen += [x.dots([y, x]), x.extremes(), x.get([5, 1, 5]), x.to_numpy(), y.to_numpy()]
            return b"".join(np.asarray(item).tobytes() for item in seen)

    return action


@pytest.mark.parametrize("balance", ["locality", "cost", "cyclic"])
@pytest.mark.parametrize("colouring", ["ordered", "greedy"])
def test_bits_do_not_depend_on_ranks_balance_cache_or_transport(colouring, balance):
    model = chain(3, 60)
    expected = lead(1, exercise(model, Distribution(colouring)))
    ways = [("auto", None), ("messages", None), ("messages", 2e-3), ("messages", 0)]
    default = (colouring, balance) == ("ordered", "locality")
    cases = itertools.product((2, 3, 5), ways) if default else zip((3, 5, 2, 3), ways, strict=True)
    for ranks, (transport, cache_mb) in cases:
        distribution = Distribution(colouring, None, balance, transport, cache_mb)
        assert lead(ranks, exercise(model, distribution)) == expected, (ranks, distribution)


@pytest.mark.parametrize("blocks", [1, 3])
def test_more_ranks_than_blocks(blocks):
    action = exercise(chain(4, blocks), Distribution())
    assert lead(5, action) == lead(1, action)


@pytest.mark.parametrize("hosts", [[0] * 5, [0, 1, 2, 3, 4], [0, 0, 2, 2, 4]])
def test_large_items_are_shared_or_cut_down_and_sent_in_pieces(hosts, monkeypatch):
    action = exercise(chain(3, 60), Distribution())
    expected = lead(1, action)
    monkeypatch.setattr(workers, "LARGE_ITEM", 0)
    monkeypatch.setattr(workers, "_PIECE", 100)
    monkeypatch.setattr(workers, "_SPARE_BYTES", 0)
    monkeypatch.setattr(channel, "_PIECE", 1024)
    monkeypatch.setattr(pages, "HUGE_PAGE", 4096)
    monkeypatch.setattr(shipping, "_LITTLE_SHARED", 1)
    assert lead(5, action, hosts) == expected


def test_a_task_still_runs_after_another_engine_has_moved_its_operator(monkeypatch):
    monkeypatch.setattr(workers, "LARGE_ITEM", 0)
    monkeypatch.setattr(pages, "HUGE_PAGE", 4096)
    model = chain(3, 60)

    def action(job):
        system = model.system()
        old = weakref.ref(system.operator.arrays.term_scale)
        with Engine(Job.alone(), model.rates) as lone, Engine(job, model.rates) as spread:
            tasks = {engine: Sweep(system, engine.vector(1.0)) for engine in (lone, spread)}
            for engine in (lone, spread):
                engine.sweep(tasks[engine])
            assert old() is not None and old() is not system.operator.arrays.term_scale
            assert_array_equal(*(engine.sweep(task) for engine, task in tasks.items()))

    lead(2, action)


def holdings(worker):
    (x,) = worker.vectors.values()
    runnable = [
        np.flatnonzero(item.arrays.block_program >= 0).tolist()
        for item in worker.objects._items.values()
        if hasattr(item, "restricted")
    ]
    return x.values.nbytes, runnable, len(worker.objects._items)


def test_a_rank_holds_its_own_blocks_and_forgets_dead_fields(monkeypatch):
    monkeypatch.setattr(workers, "LARGE_ITEM", 0)
    model = chain(3, 60)

    def action(job):
        with Engine(job, model.rates, MESSAGES) as engine:
            x, system = engine.vector(1.0), model.system()
            for value in range(5):
                x.dot(Field.constant(model.layout, value))
            engine.sweep(Sweep(system, x))
            gc.collect()
            for rank, held in list(enumerate(engine.workers.command(Worker.apply, holdings)))[1:]:
                mine = np.flatnonzero(engine.schedule.owner == rank)
                assert held[0] <= 8 * model.layout.block_size[mine].sum() + 64 * len(mine)
                assert held[1:] == ([mine.tolist()], 4)  # the layout, the operator, two fields

    lead(3, action)


def field_values(worker):
    (field,) = (item for item in worker.objects._items.values() if isinstance(item, Field))
    return len(field.arrays.values), field.to_numpy()


def test_a_rank_holds_only_its_own_blocks_of_a_large_field(monkeypatch):
    monkeypatch.setattr(workers, "LARGE_ITEM", 0)
    model = chain(3, 60)

    def action(job):
        field = Field.from_array(model.layout, model.start)
        with Engine(job, model.rates, MESSAGES) as engine, engine.vector(field):
            engine.workers.local.objects._items[-1] = field
            owner = np.repeat(engine.schedule.owner, model.layout.block_size)
            held = engine.workers.command(Worker.apply, field_values)
            for rank, (stored, values) in list(enumerate(held))[1:]:
                assert stored <= np.count_nonzero(owner == rank)
                assert_array_equal(values, np.where(owner == rank, model.start, np.nan))

    lead(3, action)


def test_a_freed_vector_gives_its_memory_back(monkeypatch):
    monkeypatch.setattr(workers, "_SPARE_BYTES", 0)
    model = chain(3, 60)

    def action(job):
        with Engine(job, model.rates, MESSAGES) as engine:
            with engine.vector(1.0) as x:
                engine.sweep(Sweep(model.system(), x))
                storage = weakref.ref(engine.workers.local.vectors[x.number])
            return storage() is None

    assert lead(2, action)


@pytest.mark.parametrize("cache_mb", [None, 2e-3])
def test_plans_predict_the_bytes_sent(cache_mb):
    model = chain(3, 60)

    def action(job):
        with Engine(job, model.rates, Distribution(transport="messages", cache_mb=cache_mb)) as e:
            task, before = Sweep(model.system(), e.vector(1.0)), job.timings()
            e.sweep(task, 3)
            e.sweep(task, 2)
            reads = Reads(*task.operator.reads)
            plans = plan.make_plans(
                e.schedule, reads, "forward", np.zeros(3), np.arange(3), cache_mb
            )
            sent = [b.bytes_sent - a.bytes_sent for a, b in zip(before, job.timings(), strict=True)]
            return sent, [
                Timetable(each, 3, warm=False).bytes_sent + Timetable(each, 2, warm=True).bytes_sent
                for each in plans
            ]

    sent, predicted = lead(3, action)
    assert sent == predicted
    assert min(sent) > 0


@pytest.mark.parametrize("hosts", [[0, 1, 0, 1, 0], [0, 1, 1, 1, 1]])
def test_a_block_crosses_to_a_host_once_a_sweep(hosts):
    model = chain(3, 60)

    def action(job):
        with Engine(job, model.rates, Distribution(balance="cyclic")) as engine:
            task = Sweep(model.system(), engine.vector(1.0))
            engine.sweep(task)
            before = sum(timing.bytes_sent for timing in job.timings())
            engine.sweep(task, 2)
            home = np.array(hosts)[engine.schedule.owner]
            reads = zip(*task.operator.reads, strict=True)
            crossings = {(home[a], b) for a, b in reads if home[a] != home[b]}
            once = sum(8 * model.layout.block_size[block] for _, block in crossings)
            assert sum(timing.bytes_sent for timing in job.timings()) - before == 2 * once

    lead(5, action, hosts)


@pytest.mark.parametrize(("cache_mb", "fits"), [(None, True), (4e-3, True), (None, False)])
def test_bits_do_not_depend_on_what_the_mirrors_hold(cache_mb, fits, monkeypatch):
    model = chain(3, 60)
    expected = lead(1, exercise(model, Distribution()))
    if not fits:
        monkeypatch.setattr(workers.Workers, "_mirrors_fit", lambda *_: False)
    action = exercise(model, Distribution(balance="cyclic", cache_mb=cache_mb))
    assert lead(5, action, [0, 1, 0, 1, 0]) == expected


def test_writing_a_vector_sends_each_rank_only_its_own_values(monkeypatch):
    model, post, sent = chain(3, 60), job_of(5).channel, []
    send, states = post.send, model.layout.states

    def counted(targets, data, *tag):
        sent.append(len(data) * len(targets))
        send(targets, data, *tag)

    def action(job):
        with Engine(job, model.rates) as engine, engine.allocate() as x:
            sent.clear()
            x.load(model.start)
            assert sum(sent) < 8 * states + 2000
            order = np.random.default_rng(0).permutation(states)
            x.set(order[:99], -model.start[order[:99]])
            assert_array_equal(
                x.get(order), np.r_[[-1] * 99, [1] * (states - 99)] * model.start[order]
            )

    monkeypatch.setattr(post, "send", counted)
    lead(5, action)


@pytest.mark.parametrize("free", [0, 2**40])
def test_ranks_use_messages_only_if_shared_memory_is_short(free, monkeypatch):
    monkeypatch.setattr(budget.shutil, "disk_usage", lambda _: SimpleNamespace(free=free))

    def action(job):
        before = job.timings()[0].bytes_sent
        exercise(chain(3, 60), Distribution())(job)
        return job.timings()[0].bytes_sent - before

    assert (lead(2, action) > 0) == (free == 0)


def test_the_ranks_of_a_host_draw_on_the_same_memory(monkeypatch):
    model = chain(3, 60)
    room = Room(8 * model.layout.states * 100 * 3 // 4, "here")
    monkeypatch.setattr(budget, "rooms", lambda: [room])

    def action(job):
        with Engine(job, model.rates) as engine:
            engine.require(100)

    lead(2, action, hosts=[0, 1])
    with pytest.raises(TooLargeError, match=r"holding 100 vectors of .* needs .* is free here"):
        lead(2, action, hosts=[0, 0])


@dataclass(frozen=True, eq=False)
class FailingSweep(Sweep):
    def run(self, blocks, figures):
        if WORLD.rank == 2:
            raise InputError("no good")
        super().run(blocks, figures)


@pytest.mark.parametrize("transport", ["auto", "messages"])
def test_a_task_failing_on_one_rank_raises_on_all_and_the_job_goes_on(transport):
    model, distribution = chain(3, 60), Distribution(transport=transport)

    def action(job):
        with Engine(job, model.rates, distribution) as engine:
            engine.sweep(FailingSweep(model.system(), engine.vector(1.0)), 3)

    with pytest.raises(InputError, match="no good"):
        lead(3, action)
    assert lead(3, exercise(model, distribution)) == lead(1, exercise(model, distribution))


def test_a_result_that_cannot_be_sent_raises_on_all_ranks():
    with pytest.raises(Exception, match="pickle"):
        lead(3, lambda job: lambda: 0)


@pytest.mark.parametrize("rank", [0, 2])
def test_ctrl_c_on_any_rank_interrupts_all_but_not_the_next_action(rank):
    with pytest.raises(KeyboardInterrupt):
        lead(3, lambda job: Solver(job, signal.SIGINT, at=[3], rank=rank)())
    assert lead(3, lambda job: Solver(job)()) == lead(1, lambda job: Solver(job)())


def test_a_job_stopped_on_any_rank_resumes_on_any_number_with_the_same_bits(directory):
    def leg(ranks, **options):
        def action(job):
            solver = Solver(job, **options)
            return checkpointed(job, solver, directory, "job"), solver.swept

        return lead(ranks, action)

    with pytest.raises(CheckpointedError, match="SIGUSR1"):
        leg(3, signal=signal.SIGUSR1, at=[1], rank=2)
    with pytest.raises(CheckpointedError, match="SIGTERM"):
        leg(5, signal=signal.SIGTERM, at=[5], rank=4, distribution=MESSAGES)
    with pytest.raises(CheckpointedError):
        leg(1, signal=signal.SIGTERM, at=[9])
    assert leg(2) == (lead(1, lambda job: Solver(job)()), 2)


def test_a_disk_full_on_one_rank_loses_neither_the_job_nor_the_older_checkpoint(
    directory, monkeypatch
):
    def full(path, pieces):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(CheckpointedError):
        lead(2, lambda job: checkpointed(job, Solver(job, signal.SIGTERM, [4]), directory, "j"))
    if WORLD.rank == 1:
        monkeypatch.setattr(saved_vectors, "write_file", full)

    result = lead(2, lambda job: checkpointed(job, Solver(job), directory, "j", every=0))

    assert result == lead(1, lambda job: Solver(job)())
    assert_array_equal(
        lead(1, lambda _: [p.name for p in directory.glob("[!.]*")]), ["checkpoint-000001"]
    )
