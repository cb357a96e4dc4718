import types

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxrom
from jaxrom import analysis, plot
from tests import models


@pytest.fixture
def ax():
    return Figure().subplots()


def sampled(state, rows, stencil):
    basis = jaxrom.pod([state], rank=1)
    return types.SimpleNamespace(
        basis=basis, sample=types.SimpleNamespace(rows=rows, stencil=stencil)
    )


def points_by_label(ax):
    return {each.get_label(): each.get_offsets().tolist() for each in ax.collections}


def test_new_axes_are_made_if_none_are_given():
    ax = plot.spectrum(jaxrom.pod(np.diag([4.0, 2.0, 1.0]), rank=2))
    plt.close(ax.figure)
    assert_allclose(ax.lines[0].get_ydata(), [1, 0.5, 0.25])
    assert ax.lines[0].get_markevery() == [1]


@pytest.mark.parametrize("draw", [plot.error_sweep, plot.error_histories])
def test_a_blow_up_is_a_gap(ax, draw):
    assert draw({"APG": ([1, 2, 3, 4], [0.5, np.nan, np.inf, 0.2])}, ax=ax) is ax
    assert_array_equal(ax.lines[0].get_ydata().mask, [False, True, True, False])
    with pytest.raises(ValueError, match="'APG' has values of shape"):
        draw({"APG": ([1, 2], [0.5])}, ax=ax)


def test_profiles_lie_over_the_reference(ax):
    plot.profiles([0, 1], {"APG": [1, 2]}, reference=[1, 3], ax=ax)
    drawn = [(line.get_label(), line.get_ydata()[1]) for line in ax.lines]
    assert drawn == [("full model", 3), ("APG", 2)]


def test_the_stable_region_scales_with_the_step(ax):
    plot.eigenvalues({"APG": np.array([-1 + 2j])}, dt=0.1, scheme=jaxrom.Euler(), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[-1, 2]]
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert_allclose(np.hypot(x + 10, y), 10, rtol=1e-3)
    with pytest.raises(ValueError, match="Pass dt="):
        plot.eigenvalues({}, scheme=jaxrom.Euler(), ax=ax)


def test_operation_counts_are_ratios_to_galerkin(ax):
    plot.operation_counts(1000, [10, 50], 50, ax=ax)
    counts = analysis.operation_counts(1000, 50, 50, 10)
    ratio = counts["APG, Newton-GMRES"] / counts["Galerkin, Newton"]
    assert ax.lines[-1].get_label().endswith("K/5") and ax.lines[-1].get_ydata()[1] == ratio


def test_sampled_cells_of_a_real_model(ax):
    full = models.burgers_run()
    rom = jaxrom.Galerkin(models.burgers, jaxrom.pod(full, rank=3))
    with pytest.raises(ValueError, match="hyperreduce"):
        plot.sampled_cells(rom, ax=ax)
    fast = jaxrom.hyperreduce(rom, full, rank=3)
    drawn = points_by_label(plot.sampled_cells(fast, models.X, ax=ax))
    assert_allclose(np.array(drawn["sampled"])[:, 0], np.sort(models.X[fast.sample.rows]))
    assert len(drawn["sampled"]) < len(drawn["stencil"]) <= len(drawn["mesh"]) == models.SIZE


@pytest.mark.parametrize("state", [np.ones((2, 4)), {"u": np.ones(4), "v": np.ones(4)}])
def test_each_variable_has_its_own_line(ax, state):
    drawn = points_by_label(plot.sampled_cells(sampled(state, [1, 6], [0, 1, 6]), ax=ax))
    assert drawn["sampled"] == [[1, 0], [2, 1]] and drawn["stencil"] == [[0, 0], [1, 0], [2, 1]]


def test_sampled_cells_in_the_plane(ax):
    rom, x, y = sampled(np.ones((2, 3, 4)), [5, 17], [5]), np.arange(3)[:, None], np.arange(4) / 2
    assert points_by_label(plot.sampled_cells(rom, (x, y), ax=ax))["sampled"] == [[1, 0.5]]
    with pytest.raises(ValueError, match=r"state's shape \(2, 3, 4\)"):
        plot.sampled_cells(rom, np.arange(5), ax=ax)


def test_tuning_losses(ax):
    plot.tuning_losses([np.inf, 2.0, 1.0], [np.inf, 3.0, 4.0], ax=ax)
    assert [line.get_xydata()[-1].tolist() for line in ax.lines] == [[2, 1], [2, 4]]


def test_tau_by_mode(ax):
    plot.tau_by_mode(np.array([[0.1, -1], [1, 0.2]]), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[1, 0.1], [2, 0.2]] and ax.get_yscale() == "log"
    with pytest.raises(ValueError, match="vector or a matrix"):
        plot.tau_by_mode(0.1, ax=ax)
