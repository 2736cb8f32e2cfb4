"""Compiled loops over the samples of a cubic B-spline. `Spline` is the way to use them.

Coefficients are float32, C-ordered (z, y, x), with two more before the first voxel of each axis. `frame` holds the
number of voxels along x, y and z, then the coefficients per voxel. A position beyond the field of view is held at its
edge, so no index can leave the array.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float32, njit
from numba.extending import intrinsic

from ..arrays import Array

Frame = tuple[float, ...]

_compiled = njit(cache=True, nogil=True, error_model="numpy")
# The weights of four neighbouring coefficients, as cubics in the fraction: a row per power, highest first.
_CUBICS = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6


@intrinsic
def _tricubic(_typing: Any, coefficients: Any, corner: Any, fractions: Any) -> Any:
    """The weighted sum of the 4 x 4 x 4 coefficients from the flat index `corner`, four along x at a time.

    Numba does not vectorise this by itself, and it is where motion correction spends its time.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        four, lanes = ir.VectorType(ir.FloatType(), 4), ir.VectorType(ir.IntType(32), 4)
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        _, rows, columns = (builder.extract_value(array.shape, axis) for axis in range(3))
        start, per_plane = builder.gep(array.data, [arguments[1]]), builder.mul(rows, columns)

        def add_product(total: Any, a: Any, b: Any) -> Any:
            product = builder.fmul(a, b, flags=["contract"])
            return product if total is None else builder.fadd(total, product, flags=["contract"])

        def shuffled(vector: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, lanes(order))

        def weights(axis: int) -> Any:
            fraction = builder.insert_element(four(None), builder.extract_value(arguments[2], axis), ir.IntType(32)(0))
            result = four(_CUBICS[0].tolist())
            for terms in _CUBICS[1:]:
                result = add_product(four(terms.tolist()), result, shuffled(fraction, [0] * 4))
            return result

        def line(dy: int, dz: int) -> Any:
            in_plane = builder.gep(start, [builder.mul(per_plane, rows.type(dz))])
            address = builder.gep(in_plane, [builder.mul(columns, rows.type(dy))])
            return builder.load(builder.bitcast(address, four.as_pointer()), align=4)

        wx, wy, wz, total = weights(0), weights(1), weights(2), None
        for dz in range(4):
            plane = None
            for dy in range(4):
                plane = add_product(plane, shuffled(wy, [dy] * 4), line(dy, dz))
            total = add_product(total, shuffled(wz, [dz] * 4), plane)
        total = builder.fmul(total, wx)
        total = builder.fadd(total, shuffled(total, [2, 3, 0, 1]))
        return builder.extract_element(builder.fadd(total, shuffled(total, [1, 0, 3, 2])), ir.IntType(32)(0))

    return float32(coefficients, corner, fractions), build


@_compiled
def sample(coefficients: Array, frame: Frame, positions: Array, out: Array) -> None:
    """Values at (3, n) float32 positions. NaN counts as the low edge."""
    corners, fractions = np.zeros(len(out), np.int32), np.empty((3, len(out)), np.float32)
    low, one, stride = np.float32(-0.5), np.float32(1), 1
    for axis in range(3):
        high, density, step = np.float32(frame[axis] - 0.5), np.float32(frame[3 + axis]), np.int32(stride)
        along, fraction = positions[axis], fractions[axis]
        for n in range(len(out)):
            held = along[n] if along[n] > low else low
            held = (held if held < high else high) * density + one
            whole = np.floor(held)
            fraction[n] = held - whole
            corners[n] += np.int32(whole) * step
        stride *= coefficients.shape[2 - axis]
    for n in range(len(out)):
        out[n] = _tricubic(coefficients, corners[n], (fractions[0, n], fractions[1, n], fractions[2, n]))  # type: ignore[call-arg]


@_compiled
def resample(coefficients: Array, frame: Frame, matrix: Array, width: int, out: Array) -> None:
    """Values on a grid whose voxels `matrix` takes to positions. `out` is (planes, rows x `width`)."""
    positions, columns = np.empty((3, out.shape[1]), np.float32), np.empty(width, np.float32)
    for i in range(width):
        columns[i] = i
    for k in range(len(out)):
        for axis in range(3):
            slope = np.float32(matrix[axis, 0])
            for j in range(out.shape[1] // width):
                start = np.float32(matrix[axis, 1] * j + matrix[axis, 2] * k + matrix[axis, 3])
                row = positions[axis, j * width :]
                for i in range(width):
                    row[i] = start + slope * columns[i]
        sample(coefficients, frame, positions, out[k])
