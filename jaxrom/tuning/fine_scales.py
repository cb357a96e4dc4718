"""`fit_fine_scales`: APG's τ on the fine scales, fitted by regression and chosen by rollouts."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

import jax
import numpy as np

from jaxrom.basis import Basis
from jaxrom.core.inputs import one_of, positive_integer
from jaxrom.core.solution import Data, Solution, as_runs, spread, with_inputs_alike
from jaxrom.core.trees import with_fields
from jaxrom.core.warnings import ToleranceWarning, warn
from jaxrom.hyper import hyperreduce
from jaxrom.integrate.solve import Scheme, choose_scheme, trial_solve
from jaxrom.projection import APG, Galerkin
from jaxrom.projection.fine_scales import FineScaleTau, require_plain_basis
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.runtime.compile import under_transformation
from jaxrom.runtime.interrupts import interruptible
from jaxrom.runtime.stale import cached_traces
from jaxrom.tuning.fine_modes import fine_basis
from jaxrom.tuning.fine_regression import FineScaleRun, Form, fine_rates, regress
from jaxrom.tuning.margin import BOUND, peak_growth
from jaxrom.tuning.objective import with_tau

# Further modes hold too little of the data to matter.
_FINE_MODES_PER_MODE = 2
_RIDGES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_USUAL_RIDGE = 1e-2
# Until one beats Galerkin, a fit is tried again at these multiples, as it may be too stiff for the
# step. Where Galerkin itself blows up, it may also damp too little.
_SMALLER, _LARGER = (0.3, 0.1), (3.0, 10.0)
# A fit with more freedom leans more on its data, and so must cut the misfit by this part.
_LEAST_GAIN = 0.02
_RUNS_LEFT_OUT = 3
# The final model is tried on so many runs, and must stay bounded for so many times their span.
_RUNS_CHECKED, _HORIZON = 12, 2.0


@interruptible
@cached_traces()
def fit_fine_scales(
    rom: APG | Galerkin,
    data: Data,
    *,
    dt: float | None = None,
    scheme: Scheme | None = None,
    rank: int | None = None,
    form: Form | None = None,
) -> APG:
    """The model as APG with a `FineScaleTau`: its fine scales are u′ = F T F⁺R.

    F holds the next POD modes of the data, and T is fitted so that u′ matches the data's own fine
    scales. Its form and ridge are chosen by rollouts on runs that are left out of the regression,
    if there are several. T is 0, which is Galerkin, unless a fit beats Galerkin on those together,
    and then on each run of the data (on twelve, if there are more).

    ```python
    apg = jaxrom.tuning.fit_fine_scales(rom, runs, dt=dt)
    small = jaxrom.solve(apg, basis.encode(y0), ts, dt=dt, args=mu)
    states = apg.reconstruct(small.ts, small.ys, mu)
    ```

    Args:
        rom: An APG or Galerkin model in one plain basis. Its τ is replaced. If it is hyper-reduced,
            it is so again by the same method with the default settings, unless it has fine modes.
        data: One or more full solutions, each with its own `args`.
        dt: The reduced model's step. A model of a `Stepper` has its own.
        scheme: The reduced model's scheme; `SSPRK3()` by default.
        rank: The number of fine modes, in each block of a split basis. By default those that the
            model has, or else twice its own modes. There are fewer if the data has no more.
        form: "scalar", "diagonal" or "matrix", to try only that form of T.
    """
    if under_transformation():
        raise TypeError("fit_fine_scales inspects values, so call it outside jit, vmap and grad.")
    if not isinstance(rom, APG | Galerkin):
        raise TypeError(
            f"fit_fine_scales takes an APG or Galerkin model, not {type(rom).__name__}. Pass "
            "jaxrom.APG(rhs, basis, tau=0.0)."
        )
    if dt is None and rom.stepping is None:
        raise TypeError("fit_fine_scales runs the model to choose T, so pass its step as dt=.")
    rank = None if rank is None else positive_integer(rank, "rank")
    if form is not None:
        one_of(form, get_args(Form), "form")
    runs = with_inputs_alike(as_runs(data))
    if min(len(run.ts) for run in runs) < 2:
        raise ValueError("Each trajectory needs at least two times, for the model to run between.")

    apg = _as_apg(rom, runs)
    if rank is not None or not isinstance(apg.tau, FineScaleTau):
        apg = with_fine_modes(apg, runs, rank)
        if rom.sample is not None:
            apg = hyperreduce(apg, runs, method=rom.sample.method)
    if not isinstance(apg.tau, FineScaleTau):
        return apg
    choice = _Choice(apg, FineScaleRun.each(apg, runs), dt, choose_scheme(apg, scheme))
    return _with_matrix(apg, choice.best(form))


def with_fine_modes(rom: APG, runs: list[Solution], rank: int | None = None) -> APG:
    """On the whole mesh, with a matrix T that no rollout has checked.

    If the basis holds all of the data, there are no fine scales, and τ is the scalar 0.
    """
    require_plain_basis(rom)
    rom = rom.with_sample(None).with_reference(ReferenceSnapshot.of(runs))
    ranks = [rank or _FINE_MODES_PER_MODE * own for own in rom.basis.ranks]
    if (fine := fine_basis(rom.basis, runs, ranks)) is None:
        return with_fields(rom, tau=jax.device_put(np.zeros((), _real_type(rom.basis))))
    rom = with_tau(rom, FineScaleTau(fine, 0.0))
    return _with_matrix(rom, regress(FineScaleRun.each(rom, runs), "matrix", _USUAL_RIDGE))


class _Fit(NamedTuple):
    """One way to find T: a regression, times a factor.

    Attributes:
        with_drift: Whether the rates along Galerkin's own solutions are fitted too. A model never
            stands on the projected data, and a T that knows only that may magnify its drift.
    """

    form: Form
    ridge: float = 0.0
    with_drift: bool = False
    factor: float = 1.0


class _Misfit(NamedTuple):
    """Over all times: the error in the coordinates of V, and in those of V and F together."""

    coarse: float
    reconstructed: float

    @classmethod
    def of(cls, model: APG, found: FineScaleRun | None, data: FineScaleRun) -> "_Misfit":
        if found is None:
            return cls(math.inf, math.inf)
        modelled = found.rates @ np.asarray(model.tau.matrix).T
        coarse = float(np.linalg.norm(found.coarse - data.coarse))
        return cls(coarse, math.hypot(coarse, np.linalg.norm(modelled - data.scales)))

    @classmethod
    def total(cls, each: list["_Misfit"]) -> "_Misfit":
        return cls(sum(x.coarse for x in each), sum(x.reconstructed for x in each))


@dataclasses.dataclass
class _Choice:
    """The rollouts that choose T. Every form runs as a matrix, so that one program serves."""

    rom: APG
    runs: list[FineScaleRun]
    dt: float | None
    scheme: Scheme

    def __post_init__(self) -> None:
        self._galerkin = self._model(np.zeros(()))
        self._galerkin_run = functools.cache(lambda i: self._rollout(self._galerkin, i))
        self._tried = _central(self.runs)
        self._checked = spread(range(len(self.runs)), _RUNS_CHECKED)

    def best(self, form: Form | None) -> np.ndarray:
        for fit in reversed(list(self._improvements(form))):
            if self._is_safe(matrix := self._matrix(fit)):
                return matrix
        if any(self._galerkin_misfit(index).coarse == math.inf for index in self._tried):
            warn(
                "Galerkin blows up on this data, and no T that was fitted prevents that, so T is "
                "0. Take a smaller dt, an implicit scheme or another rank.",
                ToleranceWarning,
            )
        return np.zeros((self.rom.tau.basis.rank,) * get_args(Form).index(form or "scalar"))

    def _improvements(self, form: Form | None) -> Iterator[_Fit]:
        """From the plainest fit to the freest, each that reconstructs better than all before it.

        Its coordinates must also beat Galerkin's, and a matrix's those of the plainer forms.
        """
        galerkin = _Misfit.total([self._galerkin_misfit(index) for index in self._tried])
        others = (*_SMALLER, *(_LARGER if galerkin.coarse == math.inf else ()))
        allowed, least = (1 - _LEAST_GAIN) * galerkin.coarse, galerkin.reconstructed
        fits = [_Fit("scalar"), _Fit("diagonal")]
        fits += [_Fit("matrix", ridge, drift) for drift in (False, True) for ridge in _RIDGES]
        for plain in [fit for fit in fits if form in (None, fit.form)]:
            for factor in (1.0, *(others if least == galerkin.reconstructed else ())):
                found = self._cross_validated(fit := plain._replace(factor=factor))
                if found.coarse >= allowed:
                    continue
                if found.reconstructed < (1 - _LEAST_GAIN) * least:
                    least = found.reconstructed
                    allowed = allowed if fit.form == "matrix" else found.coarse
                    yield fit
                break

    def _cross_validated(self, fit: _Fit) -> _Misfit:
        """On runs that are left out of the regression in turn."""
        found = []
        for index in self._tried:
            matrix = self._matrix(fit, without=index if len(self.runs) > 1 else None)
            found.append(self._misfit(self._model(matrix), index))
            if found[-1].coarse == math.inf:
                break
        return _Misfit.total(found)

    def _matrix(self, fit: _Fit, without: int | None = None) -> np.ndarray:
        runs = [run for index, run in enumerate(self.runs) if index != without]
        if fit.with_drift:
            drifted = [self._galerkin_run(index) for index in self._checked if index != without]
            runs += [run for run in drifted if run is not None]
        return np.asarray(fit.factor * regress(runs, fit.form, fit.ridge))

    def _is_safe(self, matrix: np.ndarray) -> bool:
        """Whether it beats Galerkin on each run, and is as well bounded beyond their span."""
        model = self._model(matrix)
        for index in self._checked:
            if self._misfit(model, index).coarse > self._galerkin_misfit(index).coarse:
                return False
        growth = self._growth(model)
        return growth <= BOUND or growth <= 2 * self._galerkin_growth

    @functools.cached_property
    def _galerkin_growth(self) -> float:
        return self._growth(self._galerkin)

    def _growth(self, model: APG) -> float:
        dt: Any = self.dt
        return peak_growth(model, [run.full for run in self.runs], dt, self.scheme, _HORIZON)

    def _galerkin_misfit(self, index: int) -> _Misfit:
        return _Misfit.of(self._galerkin, self._galerkin_run(index), self.runs[index])

    def _misfit(self, model: APG, index: int) -> _Misfit:
        return _Misfit.of(model, self._rollout(model, index), self.runs[index])

    def _rollout(self, model: APG, index: int) -> FineScaleRun | None:
        """A run with the model's own coordinates and their rates. None if it blows up."""
        full, target, _, scales = self.runs[index]
        run = trial_solve(model, target[0], full.ts, dt=self.dt, scheme=self.scheme, args=full.args)
        path = np.asarray(run.ys)
        if not (run.ok and abs(path).max() <= BOUND * np.linalg.norm(target, axis=1).max()):
            return None
        return FineScaleRun(full, path, fine_rates(model, full, path), scales)

    def _model(self, matrix: np.ndarray) -> APG:
        identity = np.eye(self.rom.tau.basis.rank, dtype=self.runs[0].rates.dtype)
        return _with_matrix(self.rom, matrix if matrix.ndim == 2 else matrix * identity)


def _central(runs: list[FineScaleRun]) -> list[int]:
    """The runs to leave out: those most like the rest, in their mean state and their spread.

    Leaving out one at the edge of the data would test extrapolation, and ask for too large a ridge.
    """
    if len(runs) < 3:
        return list(range(len(runs)))
    summaries = np.array([np.append(x.coarse.mean(axis=0), x.coarse.std(axis=0)) for x in runs])
    distances = np.linalg.norm(summaries - summaries.mean(axis=0), axis=1)
    return np.argsort(distances)[: min(_RUNS_LEFT_OUT, len(runs) - 2)].tolist()  # type: ignore[no-any-return]


def _as_apg(rom: APG | Galerkin, runs: list[Solution]) -> APG:
    if isinstance(rom, APG):
        return rom
    return APG.suited_to(rom.full_model, rom.space, ReferenceSnapshot.of(runs), tau=0.0)


def _with_matrix(rom: APG, matrix: np.ndarray) -> APG:
    dtype = np.result_type(_real_type(rom.basis), np.complex64 if np.iscomplexobj(matrix) else 0.0)
    return with_fields(rom, tau=with_fields(rom.tau, matrix=jax.device_put(matrix.astype(dtype))))


def _real_type(basis: Basis) -> np.dtype:
    return np.finfo(basis.blocks[0].modes.dtype).dtype
