"""Excel, Parquet, NumPy and MATLAB files. Nothing is ever unpickled.

A frame's `attrs` say whether the file has `named` its columns, and which column holds its `labels`.
"""

import io
import math
import struct
import warnings
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from ecot_framework.errors import InputError, listed, unknown
from ecot_framework.files import limits
from ecot_framework.files.grid import Grid, find_start
from ecot_framework.files.options import ReadOptions
from ecot_framework.numerics.arrays import Array
from ecot_framework.numerics.deferred import pa, pc, pd

# The type of a compressed variable in a MATLAB file.
_COMPRESSED = 15


def _cell_text(value: object) -> str:
    """A typed number is written so that no country's rule can read it as thousands."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    text = "" if value is None else str(value)
    has_three_decimals = isinstance(value, float) and text[-4:-3] == "." and "e" not in text
    return f"{text}0" if has_three_decimals else text


def _sheet_rows(name: str, sheet: Any) -> tuple[list[list[str]], list[int]]:
    rows, lines, width = [], [], 0
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(values))
        limits.check_shape(name, line, max(width, 1), limits.MOST_SHEET_CELLS)
        if any(row := [_cell_text(value) for value in values]) and "".join(row).strip():
            rows.append(row)
            lines.append(line)
    return rows, lines


def read_excel(name: str, content: bytes, options: ReadOptions) -> Grid:
    """The one sheet that holds data, or the one named."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        if options.sheet is not None and options.sheet not in book.sheetnames:
            raise unknown(f"sheet of {name}:", options.sheet, book.sheetnames)
        sheets = [book[options.sheet]] if options.sheet else [s for s in book.worksheets if s.sheet_state == "visible"]
        filled = {sheet.title: found for sheet in sheets if (found := _sheet_rows(name, sheet))[0]}
    if len(filled) != 1:
        cause = f"has data on the sheets {listed(map(repr, filled))}. Pick one with --sheet" if filled else "is empty"
        raise InputError(f"{name} {cause}.")
    ((rows, lines),) = filled.values()
    used = [k for k in range(max(map(len, rows))) if any(k < len(row) and row[k].strip() for row in rows)]
    rows = [[row[k] if k < len(row) else "" for k in used] for row in rows]
    skipped, names, notes = find_start(name, rows[:60], lines, options.header)
    columns = [pa.chunked_array([[row[k] for row in rows[skipped:]]], pa.string()) for k in range(len(used))]
    return Grid(names, columns, lambda row: lines[skipped + row], notes=notes, is_text=False)


def read_parquet(name: str, content: bytes) -> Any:
    """A DataFrame. Text is read as dictionaries, so that its full size is known before it is spelled out."""
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(pa.BufferReader(content))
    limits.check_shape(name, metadata.num_rows, metadata.num_columns)
    stored = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    limits.check_bytes(name, max(stored, metadata.num_rows * metadata.num_columns), len(content))
    schema = metadata.schema.to_arrow_schema()
    for field in schema:
        if pa.types.is_nested(field.type):
            raise InputError(f"{name}, column {field.name!r}: it holds lists or records. Give each value a column.")
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=schema.names).read()
    chunks = [chunk for column in table.columns if pa.types.is_dictionary(column.type) for chunk in column.chunks]
    spelled = sum(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0 for chunk in chunks)
    limits.check_bytes(name, spelled, len(content))
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return frame.drop(columns=[column for column in frame.columns if column.startswith("__index_level_")])


def _array(name: str, stream: IO[bytes]) -> Array:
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
    return array.reshape(shape[0], math.prod(shape[1:])) if len(shape) > 2 else array  # Images become rows of pixels.


def _frame(array: Array) -> Any:
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    frame.attrs["named"] = bool(array.dtype.names)
    return frame if array.dtype.names else frame.set_axis([f"column{k + 1}" for k in range(frame.shape[1])], axis=1)


def read_npy(name: str, content: bytes) -> Any:
    """A DataFrame from one array."""
    return _frame(_array(name, io.BytesIO(content)))


def read_npz(name: str, archive: zipfile.ZipFile) -> Any:
    """A DataFrame from one array; or from ADBench's `X` and `y`, which becomes the column `outlier`."""
    members = {member.removesuffix(".npy"): member for member in archive.namelist()}
    if "X" not in members and len(members) != 1:
        raise InputError(f"{name} holds the arrays {listed(members)}. Save the rows as X, and any labels as y.")
    frame = _frame(_array(name, archive.open(members.get("X") or next(iter(members.values())))))
    if "X" in members and "y" in members:
        frame["outlier"] = _array(name, archive.open(members["y"])).ravel()
        frame.attrs["labels"] = "outlier"
    return frame


def _check_matlab_size(name: str, content: bytes) -> None:
    """Unpack each variable and keep nothing, since its header may understate its size."""
    start, size, tag = 128, 0, "<II" if content[126:128] == b"IM" else ">II"
    while start + 8 <= len(content):
        kind, length = struct.unpack_from(tag, content, start)
        unpacker, rest = zlib.decompressobj(), content[start + 8 : start + 8 + length] if kind == _COMPRESSED else b""
        while rest and not unpacker.eof:
            size += len(unpacker.decompress(rest, 2**24))
            limits.check_bytes(name, size, len(content))
            rest = unpacker.unconsumed_tail
        start += 8 + length


def read_matlab(name: str, content: bytes) -> Any:
    """A DataFrame from one matrix; or from ODDS's `X` and `y`, which becomes the column `outlier`."""
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError(
            f"{name} is in MATLAB's version 7.3, which is HDF5. Save it again in MATLAB with save(file, '-v7'), or in "
            "Python with f = h5py.File(file); numpy.savez('data.npz', X=f['X'][:].T, y=f['y'][:].ravel())."
        )
    _check_matlab_size(name, content)
    variables = {own: (shape, kind) for own, shape, kind in whosmat(io.BytesIO(content))}
    if "X" not in variables and len(variables) != 1:
        raise InputError(f"{name} holds the variables {listed(variables)}. Save the rows as X, and any labels as y.")
    wanted = [own for own in ("X", "y") if own in variables] if "X" in variables else list(variables)
    for own in wanted:
        shape, kind = variables[own]
        if len(shape) != 2 or not kind.startswith(("double", "single", "int", "uint", "logical", "sparse")):
            raise InputError(f"{name}: {own} is a {kind} array of shape {shape}. Save a matrix of numbers.")
        limits.check_shape(name, *(shape if own == wanted[0] else (math.prod(shape), 1)))
    loaded = loadmat(io.BytesIO(content), variable_names=wanted)
    rows, *labels = (own.toarray() if hasattr(own, "toarray") else own for own in map(loaded.get, wanted))
    frame = _frame(rows)
    if labels:
        if labels[0].size != len(rows):
            raise InputError(f"{name} has {labels[0].size:,} labels y for {len(rows):,} rows of X.")
        frame["outlier"], frame.attrs["labels"] = labels[0].ravel(), "outlier"
    return frame
