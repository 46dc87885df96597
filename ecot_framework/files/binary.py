"""The binary files of Arrow, NumPy, SciPy, pandas and MATLAB. Nothing is ever unpickled.

Each reader returns a DataFrame, with the `attrs` that `sheets.sheet_from_frame` describes.
"""

import inspect
import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable
from typing import IO, Any

import numpy as np

from ecot_framework.errors import InputError, listed
from ecot_framework.files import limits
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pc, pd

# The type of a compressed variable in a MATLAB file.
_COMPRESSED = 15


def _spelled_out_size(column: Any) -> int:
    """The bytes of all cells of an Arrow column of text that is stored as a dictionary. It is 0 for any other."""
    if not pa.types.is_dictionary(column.type):
        return 0
    value_type = str(column.type.value_type)
    if "string" not in value_type and "binary" not in value_type:
        return 0
    cell_sizes = (pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks)
    return sum(pc.sum(sizes).as_py() or 0 for sizes in cell_sizes)


def _from_arrow(name: str, table: Any, packed: int) -> Any:
    """A DataFrame from an Arrow table, whose file had `packed` bytes. Its text is measured first."""
    limits.check_shape(name, table.num_rows, table.num_columns)
    limits.check_bytes(name, sum(map(_spelled_out_size, table.columns)), packed)
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return frame.drop(columns=[column for column in frame.columns if column.startswith("__index_level_")])


def read_parquet(name: str, content: bytes) -> Any:
    """A DataFrame from a Parquet file. Its size is checked before it is read."""
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(pa.BufferReader(content))
    limits.check_shape(name, metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    cells = sum(group.column(k).num_values for group in groups for k in range(metadata.num_columns))
    limits.check_shape(name, cells, 1)  # The elements of lists count too.
    limits.check_bytes(name, max(cells, sum(group.total_byte_size for group in groups)), len(content))
    flat = [field.name for field in metadata.schema.to_arrow_schema() if not pa.types.is_nested(field.type)]
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=flat).read()
    return _from_arrow(name, table, len(content))


def _from_batches(name: str, parts: Iterable[Any], schema: Any, packed: int) -> Any:
    """A DataFrame from Arrow's batches, whose size is checked as they come."""
    batches, size = [], 0
    for batch in parts:
        batches.append(batch)
        size += batch.nbytes
        limits.check_bytes(name, size, packed)
    return _from_arrow(name, pa.Table.from_batches(batches, schema), packed)


def read_feather(name: str, content: bytes) -> Any:
    """A DataFrame from Arrow's own format, as a file (Feather) or a stream."""
    if not content.startswith(b"ARROW1"):
        stream = pa.ipc.open_stream(content)
        return _from_batches(name, stream, stream.schema, len(content))
    file = pa.ipc.open_file(content)
    return _from_batches(name, map(file.get_batch, range(file.num_record_batches)), file.schema, len(content))


def read_orc(name: str, content: bytes) -> Any:
    """A DataFrame from an ORC file."""
    from pyarrow import orc

    file = orc.ORCFile(pa.BufferReader(content))
    limits.check_shape(name, file.nrows, len(file.schema))
    return _from_batches(name, map(file.read_stripe, range(file.nstripes)), file.schema, len(content))


def read_stata(name: str, content: bytes) -> Any:
    """A DataFrame from a Stata file, which is not compressed."""
    frame = pd.read_stata(io.BytesIO(content))
    limits.check_shape(name, *frame.shape)
    if list(frame.columns[:1]) == ["index"]:  # pandas saves the index under this name.
        frame.attrs["index"] = "index"
    return frame


def _sparse_array_option(function: Callable[..., Any]) -> dict[str, bool]:
    """The option with which SciPy's readers give sparse arrays, in those versions that have it."""
    return {"spmatrix": False} if "spmatrix" in inspect.signature(function).parameters else {}


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def read_matrix_market(name: str, content: bytes) -> Any:
    """A DataFrame from what SciPy's `mmwrite` saves."""
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(io.BytesIO(content))
    limits.check_shape(name, rows, columns)
    limits.check_shape(name, entries, 1)
    return _as_frame(_dense(mmread(io.BytesIO(content), **_sparse_array_option(mmread))))


def _read_sparse(name: str, archive: zipfile.ZipFile) -> Any:
    """What SciPy's `save_npz` saves."""
    from scipy import sparse

    for member in set(archive.namelist()) - {"format.npy", "_is_array.npy"}:
        _read_array(name, archive.open(member))  # This checks each one's size before SciPy reads it.
    limits.check_shape(name, *_read_array(name, archive.open("shape.npy")).tolist())
    archive.fp.seek(0)  # type: ignore[union-attr]
    matrix = sparse.load_npz(archive.fp)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # Compiled code trusts the indices.
    return _as_frame(matrix.toarray())


def _read_array(name: str, stream: IO[bytes]) -> Array:
    """An array in NumPy's format. Its header is checked before its values are read."""
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled Python objects, which are never loaded. Save an array of numbers.")
    if not shape:
        raise InputError(f"{name} holds an array of shape {shape}. Reshape it to (rows, features).")
    limits.check_shape(name, shape[0], math.prod(shape[1:]))
    limits.check_bytes(name, math.prod(shape) * dtype.itemsize, limits.MOST_BYTES)
    stream.seek(0)
    array = np.lib.format.read_array(stream, allow_pickle=False)
    if len(shape) > 2:
        return array.reshape(shape[0], math.prod(shape[1:]))  # Images become rows of pixels.
    return array


def _as_frame(array: Array) -> Any:
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    frame.attrs["named"] = bool(array.dtype.names)
    return frame if array.dtype.names else frame.set_axis([f"column{k + 1}" for k in range(frame.shape[1])], axis=1)


def read_npy(name: str, content: bytes) -> Any:
    """A DataFrame from one array."""
    return _as_frame(_read_array(name, io.BytesIO(content)))


def read_npz(name: str, archive: zipfile.ZipFile) -> Any:
    """A DataFrame from one array; or from ADBench's `X` and `y`, which becomes the column `outlier`."""
    members = {member.removesuffix(".npy"): member for member in archive.namelist()}
    if {"format", "shape", "data"} <= set(members):
        return _read_sparse(name, archive)
    if "X" not in members and len(members) != 1:
        raise InputError(f"{name} holds the arrays {listed(members)}. Save the rows as X, and any labels as y.")
    member = members["X"] if "X" in members else next(iter(members.values()))
    frame = _as_frame(_read_array(name, archive.open(member)))
    if "X" in members and "y" in members:
        frame["outlier"] = _read_array(name, archive.open(members["y"])).ravel()
        frame.attrs["labels"] = "outlier"
    return frame


def _check_matlab_size(name: str, content: bytes) -> None:
    """Unpack each variable and keep nothing, since its header may understate its size."""
    # The file's header has 128 bytes, and ends with its byte order. Each variable starts with its type and its length.
    tag_format = "<II" if content[126:128] == b"IM" else ">II"
    position = 128
    size = 0
    while position + 8 <= len(content):
        kind, length = struct.unpack_from(tag_format, content, position)
        position += 8
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            rest = content[position : position + length]
            while rest and not unpacker.eof:
                size += len(unpacker.decompress(rest, 2**24))
                limits.check_bytes(name, size, len(content))
                rest = unpacker.unconsumed_tail
        position += length


def read_matlab(name: str, content: bytes) -> Any:
    """A DataFrame from one matrix; or from ODDS's `X` and `y`, which becomes the column `outlier`."""
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError(
            f"{name} is in MATLAB's version 7.3, which is HDF5. Save it again in MATLAB with save(file, '-v7'), or in "
            "Python with f = h5py.File(file); numpy.savez('data.npz', X=f['X'][:].T, y=f['y'][:].ravel())."
        )
    _check_matlab_size(name, content)
    variables = {variable: (shape, kind) for variable, shape, kind in whosmat(io.BytesIO(content))}
    if "X" not in variables and len(variables) != 1:
        raise InputError(f"{name} holds the variables {listed(variables)}. Save the rows as X, and any labels as y.")
    wanted = [variable for variable in ("X", "y") if variable in variables] if "X" in variables else list(variables)
    for variable in wanted:
        shape, kind = variables[variable]
        if len(shape) != 2 or not kind.startswith(("double", "single", "int", "uint", "logical", "sparse")):
            raise InputError(f"{name}: {variable} is a {kind} array of shape {shape}. Save a matrix of numbers.")
        if variable == wanted[0]:
            limits.check_shape(name, *shape)
        else:
            limits.check_shape(name, math.prod(shape), 1)  # The labels may be stored as one long row.
    loaded = loadmat(io.BytesIO(content), variable_names=wanted, **_sparse_array_option(loadmat))
    rows, *labels = (_dense(loaded[variable]) for variable in wanted)
    frame = _as_frame(rows)
    if labels:
        if labels[0].size != len(rows):
            raise InputError(f"{name} has {labels[0].size:,} labels y for {len(rows):,} rows of X.")
        frame["outlier"] = labels[0].ravel()
        frame.attrs["labels"] = "outlier"
    return frame
