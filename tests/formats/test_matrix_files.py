"""Matrix Market, NumPy and SciPy files, as SciPy and NumPy write them."""

import gzip
import io
import pickle

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

from wavefront.errors import InputError, TooLargeError
from wavefront.explicit.rearranged import to_scipy

RATES = np.array([[0, 1, 0, 2], [3, 0, 4, 0], [0, 0, 0, 5], [6, 7, 0, 0]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize("scale", [1, 0.125])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_matrix_market_reads_what_scipy_writes(read, form, scale, symmetry):
    rates = scale * (RATES + RATES.T * (symmetry == "symmetric"))
    for matrix in (rates, generator(rates)):
        content = saved(scipy_io.mmwrite, form(matrix), symmetry=symmetry)
        space = read("q.MTX.gz", gzip.compress(content))
        assert (to_scipy(space).toarray() == generator(rates)).all()
        assert space.values(np.array([space.initial])) == 1


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
def test_npz_reads_what_scipy_writes(read, form):
    content = saved(sparse.save_npz, sparse.csr_array(generator(RATES)).asformat(form))
    assert (to_scipy(read("q.npz", content)).toarray() == generator(RATES)).all()


@pytest.mark.parametrize("matrix", [RATES, RATES.astype(">f4"), np.asfortranarray(RATES)])
def test_dense_arrays_are_read_in_any_layout(read, matrix):
    for name, save in (("q.npy", np.save), ("q.npz", np.savez_compressed)):
        assert (to_scipy(read(name, saved(save, matrix))).toarray() == generator(RATES)).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "2 2 3\n1 2 1\n2 1 1\n", "promises 3 entries, but 2"),
        (BANNER + "2 2 3\n1 2 1\n2 1", "promises 3 entries, but 1"),
        (BANNER + "2 2 1\n1 2 1\n2 1 1\n", "promises 1 entries, but 2"),
        (BANNER + "2 2 2\n1 2 1\n% note\n\n0 1 1\n", ":6: there is no row 0"),
        (BANNER + "2 2 1\n1 2 1,5\n", ":3: '1,5' is not a number"),
        (BANNER + "2 3 1\n1 2 1\n", "2 x 3"),
        (BANNER.replace("real", "pattern") + "2 2 1\n1 2\n", "'pattern'"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "one triangle"),
        ("2 2 1\n1 2 1\n", "banner"),
    ],
)
def test_a_bad_matrix_market_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read("q.mtx", content)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("q.mtx", BANNER + f"{10**12} {10**12} 1\n1 2 1\n"),
        ("q.mtx", BANNER + f"2 2 {10**15}\n1 2 1\n"),
        ("q.mtx", BANNER.replace("coordinate", "array") + f"{10**7} {10**7}\n1\n"),
        ("q.tra", f"{10**11} 1\n0 1 1\n"),
        ("q.drn", f"@type: CTMC\n@nr_states\n{10**11}\n@model\nstate 0 !1\n"),
        (
            "q.npy",
            saved(np.save, RATES).replace(b"(4, 4), }" + 14 * b" ", b"(40000000, 40000000), }"),
        ),
        ("q.npz", saved(sparse.save_npz, sparse.coo_array((10**12, 10**12)))),
    ],
    ids=lambda value: value[:5],
)
def test_an_absurd_header_is_refused(read, name, content):
    with pytest.raises(TooLargeError):
        read(name, content)


def test_nothing_is_unpickled(read, monkeypatch):
    objects = np.array([[None]], object)
    files = {"a.npy": saved(np.save, objects), "b.npz": saved(np.savez, objects)}
    monkeypatch.delattr(pickle, "load")
    for name, content in files.items():
        with pytest.raises(InputError, match="pickled"):
            read(name, content)


def test_damaged_arrays_are_refused(read):
    with pytest.raises(InputError, match="promises 16 entries, but 14"):
        read("q.npy", saved(np.save, RATES)[:-16])
    with pytest.raises(InputError, match="truncated"):
        read("q.npz", saved(np.savez, RATES)[:-30])
    parts = {"format": "csr", "shape": (2, 2), "data": [1.0], "indices": [9], "indptr": [0, 1, 1]}
    with pytest.raises(InputError, match="damaged"):
        read("q.npz", saved(np.savez, **parts))
