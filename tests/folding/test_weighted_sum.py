"""Σ θᵢ Mᵢ is the same alone, in a batch and under derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxrom
from jaxrom.folding.weighted_sum import weighted_sum

RANDOM = np.random.default_rng(0)
WEIGHTS, MATRICES = RANDOM.normal(size=(6, 4)), RANDOM.normal(size=(6, 4, 3, 2))


def total(weights, matrices):
    """The first weight is the same for all members."""
    return weighted_sum([jnp.ones(()), *weights[1:]], list(matrices))


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)], ids=str)
def test_a_batch_gives_each_members_sum_and_its_derivatives(axes):
    given = [x if axis == 0 else x[0] for x, axis in zip((WEIGHTS, MATRICES), axes, strict=True)]
    weights = np.concatenate([np.ones_like(given[0][..., :1]), given[0][..., 1:]], axis=-1)
    batched = jax.jit(jax.vmap(total, axes))
    assert_allclose(batched(*given), np.einsum("...q,...qij->...ij", weights, given[1]))
    check_grads(batched, given, order=2)


def test_only_a_batch_of_weights_is_one_product():
    def products(function, weights):
        return jax.jit(function).lower(weights, MATRICES[0]).as_text().count("dot_general")

    assert products(total, WEIGHTS[0]) == 0
    assert products(jax.vmap(total, (0, None)), WEIGHTS) == 1


def test_a_batch_of_steady_states_of_many_terms_solves_each_system():
    matrices = np.eye(5) + 0.1 * RANDOM.normal(size=(4, 5, 5))

    def rhs(t, y, mu):
        return 1 - sum(mu[i] * (matrix @ y) for i, matrix in enumerate(matrices))

    run = jaxrom.Solution(np.arange(8.0), RANDOM.normal(size=(8, 5)), np.ones(4))
    basis, mus = jaxrom.pod(run, rank=5), 1 + abs(WEIGHTS)
    rom = jaxrom.hyperreduce(jaxrom.Galerkin(rhs, basis), run, method="folded")
    found = jaxrom.sweep(rom, np.zeros(5), None, args=mus)
    exact = np.linalg.solve(np.einsum("mq,qij->mij", mus, matrices), np.ones(5))
    assert_allclose(basis.decode(found.y), exact)
    assert (found.stats["iterations"] == 1).all()
