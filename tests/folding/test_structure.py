import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.models import ZOO
from jaxrom.folding import structure
from tests.folding.compositions import ARGS, BCOO, LINEAR, OTHER, QUADRATIC, X


def of(operation):
    return structure(lambda t, u, p: operation(u, t, p), X, ARGS)


def test_degree_of_each_operation():
    for degree, operations in ((1, LINEAR), (2, QUADRATIC), (None, OTHER)):
        found = {name: of(operation).degree for name, operation in operations.items()}
        assert found == dict.fromkeys(operations, degree)


@pytest.mark.parametrize(
    ("name", "size", "degree", "terms", "far"),
    [
        ("vortex", 16, 2, 1, {"fft"}),
        ("fem_heat", 8, None, 2, {"custom_linear_solve"}),
        ("flame", 20, None, 1, set()),
        ("fitzhugh", 40, 3, 1, set()),
        ("wave", 20, 1, 0, set()),
    ],
)
def test_standard_problems(name, size, degree, terms, far):
    model = ZOO[name](size)
    found = structure(model.rhs, model.initial(model.test), model.test)
    assert (found.degree, found.terms, found.unfoldable) == (degree, terms, ())
    assert {operation.split()[0] for operation in found.nonlocal_operations} == far


def test_operations_are_named_with_their_lines():
    found = of(lambda u, t, p: jnp.sort(u) * jnp.max(u) + jnp.cumsum(u))
    names = [[name.split()[0] for name in x] for x in (found.nonlocal_operations, found.unfoldable)]
    assert names == [["sort", "reduce_max", "cumsum"], ["sort"]]
    assert all("test_structure.py:" in name for name in found.nonpolynomial)
    assert "no polynomial" in str(found) and "cannot be: sort" in str(found)


def test_a_field_in_args_is_a_constant_unless_it_differs_between_runs():
    def rhs(t, u, field):
        return field * u

    assert structure(rhs, X, np.cos(X), np.cos(X)).degree == 1
    assert structure(rhs, X, np.cos(X), np.sin(X)).degree is None
    assert structure(lambda t, u, matrix: matrix @ u**2, X, BCOO).degree == 2
    assert of(lambda u, t, p: u**2 + jnp.exp(p["nu"] * X)).fields
