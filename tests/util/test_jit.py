"""The cache of compiled code."""

import pytest

from wavefront.util import jit


def square(x):
    return x * x


@pytest.fixture
def folders(tmp_path, monkeypatch):
    chosen = [tmp_path / "first", tmp_path / "second"]
    monkeypatch.setattr(jit, "_folders", lambda: chosen)
    return chosen


def compiled_afresh():
    """Run a new kernel of the same function, and tell whether it missed the cache."""
    kernel = jit.kernel(square)
    assert kernel(7) == 49
    return bool(kernel.stats.cache_misses)


def test_code_is_compiled_once_and_again_if_its_file_is_damaged(folders):
    assert [compiled_afresh(), compiled_afresh()] == [True, False]
    (entry,) = folders[0].iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [compiled_afresh(), compiled_afresh()] == [True, False]


def test_a_folder_that_cannot_be_written_is_passed_over(folders):
    folders[0].write_text("a file in its place")
    assert [compiled_afresh(), compiled_afresh()] == [True, False]
    assert len(list(folders[1].iterdir())) == 1


def test_changed_sources_are_compiled_again(folders, monkeypatch):
    compiled_afresh()
    monkeypatch.setattr(jit, "_source_digest", lambda module: "changed")
    assert compiled_afresh()
