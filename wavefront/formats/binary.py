"""NumPy's .npy and SciPy's .npz files. Sizes are checked first, and nothing is unpickled."""

from __future__ import annotations

import io
import math
import re
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from wavefront.errors import InputError, Place, WavefrontError
from wavefront.explicit.generator import Triplets, check_real, check_square, triplets_of
from wavefront.explicit.limits import check_size
from wavefront.explicit.listing import Legend
from wavefront.util.memory import require_memory
from wavefront.util.messages import shown

INIT_ARRAY = "wavefront_1_initial"  # the number is the version

_MAGIC = b"\x93NUMPY"
_HEADER_BYTES = 10_000
_DESCRIPTION = re.compile(r"""['"]descr['"] *: *['"]([<>|=]?[A-Za-z][0-9]{0,3})['"]""")
_ORDER = re.compile(r"""['"]fortran_order['"] *: *(True|False)""")
_SHAPE = re.compile(r"""['"]shape['"] *: *\(([0-9L, ]{0,200})\)""")
_WHOLE_NUMBERS = {"shape", "indices", "indptr", "row", "col", "coords", "offsets"}
_DAMAGED = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
    OverflowError,
)


def read_binary(data: bytes, source: str) -> tuple[Triplets, Legend]:
    """Read a chain from the bytes of a .npy or .npz file."""
    labels = {}
    if data.startswith(b"PK"):
        arrays = _members(data, source)
        initial = arrays.pop(INIT_ARRAY, None)
        entries = triplets_of(_matrix(arrays, Place(source)), source)
        if initial is not None:
            if initial.shape or initial.dtype.kind != "i" or not 0 <= initial < entries.states:
                raise InputError(f"{INIT_ARRAY} is not a state's number", Place(source))
            labels["init"] = initial.reshape(1).astype(np.int64)
    else:
        entries = triplets_of(read_array(io.BytesIO(data), source), source)
    return entries, Legend(range(entries.states), labels=labels)


def read_array(file: IO[bytes], source: str) -> NDArray[Any]:
    """Read a .npy file. NumPy's reader would allocate whatever the header claims."""
    place, start = Place(source), file.read(8)
    if len(start) < 8 or start[:6] != _MAGIC or start[6] not in (1, 2, 3):
        raise InputError("not a file of numpy.save or scipy.sparse.save_npz", place)
    length = int.from_bytes(file.read(2 if start[6] == 1 else 4), "little")
    header = file.read(min(length, _HEADER_BYTES)).decode("latin-1")
    if len(header) == _HEADER_BYTES < length:
        cause = f"the array's header passes the limit of {_HEADER_BYTES:,} bytes, or is damaged"
        raise InputError(cause, place)
    description, order, size = (each.search(header) for each in (_DESCRIPTION, _ORDER, _SHAPE))
    if len(header) < length or not order or not size:
        raise InputError("the array's header is damaged or truncated", place)
    if description and "O" in description[1]:
        cause = "the array holds pickled objects, which are never read; save plain numbers"
        raise InputError(f"{cause}, or a sparse matrix with scipy.sparse.save_npz", place)
    if not description or not re.fullmatch(
        r".?(b1|[iu][1248]|f[248]|f16|[SU][1-9])", description[1]
    ):
        raise InputError("the entries must be real numbers, not complex ones or records", place)
    dtype, shape = np.dtype(description[1]), [int(n) for n in re.findall("[0-9]+", size[1])]
    count = math.prod(shape)
    if len(shape) > 3 or max(shape, default=0) >= 2**63 or (count == 0 and sum(shape) > 2**20):
        raise InputError(f"an array of shape {tuple(shape)} is not a matrix", place)
    require_memory(2 * count * dtype.itemsize, f"{source}: an array of {count:,} entries")
    body = file.read(count * dtype.itemsize + 1)
    if len(body) < count * dtype.itemsize:
        counts = f"promises {count} entries, but {len(body) // dtype.itemsize} were found"
        raise InputError(f"the file is truncated: the header {counts}", place)
    if len(body) > count * dtype.itemsize:
        raise InputError(f"more follows the {count} entries that the header promises", place)
    return np.frombuffer(body, dtype).reshape(shape, order="F" if order[1] == "True" else "C")


def _members(data: bytes, source: str) -> dict[str, NDArray[Any]]:
    arrays = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(2 * size, f"{source}: the unpacked archive")
            for member in archive.infolist():
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("NumPy does not write this kind of compression")
                with archive.open(member) as file:
                    name = member.filename.removesuffix(".npy")
                    arrays[name] = read_array(file, f"{source} (array {shown(name)})")
    except WavefrontError:
        raise
    except _DAMAGED as error:
        raise InputError(f"the archive is damaged or truncated: {error}", Place(source)) from None
    return arrays


def _matrix(arrays: dict[str, NDArray[Any]], place: Place) -> Any:
    from scipy import sparse

    if len(arrays) == 1:
        return next(iter(arrays.values()))
    if not {"format", "shape", "data"} <= arrays.keys():
        cause = "expected one array, or a matrix from scipy.sparse.save_npz, but the archive holds"
        raise InputError(f"{cause} {shown(', '.join(arrays))}", place)
    try:
        kind, data = str(arrays["format"].astype(str)), arrays["data"]
        for name in arrays.keys() & _WHOLE_NUMBERS:
            if arrays[name].dtype.kind not in "iu":
                raise ValueError(f"{name} must hold whole numbers")
        shape = tuple(arrays["shape"].tolist())
        check_square(shape, place)
        check_size(shape[0], data.size, place)
        check_real(data.dtype, place)
        data = data.astype(float)
        if kind in ("csr", "csc", "bsr"):
            parts = data, arrays["indices"], arrays["indptr"]
            if (np.diff(parts[2].astype(np.int64)) < 0).any() or parts[2][-1] != len(data):
                raise ValueError("indptr must rise to the number of entries")
            matrix = getattr(sparse, f"{kind}_array")(parts, shape)
            matrix.check_format(full_check=True)
            return matrix
        if kind == "coo":
            ends = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return sparse.coo_array((data, tuple(ends)), shape)
        if kind == "dia":
            if np.abs(arrays["offsets"].astype(float)).max(initial=0) > shape[0]:
                raise ValueError("a diagonal lies outside the matrix")
            return sparse.dia_array((data, arrays["offsets"]), shape)
        raise ValueError(f"the format {shown(kind)} is unknown")
    except WavefrontError:
        raise
    except KeyError as error:
        raise InputError(f"the sparse matrix lacks its array {error}", place) from None
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        raise InputError(f"the sparse matrix is damaged: {error}", place) from None
