"""Compiled per-voxel linear algebra, laid out with the voxels adjacent so that it vectorises across them.

Import this inside the function that needs it: loading numba takes most of a second.
"""

import numba
import numpy as np

from ..arrays import Array

LANES = 64


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def solve_packed(packed: Array, right: Array) -> Array:
    """Solve a symmetric system per voxel by Cholesky. A direction without information gets zero.

    `packed` (n (n + 1) / 2, voxels) holds the lower triangles row by row; `right` is (n, voxels).
    """
    n, n_voxels = right.shape
    solution = np.empty((n, n_voxels))
    lower, x = np.ones((len(packed), LANES)), np.zeros((n, LANES))
    reciprocal, total = np.empty((n, LANES)), np.empty(LANES)
    for start in range(0, n_voxels, LANES):
        width = min(LANES, n_voxels - start)
        for i in range(len(packed)):
            for v in range(width):
                lower[i, v] = packed[i, start + v]
        for i in range(n):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other = j * (j + 1) // 2
                for v in range(LANES):
                    total[v] = lower[row + j, v]
                for k in range(j):
                    for v in range(LANES):
                        total[v] -= lower[row + k, v] * lower[other + k, v]
                if j < i:
                    for v in range(LANES):
                        lower[row + j, v] = total[v] * reciprocal[j, v]
                else:
                    for v in range(LANES):
                        informative = total[v] > 1e-10 * lower[row + i, v] and total[v] > 1e-250
                        reciprocal[i, v] = 1 / np.sqrt(total[v]) if informative else 0.0
            for v in range(width):
                total[v] = right[i, start + v]
            for k in range(i):
                for v in range(LANES):
                    total[v] -= lower[row + k, v] * x[k, v]
            for v in range(LANES):
                x[i, v] = total[v] * reciprocal[i, v]
        for i in range(n - 1, -1, -1):
            for v in range(LANES):
                total[v] = x[i, v] * reciprocal[i, v]
            for k in range(i):
                for v in range(LANES):
                    x[k, v] -= lower[i * (i + 1) // 2 + k, v] * total[v]
            for v in range(width):
                solution[i, start + v] = total[v]
    return solution


@numba.njit(cache=True, nogil=True, fastmath=True)
def packed_outer(vectors: Array) -> Array:
    """The lower triangle of each voxel's outer product: (n, voxels) to (n (n + 1) / 2, voxels)."""
    n, n_voxels = vectors.shape
    products = np.empty((n * (n + 1) // 2, n_voxels), vectors.dtype)
    for i in range(n):
        for j in range(i + 1):
            for v in range(n_voxels):
                products[i * (i + 1) // 2 + j, v] = vectors[i, v] * vectors[j, v]
    return products


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def leading_right_vector(matrices: Array) -> Array:
    """The first right singular vector of each voxel's matrix: (rows, n, voxels) to (n, voxels).

    The smaller Gram matrix is squared twelve times, which is 4,096 steps of power iteration.
    """
    rows, n, n_voxels = matrices.shape
    m, inner = min(rows, n), max(rows, n)
    vectors = np.zeros((n, n_voxels))
    h = np.zeros((m, inner, LANES))
    power, square = np.empty((m, m, LANES)), np.empty((m, m, LANES))
    total, scale = np.empty(LANES), np.empty(LANES)
    for start in range(0, n_voxels, LANES):
        width = min(LANES, n_voxels - start)
        for i in range(m):
            for k in range(inner):
                source = matrices[i, k] if rows <= n else matrices[k, i]
                for v in range(width):
                    h[i, k, v] = source[start + v]
        for step in range(13):
            factor = h if step == 0 else power
            scale[:] = 1e-300
            for i in range(m):
                for j in range(i + 1):
                    total[:] = 0
                    for k in range(factor.shape[1]):
                        for v in range(LANES):
                            total[v] += factor[i, k, v] * factor[j, k, v]
                    for v in range(LANES):
                        square[i, j, v] = total[v]
                for v in range(LANES):
                    scale[v] += square[i, i, v]
            for v in range(LANES):
                scale[v] = 1 / scale[v]
            for i in range(m):
                for j in range(i + 1):
                    for v in range(LANES):
                        total[v] = square[i, j, v] * scale[v] if abs(square[i, j, v] * scale[v]) > 1e-100 else 0.0
                    for v in range(LANES):
                        power[i, j, v] = total[v]
                    for v in range(LANES):
                        power[j, i, v] = total[v]
            if step and scale[:width].max() < 1 + 1e-7:
                break
        for v in range(width):
            best, norm = 0, 1e-300
            for i in range(m):
                best = i if power[i, i, v] > power[best, best, v] else best
            for k in range(n):
                value = 0.0 if rows <= n else power[k, best, v]
                for i in range(m if rows <= n else 0):
                    value += power[i, best, v] * h[i, k, v]
                vectors[k, start + v] = value
                norm += value * value
            for k in range(n):
                vectors[k, start + v] /= np.sqrt(norm)
    return vectors
