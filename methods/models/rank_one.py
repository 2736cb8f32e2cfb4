"""Least squares for responses h[c, l] = amplitude[c] * kernel[l], for many voxels that share X'X."""

import numpy as np

from ..arrays import Array


class RankOne:
    """The two conditional least-squares steps. Each is one matrix product and a small solve per voxel.

    `xty` is (conditions, lags, voxels), amplitudes are (conditions, voxels) and kernels (lags, voxels).
    """

    def __init__(self, gram: Array, shape: tuple[int, int]) -> None:
        n_conditions, n_lags = shape
        g = gram.reshape(n_conditions, n_lags, n_conditions, n_lags).transpose(0, 2, 1, 3)
        (c, d), (k, m) = np.tril_indices(n_conditions), np.tril_indices(n_lags)
        both = (g + g.transpose(0, 1, 3, 2))[c, d][:, k, m]
        self.from_kernel = np.ascontiguousarray(both * np.where(k == m, 0.5, 1))
        self.from_amplitudes = np.ascontiguousarray(both.T * np.where(c == d, 0.5, 1))

    def amplitude_system(self, xty: Array, kernel: Array) -> tuple[Array, Array]:
        """The packed normal equations of the amplitudes, given the kernel."""
        from .kernels import packed_outer

        return self.from_kernel @ packed_outer(kernel), np.einsum("clv,lv->cv", xty, kernel)

    def kernel_system(self, xty: Array, amplitudes: Array) -> tuple[Array, Array]:
        """The packed normal equations of the kernel, given the amplitudes."""
        from .kernels import packed_outer

        return self.from_amplitudes @ packed_outer(amplitudes), np.einsum("clv,cv->lv", xty, amplitudes)

    def amplitudes(self, xty: Array, kernel: Array) -> tuple[Array, Array]:
        """The best amplitudes for this kernel, and the sum of squares that they explain."""
        from .kernels import solve_packed

        system, right = self.amplitude_system(xty, kernel)
        amplitudes = solve_packed(system, right)
        return amplitudes, np.einsum("cv,cv->v", amplitudes, right)

    def kernel(self, xty: Array, amplitudes: Array) -> Array:
        """The best kernel for these amplitudes, scaled to unit length."""
        from .kernels import solve_packed

        kernel = solve_packed(*self.kernel_system(xty, amplitudes))
        return kernel / np.maximum(np.linalg.norm(kernel, axis=0), 1e-300)

    def alternate(self, xty: Array, kernel: Array, tolerance: Array, limit: int) -> tuple[Array, Array, Array]:
        """Alternate until a step explains less than `tolerance` more; each voxel stops on its own.

        Returns the kernel, the amplitudes and the explained sum of squares.
        """
        kernel = kernel.copy()
        amplitudes, explained = self.amplitudes(xty, kernel)
        active = np.arange(kernel.shape[1])
        for _ in range(limit):
            new = self.kernel(xty, amplitudes.take(active, axis=1))
            amplitudes[:, active], gained = self.amplitudes(xty, new)
            moving = gained - explained[active] > tolerance[active]
            kernel[:, active], explained[active] = new, gained
            if not moving.all():
                active, xty = active[moving], xty.compress(moving, axis=2)
            if not active.size:
                break
        return kernel, amplitudes, explained
