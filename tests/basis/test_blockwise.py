import numpy as np
from numpy.testing import assert_allclose

import jaxrom
from jaxrom.basis.blockwise import SnapshotMatrix, leading_modes


def test_the_pod_of_a_block_of_columns_at_a_time_is_that_of_the_whole(rng):
    sizes = 0.5 ** np.arange(12)
    runs = (rng.standard_normal((2, 15, 12)) * sizes) @ rng.standard_normal((12, 30_000))
    snapshots, weights = SnapshotMatrix(list(runs), [np.arange(15)] * 2), rng.uniform(1, 2, 30_000)
    center = snapshots.mean()
    modes = leading_modes(lambda x: snapshots.columns(x) - center[x], weights, 1 - 1e-4, 20)
    found = modes.as_basis(snapshots, center, weights)
    whole = jaxrom.pod(np.concatenate(runs), energy=1 - 1e-4, center=True, weights=weights)
    assert found.rank == whole.rank
    assert_allclose(abs(whole.project(found.modes)), np.eye(found.rank), atol=1e-7)
    assert_allclose(found.error_bound, whole.error_bound, rtol=1e-6)
