"""Sod's full and reduced models in NumPy and SciPy, written as their users would write them."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy import ndarray

GAMMA = 1.4
MIRROR = np.array([[1.0], [-1.0], [1.0]])


def rhs(y: ndarray) -> ndarray:
    density, momentum, energy = np.concatenate([MIRROR * y[:, :1], y, MIRROR * y[:, -1:]], axis=1)
    velocity = momentum / density
    pressure = (GAMMA - 1) * (energy - 0.5 * momentum * velocity)
    enthalpy = (energy + pressure) / density
    flux = np.array([momentum, momentum * velocity + pressure, momentum * enthalpy])

    root = np.sqrt(density)
    share = root[1:] / (root[:-1] + root[1:])
    du, dp = velocity[1:] - velocity[:-1], pressure[1:] - pressure[:-1]
    u = velocity[:-1] + share * du
    h = enthalpy[:-1] + share * (enthalpy[1:] - enthalpy[:-1])
    kinetic = 0.5 * u * u
    c2 = (GAMMA - 1) * (h - kinetic)
    c = np.sqrt(c2)
    slow, fast, uc, acoustic = u - c, u + c, u * c, root[:-1] * root[1:] * c * du
    a1 = np.abs(slow) * (dp - acoustic) / (2 * c2)
    a2 = np.abs(u) * (density[1:] - density[:-1] - dp / c2)
    a3 = np.abs(fast) * (dp + acoustic) / (2 * c2)
    dissipation = np.array(
        [a1 + a2 + a3, a1 * slow + a2 * u + a3 * fast, a1 * (h - uc) + a2 * kinetic + a3 * (h + uc)]
    )
    faces = flux[:, :-1] + flux[:, 1:] - dissipation
    return (faces[:, :-1] - faces[:, 1:]) * (0.5 * y.shape[1])


def ssprk3(rate: Callable, y: ndarray, dt: float, steps: int, every: int) -> ndarray:
    saved = [y]
    for step in range(1, steps + 1):
        y1 = y + dt * rate(y)
        y2 = 0.75 * y + 0.25 * (y1 + dt * rate(y1))
        y = y / 3 + 2 / 3 * (y2 + dt * rate(y2))
        if step % every == 0:
            saved.append(y)
    return np.array(saved)


class Reduced:
    """The reduced models, for a basis with one block of modes (as rows) for each variable."""

    def __init__(self, blocks: list[ndarray]) -> None:
        self.blocks = blocks

    def decode(self, a: ndarray) -> ndarray:
        return np.array([x @ v for x, v in zip(a.reshape(3, -1), self.blocks, strict=True)])

    def encode(self, y: ndarray) -> ndarray:
        return np.concatenate([v @ x for x, v in zip(y, self.blocks, strict=True)])

    def galerkin(self, a: ndarray) -> ndarray:
        return self.encode(rhs(self.decode(a)))

    def apg(self, a: ndarray, tau: float, epsilon: float = 1e-5) -> ndarray:
        u = self.decode(a)
        rate = rhs(u)
        coarse = self.encode(rate)
        shifted = rhs(u + epsilon * (rate - self.decode(coarse)))
        return coarse + tau / epsilon * self.encode(shifted - rate)

    def lspg(self, a: ndarray, dt: float, steps: int, every: int, rtol: float) -> ndarray:
        """Implicit Euler by dense Gauss–Newton, with jaxrom's first guess and stopping rule."""
        modes = np.ascontiguousarray(scipy.linalg.block_diag(*self.blocks).T)
        jacobian = SparseJacobian(self.blocks[0].shape[1])
        identity = scipy.sparse.eye_array(len(modes), format="csr")
        saved, before, earlier = [a], a, a
        for step in range(1, steps + 1):
            old, start, a = self.decode(a), a, 3 * a - 3 * before + earlier
            for _ in range(20):
                u = self.decode(a)
                rate = rhs(u)
                test_basis = (identity - dt * jacobian(u, rate)) @ modes
                gradient = (u - old - dt * rate).ravel() @ test_basis
                change = np.linalg.solve(test_basis.T @ test_basis, -gradient)
                a = a + change
                if np.linalg.norm(change) <= rtol * np.linalg.norm(a - start):
                    break
            before, earlier = start, before
            if step % every == 0:
                saved.append(a)
        return np.array(saved)


class SparseJacobian:
    """Forward differences in nine colours, since each cell sees only its two neighbours."""

    def __init__(self, cells: int) -> None:
        band = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(cells, cells))
        self.pattern = scipy.sparse.csr_array(scipy.sparse.kron(np.ones((3, 3)), band))
        self.pattern.eliminate_zeros()
        colours = 3 * np.arange(3)[:, None] + np.arange(cells) % 3
        self.seeds = [1e-8 * (colours == colour) for colour in range(9)]
        rows, columns = self.pattern.tocoo().coords
        self.entries = colours.ravel()[columns], rows

    def __call__(self, u: ndarray, rate: ndarray) -> scipy.sparse.csr_array:
        slopes = np.array([(rhs(u + seed) - rate).ravel() for seed in self.seeds]) / 1e-8
        self.pattern.data = slopes[self.entries]
        return self.pattern
