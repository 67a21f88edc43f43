"""A job that is large enough to be spread over ranks, and its outcome on one."""

from dataclasses import dataclass

import pytest

from tests.support.command import finish, start


@dataclass
class Job:
    words: tuple
    export: object
    expected: tuple = ()

    def start(self, *more, **options):
        self.export.unlink(missing_ok=True)
        return start(*self.words, "--json", "--export", self.export, *more, **options)

    def bits(self, done):
        assert done.status == 0, done.err
        return done.report["results"], self.export.read_bytes()

    def check(self, *more, **options):
        """Run the job, and require the bits of the run on one rank."""
        done = finish(self.start(*more, **options))
        same = self.bits(done) == self.expected  # pytest would take minutes to show a difference
        assert same
        return done


def _job(folder, *words):
    job = Job(("-m", "wavefront", "solve", *words), folder / "vector.npy")
    job.expected = job.bits(finish(job.start()))
    return job


@pytest.fixture(scope="session")
def kanban(tmp_path_factory):
    return _job(tmp_path_factory.mktemp("kanban"), "kanban", "-c", "K=4")


@pytest.fixture(scope="session")
def fms(tmp_path_factory):
    return _job(tmp_path_factory.mktemp("fms"), "fms", "-c", "K=6", "--tol", 1e-2)
