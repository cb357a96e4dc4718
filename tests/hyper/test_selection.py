import numpy as np
import pytest

from jaxrom.hyper import deim, oversample, qdeim


def test_deim_is_the_greedy_interpolation(rng):
    modes, rows = rng.standard_normal((40, 6)), []
    for j in range(6):
        known = modes[:, :j] @ np.linalg.solve(modes[rows, :j], modes[rows, j])
        rows.append(abs(modes[:, j] - known).argmax())
    assert deim(modes).tolist() == rows


@pytest.mark.parametrize("select", [deim, qdeim])
def test_equal_columns_give_no_repeated_row(select, rng):
    modes = rng.standard_normal((30, 4))
    rows = select(modes[:, [0, 1, 1, 2, 3]])
    assert len(set(rows)) == len(rows) == 4 and np.linalg.cond(modes[rows]) < 100


def test_oversampling_beats_random_rows(rng):
    modes = np.linalg.qr(rng.standard_normal((300, 10)))[0]
    first = qdeim(modes)
    rows = oversample(modes, first, 20)
    others = np.setdiff1d(np.arange(300), first)

    def weakest(rows):
        return np.linalg.svd(modes[rows], compute_uv=False)[-1]

    chance = [weakest([*first, *rng.choice(others, 10, replace=False)]) for _ in range(20)]
    assert len(set(rows)) == 20 and weakest(rows) > max(chance)
