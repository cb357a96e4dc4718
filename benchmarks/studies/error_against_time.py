"""Error against the time of a solve on the whole mesh, for each projection and each kind of τ."""

import dataclasses
import functools
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

import jaxrom
from benchmarks.models import cavity
from benchmarks.studies import cylinder_setup, sod_setup
from benchmarks.studies.fine_scales import error_of_states
from benchmarks.studies.study import Results, run_study
from benchmarks.timing import print_table, race
from jaxrom.core.trees import index_leaves

# Galerkin is run with these multiples of the others' modes.
GROWTH = (1.0, 1.5, 2.0)
MARKERS = {
    "Galerkin": "o-",
    "APG, the rule": "v",
    "APG, tuned": "^",
    "fine-scale APG": "s",
    "fine-scale APG, reconstructed": "*",
    "LSPG": "D",
}


@dataclasses.dataclass
class Case:
    """All but LSPG run by SSP-RK3 at `dt`.

    Attributes:
        rank: That of each block of `largest`.
        near: The runs that a scalar τ is fitted to: those nearest to the test, which favours it.
    """

    rhs: Any
    runs: list[jaxrom.Solution]
    test: jaxrom.Solution
    largest: jaxrom.Basis
    rank: int
    dt: float
    implicit: dict[str, Any]
    near: slice

    @property
    def basis(self) -> jaxrom.Basis:
        return self.largest.truncate(self.rank)


def sod_case() -> Case:
    full, implicit = sod_setup.full(2), {"dt": sod_setup.DT, "scheme": jaxrom.ImplicitEuler()}
    rhs, largest = sod_setup.PROBLEM.rhs, sod_setup.basis(300)
    return Case(rhs, [full], full, largest, 50, sod_setup.DT, implicit, slice(1))


def cylinder_case() -> Case:
    setup, implicit = cylinder_setup, {"dt": cylinder_setup.DT, "scheme": cylinder_setup.IMPLICIT}
    runs, test = setup.training_runs("small"), setup.reference("small")
    rhs, largest = setup.problem("small").rhs, setup.basis("small", 22)
    return Case(rhs, runs, test, largest, 11, setup.DT, implicit, slice(1))


def cavity_case() -> Case:
    model, implicit = cavity(32), {"dt": 0.2, "scheme": jaxrom.CrankNicolson(rtol=1e-6)}
    runs = [model.solve(args) for args in model.train]
    largest = jaxrom.pod(runs, 40, center=True)
    return Case(model.rhs, runs, model.solve(model.test), largest, 20, 0.04, implicit, slice(2, 4))


CASES = {
    "Sod, training run": sod_case,
    "Cylinder, Re = 100, half held out": cylinder_case,
    "Cavity, Re = 450, held out": cavity_case,
}


def fit(case: Case) -> dict[str, Any]:
    """Each kind of τ, from the training runs."""
    rule = jaxrom.estimate_tau(case.rhs, case.basis, case.runs[case.near], dt=case.dt)
    apg = jaxrom.APG(case.rhs, case.basis, rule)
    tuned = jaxrom.tune(
        apg, case.runs[case.near], dt=case.dt, steps=5, horizon=1, progress=False
    ).rom
    fine = jaxrom.tuning.fit_fine_scales(apg, case.runs, dt=case.dt)
    return {"APG, the rule": rule, "APG, tuned": tuned.tau, "fine-scale APG": fine.tau}


def judge(case: Case, taus: dict[str, Any]) -> list[list[Any]]:
    """For each model: its name, K, its error, and the seconds of a solve and of compiling."""
    bases = [case.largest.truncate(round(growth * case.rank)) for growth in GROWTH]
    models = [("Galerkin", jaxrom.Galerkin(case.rhs, basis)) for basis in bases]
    models += [(name, jaxrom.APG(case.rhs, case.basis, tau)) for name, tau in taus.items()]
    models += [("LSPG", jaxrom.LSPG(case.rhs, case.basis))]
    rows, test = [], case.test
    for name, rom in models:
        step = case.implicit if name == "LSPG" else {"dt": case.dt}
        a0 = rom.basis.encode(index_leaves(test.ys, 0))
        work = functools.partial(
            jaxrom.solve, rom, a0, test.ts, args=test.args, throw=False, **step
        )
        run = race({name: work}, rounds=2)[name]
        error = error_of_states(rom.basis.decode(run.value.ys), test)
        rows.append([name, rom.basis.rank, error, run.seconds, run.compile_seconds])
        if name == "fine-scale APG":
            work = functools.partial(rom.reconstruct, test.ts, run.value.ys, test.args)
            more = race({name: work}, rounds=2)[name]
            error, seconds = error_of_states(more.value, test), run.seconds + more.seconds
            compiling = run.compile_seconds + more.compile_seconds
            rows.append([f"{name}, reconstructed", rom.basis.rank, error, seconds, compiling])
    return rows


def measure() -> Results:
    cases = {title: make() for title, make in CASES.items()}
    return {title: judge(case, fit(case)) for title, case in cases.items()}


def show(results: Results, figure: Figure) -> None:
    figure.set_figheight(4.0)
    axes = figure.subplots(1, len(results))
    for ax, (title, rows) in zip(axes, results.items(), strict=True):
        print_table(title, ["Model", "K", "Error", "Seconds", "Compile s"], rows)
        for name, marker in MARKERS.items():
            ranks, errors, seconds, _ = np.array([row[1:] for row in rows if row[0] == name]).T
            ax.loglog(seconds, 100 * errors, marker, label=name, markersize=7, fillstyle="none")
            for rank, error, x in zip(ranks, errors, seconds, strict=True):
                if name == "Galerkin":
                    ax.annotate(f"{rank:.0f}", (x, 100 * error), (6, 2), textcoords="offset points")
        for axis, subs in ((ax.xaxis, (1, 3)), (ax.yaxis, (1, 2, 3, 5, 7))):
            axis.set_major_locator(ticker.LogLocator(subs=subs))
            axis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
        ax.set_title(title, fontsize="medium")
        times = [row[3] for row in rows]
        ax.set(xlabel="time of a solve, s", xlim=(min(times) / 2, 2 * max(times)))
        ax.margins(y=0.12)
    axes[0].set_ylabel("fluctuation error, %")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


if __name__ == "__main__":
    run_study("error-against-time", measure, show)
