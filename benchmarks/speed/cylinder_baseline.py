"""The cylinder's right-hand side in vectorised NumPy, written as its users would write it.

Fields have the axes (variable, radial node, angular node, ring, sector). Every sum over nodes is
a matrix product, so it runs in BLAS, and no quantity is computed twice.
"""

import numpy as np
from numpy import ndarray

from jaxrom.problems.wake.element import lagrange, weak_derivative
from jaxrom.problems.wake.mesh import PolarMesh

GAMMA, PRANDTL = 1.4, 0.72
DENSITY, SPEED, DIAMETER = 1.4, 0.2, 2.0
FREE_STREAM = np.array([DENSITY, DENSITY * SPEED, 0, 1 / (GAMMA - 1) + DENSITY * SPEED**2 / 2])
RADIAL, ANGULAR = 0, 1


class NavierStokes:
    def __init__(self, mesh: PolarMesh) -> None:
        matrix = weak_derivative(mesh.degree)
        self.inside, self.lift = matrix[:, :-2].copy(), matrix[:, -2:].copy()
        self.ends = lagrange(mesh.degree, [-1.0, 1.0])
        self.inverse_jacobian = np.broadcast_to(1 / mesh.jacobian(), mesh.shape).copy()
        self.metrics, self.slopes, self.lengths, self.normals = [], [], [], []
        for at_nodes, on_faces in (mesh.radial_metric(), mesh.angular_metric()):
            self.metrics.append(np.broadcast_to(at_nodes, (2, *mesh.shape)).copy())
            self.slopes.append(at_nodes * self.inverse_jacobian)
            self.lengths.append(np.hypot(*on_faces))
            self.normals.append(on_faces / self.lengths[-1])

    def __call__(self, y: ndarray, reynolds: float) -> ndarray:
        viscosity = DENSITY * SPEED * DIAMETER / reynolds
        primitive, pressure = primitives(y)
        u, v, _ = primitive

        face_fluxes, derivatives = [], []
        for axis in (RADIAL, ANGULAR):
            left, right = self.face_states(y, axis)
            (w_left, p_left), (w_right, p_right) = primitives(left), primitives(right)
            flux = roe(left, w_left, p_left, right, w_right, p_right, *self.normals[axis])
            flux *= self.lengths[axis]
            face_fluxes.append(flux)
            derivatives.append(self.derivative(primitive, 0.5 * (w_left + w_right), axis))
        (ux, vx, tx), (uy, vy, ty) = (
            radial * derivatives[RADIAL] + angular * derivatives[ANGULAR]
            for radial, angular in zip(*self.slopes, strict=True)
        )
        bulk = (2 / 3 * viscosity) * (ux + vy)
        xx, yy, xy = 2 * viscosity * ux - bulk, 2 * viscosity * vy - bulk, viscosity * (uy + vx)
        conductivity = viscosity * GAMMA / ((GAMMA - 1) * PRANDTL)
        energy_x, energy_y = (
            u * xx + v * xy + conductivity * tx,
            u * xy + v * yy + conductivity * ty,
        )

        rates = []
        for axis, (mx, my) in enumerate(self.metrics):
            viscous = np.empty_like(primitive)
            np.add(xx * mx, xy * my, out=viscous[0])
            np.add(xy * mx, yy * my, out=viscous[1])
            np.add(energy_x * mx, energy_y * my, out=viscous[2])
            speed = u * mx + v * my
            flux = y * speed
            flux[1] += pressure * mx
            flux[2] += pressure * my
            flux[3] += pressure * speed
            flux[1:] -= viscous
            face_fluxes[axis][1:] -= self.viscous_face_flux(viscous, axis)
            rates.append(self.derivative(flux, face_fluxes[axis], axis))
        rate = np.add(*rates, out=rates[0])
        rate *= -self.inverse_jacobian
        return rate

    def traces(self, fields: ndarray, axis: int) -> list[ndarray]:
        both = along_nodes(self.ends, fields, axis)
        return [both[:, :1], both[:, 1:]] if axis == RADIAL else [both[:, :, :1], both[:, :, 1:]]

    def face_states(self, y: ndarray, axis: int) -> tuple[ndarray, ndarray]:
        lower, upper = self.traces(y, axis)
        if axis == ANGULAR:
            first, last = upper[..., -1:], lower[..., :1]
        else:
            first = lower[..., :1, :] * np.reshape([1, -1, -1, 1], (4, 1, 1, 1, 1))
            last = np.broadcast_to(FREE_STREAM.reshape(4, 1, 1, 1, 1), first.shape)
        return np.concatenate([first, upper], axis - 2), np.concatenate([lower, last], axis - 2)

    def viscous_face_flux(self, flux: ndarray, axis: int) -> ndarray:
        lower, upper = self.traces(flux, axis)
        if axis == ANGULAR:
            first, last = upper[..., -1:], lower[..., :1]
        else:
            first = lower[..., :1, :] * np.reshape([1, 1, -1], (3, 1, 1, 1, 1))
            last = upper[..., -1:, :]
        mean = np.concatenate([first, upper], axis - 2)
        mean += np.concatenate([lower, last], axis - 2)
        mean *= 0.5
        return mean

    def derivative(self, fields: ndarray, faces: ndarray, axis: int) -> ndarray:
        if axis == RADIAL:
            ends = np.concatenate([faces[..., :-1, :], faces[..., 1:, :]], axis=1)
        else:
            ends = np.concatenate([faces[..., :-1], faces[..., 1:]], axis=2)
        result = along_nodes(self.inside, fields, axis)
        result += along_nodes(self.lift, ends, axis)
        return result


def along_nodes(matrix: ndarray, fields: ndarray, axis: int) -> ndarray:
    before, after = fields.shape[: axis + 1], fields.shape[axis + 2 :]
    return (matrix @ fields.reshape(*before, matrix.shape[1], -1)).reshape(*before, -1, *after)


def primitives(y: ndarray) -> tuple[ndarray, ndarray]:
    """(u, v, p/ρ), and p."""
    w = y[1:] / y[0]
    w[2] -= 0.5 * (w[0] * w[0] + w[1] * w[1])
    w[2] *= GAMMA - 1
    return w, y[0] * w[2]


def roe(
    left: ndarray,
    w_left: ndarray,
    p_left: ndarray,
    right: ndarray,
    w_right: ndarray,
    p_right: ndarray,
    nx: ndarray,
    ny: ndarray,
) -> ndarray:
    un_left, un_right = w_left[0] * nx + w_left[1] * ny, w_right[0] * nx + w_right[1] * ny
    h_left, h_right = (left[3] + p_left) / left[0], (right[3] + p_right) / right[0]
    density = np.sqrt(left[0] * right[0])
    share = density / (density + left[0])
    u = w_left[0] + share * (w_right[0] - w_left[0])
    v = w_left[1] + share * (w_right[1] - w_left[1])
    h = h_left + share * (h_right - h_left)
    un = u * nx + v * ny
    c2 = (GAMMA - 1) * (h - 0.5 * (u * u + v * v))
    c = np.sqrt(c2)
    slow, fast, middle = np.abs(un - c), np.abs(un + c), np.abs(un)
    even, odd = 0.5 * (fast + slow) - middle, 0.5 * (fast - slow) / c
    dp, dm = p_right - p_left, density * (un_right - un_left)
    along_state, along_normal = even * dp / c2 + odd * dm, odd * dp + even * dm

    flux = left * (un_left + middle)
    flux += right * (un_right - middle)
    push = p_left + p_right - along_normal
    flux[0] -= along_state
    flux[1] += push * nx - along_state * u
    flux[2] += push * ny - along_state * v
    flux[3] += p_left * un_left + p_right * un_right - along_state * h - along_normal * un
    flux *= 0.5
    return flux
