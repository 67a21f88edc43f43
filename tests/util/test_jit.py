"""The cache of compiled code."""

import pytest

from tests.support.command import python
from wavefront.util import code_cache, jit
from wavefront.util.compiler import dispatchers


def square(x):
    return x * x


@pytest.fixture
def folders(tmp_path, monkeypatch):
    chosen = [tmp_path / "first", tmp_path / "second"]
    monkeypatch.setattr(code_cache, "folders", lambda: chosen)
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
    monkeypatch.setattr(code_cache, "source_digest", lambda module: "changed")
    assert compiled_afresh()


def test_the_public_cache_too_passes_over_a_bad_folder_and_notices_changed_sources(
    folders, monkeypatch
):
    monkeypatch.setattr(jit, "_private", False)
    folders[0].write_text("a file in its place")
    assert [compiled_afresh(), compiled_afresh()] == [True, False]
    assert list(folders[1].rglob("*.nbi"))
    monkeypatch.setattr(code_cache, "source_digest", lambda module: "changed")
    assert compiled_afresh()


def test_the_trial_tells_whether_the_private_classes_still_work(folders, monkeypatch):
    assert jit._passes_trial()
    monkeypatch.delattr(dispatchers.CompileResult, "_rebuild")
    assert not jit._passes_trial()


def test_kernels_compile_without_a_private_class(tmp_path):
    (tmp_path / "script.py").write_text(
        "import numba.core.codegen; del numba.core.codegen.JITCodeLibrary\n"
        "from wavefront.util import jit\n"
        "inverse = jit.inlined(lambda x: 1 / x)\n"
        "print(jit._private, jit.kernel(lambda x: inverse(x))(0.0))"
    )
    done = python(tmp_path / "script.py", env={"WAVEFRONT_CACHE_DIR": str(tmp_path)})
    assert done.out == "False inf\n", done.err


@pytest.fixture
def digest(tmp_path, monkeypatch):
    """Write files of the package `top`, and digest `top.inner.user` as a new process would."""
    monkeypatch.setattr(code_cache, "_ROOT", tmp_path)
    caches = code_cache.source_digest, code_cache._read_module, code_cache._file_of

    def written(files):
        for name, text in files.items():
            (path := tmp_path / "top" / f"{name}.py").parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        for cache in caches:
            cache.cache_clear()
        return code_cache.source_digest("top.inner.user")

    written({"__init__": "", "inner/__init__": "", "sizes": "N = 1", "unused": "N = 1"})
    yield written
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize(
    "head",
    [
        "from top.sizes import N",
        "from top import sizes",
        "from top import (\n    sizes as s,  # (a remark)\n)",
        "import top.sizes",
        "import os, top.sizes as s",
        "from ..sizes import N",
        "from .. import sizes",
        "from .between import M",
        "try:\n    import nothing\nexcept ImportError:\n    from top.sizes import N",
        "import os\ndef early():\n    pass\nfrom top.sizes import N",
        'from top.sizes import N\nTEXT = """\nclass act\n"""',
    ],
)
def test_a_change_in_whatever_is_imported_changes_the_digest(digest, head):
    user = f'"""A kernel."""\n{head}\n\ndef f():\n    return 1\n'
    between = "from . import user\nfrom top.sizes import N\nM = 2 * N"
    first = digest({"inner/user": user, "inner/between": between})

    assert digest({"unused": "N = 2"}) == first
    assert (second := digest({"sizes": "N = 2"})) != first
    assert digest({"inner/user": user.replace("return 1", "return 2")}) not in (first, second)


def test_an_import_at_the_end_of_the_file_counts_too(digest):
    user = '"""A kernel."""\nimport os\ndef f():\n    return N\nfrom top.sizes import N\n'
    assert digest({"inner/user": user}) != digest({"sizes": "N = 2"})
