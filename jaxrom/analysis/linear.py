"""The exact error theory of Galerkin and APG for a linear system."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import ArrayLike, Float, Inexact, PyTree
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxrom.analysis.bounds import History, gronwall
from jaxrom.analysis.exponential import evolve
from jaxrom.analysis.norms import OperatorNorm, mass_matrix
from jaxrom.basis import Basis
from jaxrom.basis.weights import read_operator
from jaxrom.integrate.grid import read_times

Rates = Inexact[np.ndarray, "times k"]

# The bound's integral takes steps of ‖A‖h ≤ 1/8, but not many more of them than this.
_MOST_STEPS = 4000


class Memory(NamedTuple):
    """The closure term V⁺AΠ′u(t) = ∫₀ᵗ k(ζ) V⁺u(t − ζ) dζ, split at the lag τ.

    Attributes:
        near: The integral over lags up to τ.
        far: The rest, with the effect of any fine scales in the initial state.
        modelled: τ k(0) V⁺u(t), which APG puts in the place of both.
    """

    near: Rates
    far: Rates
    modelled: Rates

    @property
    def galerkin_bound(self) -> History:
        """‖near‖ + ‖far‖, which bounds the error in Galerkin's rate."""
        return _lengths(self.near) + _lengths(self.far)

    @property
    def apg_bound(self) -> History:
        """‖near − modelled‖ + ‖far‖, which bounds the error in APG's rate."""
        return _lengths(self.near - self.modelled) + _lengths(self.far)


class TauLimits(NamedTuple):
    """APG is stable for τ up to either. γ₁ is A's eigenvalue nearest zero, and γ_N the farthest.

    Attributes:
        this_basis: |γ₁| / λ_max(AΠ′A).
        any_basis: |γ₁| / γ_N², which is never larger.
    """

    this_basis: float
    any_basis: float


class LinearSystem:
    """u̇ = A u with a basis. It works in NumPy and double precision; τ = 0 is Galerkin.

    Args:
        matrix: A, dense or sparse, acting on the flat state. A sparse one is never made dense, but
            the work then grows with ‖A‖t, so pass a small, stiff one dense.
        basis: A basis that is not centred.
    """

    def __init__(self, matrix: Any, basis: Basis) -> None:
        if not isinstance(basis, Basis):
            raise TypeError(f"LinearSystem takes a matrix and a Basis, not {type(basis).__name__}.")
        if basis.center is not None:
            raise ValueError("Centring makes u̇ = A u affine. Make the basis with center=False.")
        layout = basis.layout
        if np.shape(matrix) != (layout.size, layout.size):
            raise ValueError(
                f"matrix has shape {np.shape(matrix)}, but the basis's states have {layout.size} "
                f"entries. It must be {layout.size}×{layout.size}, dense or sparse."
            )
        self._basis = basis
        # Read as an operator on flat states, a matrix cannot be taken for a state's diagonal.
        self._matrix = read_operator(matrix, layout.of(np.empty(layout.size)), "matrix")
        modes, duals = (np.asarray(layout.flatten(x)) for x in (basis.modes, basis.dual_modes))
        self._dtype = np.result_type(self._matrix.dtype, modes.dtype)
        self._modes, self._duals = modes.T.astype(self._dtype), duals.astype(self._dtype)

    def reduced_operator(self, tau: float = 0.0) -> Inexact[np.ndarray, "k k"]:
        """A_r = V⁺AV + τ V⁺AΠ′AV, so that ȧ = A_r a."""
        rates = self._matrix @ self._modes
        return self._duals @ rates + _read_tau(tau) * self._feedback(self._fine(rates))

    def error_bound(self, y0: PyTree, ts: ArrayLike, tau: float = 0.0) -> History:
        """‖V⁺u − a‖₂(t) ≤ cond(S) ∫₀ᵗ ‖exp(Λ(t − s))‖ ‖ρ(s)‖ ds, at each of `ts`.

        Here A_r = SΛS⁻¹ and ρ = V⁺u̇ − A_r V⁺u. An A_r that is nearly defective makes it large.
        """
        times, reduced = _elapsed(ts), self.reduced_operator(tau)
        values, vectors = np.linalg.eig(reduced)
        density = min(8 * abs(self._matrix).sum(axis=0).max(), _MOST_STEPS / (times[-1] or 1))
        counts = np.floor(density * np.diff(times)).astype(int) + 1
        pieces = map(np.linspace, times[:-1], times[1:], counts + 1)
        fine = np.concatenate([[0.0], *(piece[1:] for piece in pieces)])
        rho = [
            self._feedback(u) - reduced @ (self._duals @ u)
            for u in evolve(self._matrix, self._read_state(y0), fine)
        ]
        integral = gronwall(fine, values.real.max(), _lengths(np.array(rho)))
        integral = integral[np.cumulative_sum(counts, include_initial=True)]
        return np.where(integral > 0, np.linalg.cond(vectors), 0) * integral

    def kernel(self, lags: ArrayLike) -> Inexact[np.ndarray, "lags k k"]:
        """The memory kernel k(ζ) = V⁺A exp(Π′Aζ) Π′AV, at each of the sorted lags."""
        lags = np.asarray(lags, float)
        if lags.ndim != 1 or not (np.isfinite(lags) & (np.diff(lags, prepend=0) >= 0)).all():
            raise ValueError(f"lags must be a sorted vector, finite and not negative, not {lags}.")
        start = self._fine(self._matrix @ self._modes)
        return np.array([self._feedback(w) for w in evolve(self._fine_operator(), start, lags)])

    def memory(self, y0: PyTree, ts: ArrayLike, tau: float) -> Memory:
        """The near and far parts of the memory integral along the solution from `y0`."""
        times, tau, y0 = _elapsed(ts), _read_tau(tau), self._read_state(y0)
        operator, early = self._fine_operator(), times < tau
        states = np.array(list(evolve(self._matrix, y0, times))).T
        # No quadrature is needed: the far part is what becomes of the fine scales that there were
        # τ ago, or at the start, if nothing feeds them from then on.
        remains = list(evolve(operator, self._fine(y0), times[early]))
        if not early.all():
            before = np.array(list(evolve(self._matrix, y0, times[~early] - tau))).T
            remains += list(next(evolve(operator, self._fine(before), np.array([tau]))).T)
        far = self._feedback(np.array(remains).T)
        modelled = tau * self.kernel(np.zeros(1))[0] @ (self._duals @ states)
        return Memory((self._feedback(self._fine(states)) - far).T, far.T, modelled.T)

    def tau_limits(self) -> TauLimits:
        """Both limits on τ, for a stable A that is symmetric in the basis's inner product."""
        mass, matrix = mass_matrix(self._basis), self._matrix
        factors = _factor_definite(-scipy.sparse.csc_array(mass @ matrix, dtype=self._dtype))
        norm = OperatorNorm(mass, self._dtype.kind == "c")
        slowest = 1 / norm(lambda x: factors.solve(mass @ x), lambda x: mass @ factors.solve(x))
        whole, fine = aslinearoperator(matrix), aslinearoperator(self._fine_operator())
        any_basis = slowest / norm(whole.matvec, whole.rmatvec) ** 2
        if self._basis.rank == self._basis.layout.size:
            return TauLimits(np.inf, any_basis)
        # λ_max(AΠ′A) = ‖Π′A‖²
        return TauLimits(max(slowest / norm(fine.matvec, fine.rmatvec) ** 2, any_basis), any_basis)

    def _fine(self, x: np.ndarray) -> np.ndarray:
        """Π′x."""
        return x - self._modes @ (self._duals @ x)

    def _feedback(self, x: np.ndarray) -> np.ndarray:
        """V⁺A x."""
        return self._duals @ (self._matrix @ x)

    def _fine_operator(self) -> np.ndarray | LinearOperator:
        """Π′A."""
        if isinstance(self._matrix, np.ndarray):
            return self._fine(self._matrix)
        coarse = aslinearoperator(self._modes) @ aslinearoperator(self._duals @ self._matrix)
        return aslinearoperator(self._matrix) - coarse

    def _read_state(self, y0: PyTree) -> np.ndarray:
        flat = np.asarray(self._basis.layout.flatten(y0))
        if flat.ndim != 1 or not np.isfinite(flat).all():
            raise ValueError(f"y0 must be one finite state of shape {self._basis.layout}.")
        return flat.astype(np.result_type(flat, self._dtype))


def _factor_definite(matrix: scipy.sparse.csc_array) -> scipy.sparse.linalg.SuperLU:
    """The factors of −MA. Without pivoting, it is positive definite just if every pivot is."""
    remedy = "For any other A, check the eigenvalues of reduced_operator(tau)."
    if abs(matrix - matrix.conj().T).max() > 1e-10 * abs(matrix).max():
        raise ValueError(f"The limits on τ need A symmetric in the basis's inner product. {remedy}")
    unstable = ValueError(f"The limits on τ need every eigenvalue of A to be negative. {remedy}")
    try:
        factors = scipy.sparse.linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        raise unstable from None
    pivots = factors.U.diagonal().real[factors.perm_c]
    floor = matrix.shape[0] * np.finfo(float).eps * abs(matrix.diagonal())
    if (factors.perm_r != factors.perm_c).any() or (pivots <= floor).any():
        raise unstable
    return factors


def _read_tau(tau: Any) -> float:
    if callable(tau) or np.ndim(tau) != 0 or not 0 <= tau < np.inf:
        raise ValueError(f"tau must be one number here, finite and not negative, not {tau!r:.60}.")
    return float(tau)


def _elapsed(ts: ArrayLike) -> Float[np.ndarray, " times"]:
    times = np.asarray(read_times(ts), float)
    return times - times[0]


def _lengths(rows: Rates) -> History:
    return np.linalg.norm(rows, axis=1)
