"""Products with 2-bit calls by table look-up: the method of four Russians.

A byte holds four calls, so it stands for one of 256 sums of four rows of the other matrix. With
those sums in a table, a product takes one vector addition for each byte, and decodes nothing.
Plain loops over so short a row do not vectorise, so the additions are written as LLVM vectors,
which LLVM fits to whatever processor it finds.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils
from numba.cpython.unsafe import numbers

from confoundreg._util.typing import Block, Bytes, Floats, Ints
from confoundreg.linalg.arrays import aligned, chunks
from confoundreg.linalg.compile import inner, kernel

_VECTOR = 32  # bytes
_MOST_VECTORS = 6  # in a row of a table, so that `_GROUP` tables fit in a core's own cache
_GROUP = 16  # bytes whose rows are added up in registers
_FETCHED = 16  # groups of a marker that are read at once, since each jump to it misses the cache
_LONG = ir.IntType(64)
# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Any = extending.intrinsic
trailing_zeros: Any = numbers.trailing_zeros


def _sum_rows(builder: Any, number: Any, places: list[tuple[Any, Any]], n_vectors: Any) -> None:
    """Emit code that sets the first (array, row) of `places` to the sum of the others."""
    end = builder.append_basic_block()
    switch = builder.switch(n_vectors, end)
    size = 4 if isinstance(number, ir.FloatType) else 8
    for count in range(1, _MOST_VECTORS + 1):
        case = builder.append_basic_block()
        switch.add_case(count, case)
        builder.position_at_end(case)
        lanes = count * _VECTOR // size
        starts = [builder.gep(array.data, [builder.mul(i, _LONG(lanes))]) for array, i in places]
        rows = [builder.bitcast(one, ir.VectorType(number, lanes).as_pointer()) for one in starts]
        total = reduce(builder.fadd, (builder.load(row, align=size) for row in rows[1:]))
        builder.store(total, rows[0], align=size)
        builder.branch(end)
    builder.position_at_end(end)


def _unpacked(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Give an intrinsic's arguments as arrays and 64-bit integers."""
    return [
        context.make_array(kind)(context, builder, value)
        if isinstance(kind, numba.types.Array)
        else context.cast(builder, value, kind, numba.int64)
        for kind, value in zip(signature.args, args, strict=True)
    ]


@intrinsic
def _add(_: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any, n_vectors: Any) -> Any:
    """Set ``out[i] = a[j] + b[k]``, for rows of `n_vectors` vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out, i, a, j, b, k, n_vectors = _unpacked(context, builder, signature, args)
        number = context.get_value_type(signature.args[0].dtype)
        _sum_rows(builder, number, [(out, i), (a, j), (b, k)], n_vectors)

    return numba.void(out, i, a, j, b, k, n_vectors), emit


@intrinsic
def _look_up(
    _: Any, out: Any, i: Any, tables: Any, codes: Any, at: Any, step: Any, n_vectors: Any
) -> Any:
    """Add to ``out[i]`` the row ``codes[at + b * step]`` of each table b of a `_GROUP`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out, i, tables, codes, at, step, n_vectors = _unpacked(context, builder, signature, args)
        places = [(out, i), (out, i)]
        for b in range(_GROUP):
            place = builder.add(at, builder.mul(step, _LONG(b)))
            code = builder.zext(builder.load(builder.gep(codes.data, [place])), _LONG)
            places.append((tables, builder.add(code, _LONG(256 * b))))
        _sum_rows(builder, context.get_value_type(signature.args[0].dtype), places, n_vectors)

    return numba.void(out, i, tables, codes, at, step, n_vectors), emit


@intrinsic
def _fetch(_: Any, out: Any, to: Any, source: Any, at: Any) -> Any:
    """Copy a `_GROUP` of bytes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        out, to, source, at = _unpacked(context, builder, signature, args)
        ends = builder.gep(out.data, [to]), builder.gep(source.data, [at])
        cgutils.raw_memcpy(builder, *ends, _LONG(_GROUP), 1)

    return numba.void(out, to, source, at), emit


@inner
def _tabulate(terms: Block, tables: Block, n_vectors: int) -> None:
    """Fill a `_GROUP` of tables. Row ``4 * i + code`` of `terms` is what call i adds."""
    for b in range(_GROUP):
        top = 256 * b
        for byte in range(16):
            _add(
                tables,
                top + byte,
                terms,
                16 * b + byte % 4,
                terms,
                16 * b + 4 + byte // 4,
                n_vectors,
            )
        for i in range(2, 4):
            done = 4**i
            for code in range(3, -1, -1):
                for low in range(top, top + done):
                    _add(
                        tables,
                        low + code * done,
                        tables,
                        low,
                        terms,
                        16 * b + 4 * i + code,
                        n_vectors,
                    )


@kernel
def _over_people(
    packed: Bytes, markers: Ints, values: Block, v: Block, tables: Block, out: Block, missing: Block
) -> None:
    """Add ``values[call] * v[person]`` to `out`, and `v` at missing calls to any `missing`."""
    width = packed.shape[1]
    lanes = v.shape[1]
    n_vectors = lanes * v.itemsize // _VECTOR
    terms = np.empty((16 * _GROUP, lanes), v.dtype)
    count = len(markers)
    codes = np.empty((_FETCHED, count, _GROUP), np.uint8)
    words = codes.view(np.uint64)
    for start in range(0, width, _FETCHED * _GROUP):
        n_whole, rest = divmod(min(width - start, _FETCHED * _GROUP), _GROUP)
        for j in range(count):
            at = markers[j] * width + start
            for group in range(n_whole):
                _fetch(codes, (group * count + j) * _GROUP, packed, at + group * _GROUP)
            for b in range(_GROUP if rest else 0):
                codes[n_whole, j, b] = packed[markers[j], width - rest + b] if b < rest else 0
        for group in range(n_whole + (rest > 0)):
            first = 4 * (start + group * _GROUP)
            for i in range(4 * _GROUP):
                for code in range(4):
                    for lane in range(np.uintp(lanes)):
                        terms[4 * i + code, lane] = values[code, lane] * v[first + i, lane]
            _tabulate(terms, tables, n_vectors)
            for j in range(count):
                _look_up(out, j, tables, codes, (group * count + j) * _GROUP, 1, n_vectors)
            for j in range(len(missing)):
                for w in range(_GROUP // 8):
                    # A missing call is 01. Every processor that numba runs on is little-endian.
                    word = words[group, j, w]
                    marks = word & ~(word >> np.uint64(1)) & np.uint64(0x5555555555555555)
                    while marks:
                        person = first + 32 * w + np.intp(trailing_zeros(marks)) // 2
                        _add(missing, j, missing, j, v, person, n_vectors)
                        marks &= marks - np.uint64(1)


@kernel
def _over_markers(
    packed: Bytes, markers: Ints, values: Block, coef: Block, tables: Block, out: Block
) -> None:
    """Add ``values[marker, call] * coef[marker]`` to `out`, whose row is (person % 4, byte)."""
    width = packed.shape[1]
    lanes = coef.shape[1]
    n_vectors = lanes * coef.itemsize // _VECTOR
    terms = np.empty((16 * _GROUP, lanes), coef.dtype)
    codes = np.empty((_GROUP, 4, width), np.uint8)
    for first in range(0, len(markers), 4 * _GROUP):
        # Turn four markers by four people around, so that a byte is one person's four calls.
        for b in range(_GROUP):
            own = markers[first + 4 * b : first + 4 * b + 4]
            m0, m1, m2, m3 = packed[own[0]], packed[own[1]], packed[own[2]], packed[own[3]]
            c0, c1, c2, c3 = codes[b, 0], codes[b, 1], codes[b, 2], codes[b, 3]
            for i in range(np.uintp(width)):
                even01 = (m0[i] & 0x33) | (m1[i] & 0x33) << 2
                even23 = (m2[i] & 0x33) | (m3[i] & 0x33) << 2
                c0[i] = (even01 & 0x0F) | (even23 & 0x0F) << 4
                c2[i] = (even01 & 0xF0) >> 4 | (even23 & 0xF0)
            for i in range(np.uintp(width)):
                odd01 = (m0[i] & 0xCC) >> 2 | (m1[i] & 0xCC)
                odd23 = (m2[i] & 0xCC) >> 2 | (m3[i] & 0xCC)
                c1[i] = (odd01 & 0x0F) | (odd23 & 0x0F) << 4
                c3[i] = (odd01 & 0xF0) >> 4 | (odd23 & 0xF0)
        for i in range(4 * _GROUP):
            for code in range(4):
                for lane in range(np.uintp(lanes)):
                    terms[4 * i + code, lane] = values[first + i, code] * coef[first + i, lane]
        _tabulate(terms, tables, n_vectors)
        for row in range(4 * width):
            _look_up(out, row, tables, codes, row, 4 * width, n_vectors)


def _in_panels(rows: Block, length: int, multiply: Callable[[Block, slice], Block]) -> Block:
    """Multiply a few of the `rows` at a time, as zero-padded columns of some `length`."""
    lanes = _VECTOR // rows.itemsize
    found = []
    for own in chunks(len(rows), 1, _MOST_VECTORS * lanes):
        count = len(rows[own])
        panel = aligned((length, -(-count // lanes) * lanes), rows.dtype)
        panel[: rows.shape[1], :count] = rows[own].T
        found.append(multiply(panel, own)[:, :count])
    return np.hstack(found).T


def _tables(panel: Block) -> Block:
    return aligned((256 * _GROUP, panel.shape[1]), panel.dtype)


def sum_over_people(
    packed: Bytes, markers: Ints, vectors: Block, values: Floats, at_missing: Floats | None = None
) -> Block:
    """Return ``vectors @ X`` in the vectors' precision, where X reads a call as ``values[code]``.

    `values` has a column for each vector, or one for all. A marker's missing calls read as its
    entry of `at_missing` more.
    """
    values = np.broadcast_to(values.reshape(4, -1), (4, len(vectors)))

    def multiply(panel: Block, own: slice) -> Block:
        lanes = panel.shape[1]
        own_values = np.zeros((4, lanes), panel.dtype)
        own_values[:, : len(vectors[own])] = values[:, own]
        out = aligned((len(markers), lanes), panel.dtype)
        missing = aligned((0 if at_missing is None else len(markers), lanes), panel.dtype)
        _over_people(packed, markers, own_values, panel, _tables(panel), out, missing)
        if at_missing is not None:
            out += missing * at_missing[:, None].astype(panel.dtype)
        return out

    return _in_panels(vectors, 4 * (packed.shape[1] + _GROUP), multiply)


def sum_over_markers(packed: Bytes, markers: Ints, coef: Block, values: Floats) -> Block:
    """Return ``coef @ X'``, where X reads a call as ``values[marker, code]``.

    Each row has four entries for each byte of a marker, and so up to three beyond the people.
    """
    spare = -len(markers) % (4 * _GROUP)
    markers = np.pad(markers, (0, spare), "edge")
    own_values = np.pad(values, ((0, spare), (0, 0))).astype(coef.dtype, order="C")

    def multiply(panel: Block, _: slice) -> Block:
        out = aligned((4, packed.shape[1], panel.shape[1]), panel.dtype)
        _over_markers(packed, markers, own_values, panel, _tables(panel), out)
        return out.transpose(1, 0, 2).reshape(-1, panel.shape[1])

    return _in_panels(coef, len(markers), multiply)


@kernel
def decode(packed: Bytes, markers: Ints, values: Floats, people: Ints, out: Block) -> None:
    """Fill a row of `out` for each marker with ``values[marker, code]``, for some people."""
    for j in range(len(markers)):
        line = packed[markers[j]]
        own = values[j]
        row = out[j]
        for i in range(len(people)):
            person = np.uintp(people[i])
            row[i] = own[np.uintp(line[person >> np.uintp(2)] >> (2 * (person & np.uintp(3))) & 3)]
