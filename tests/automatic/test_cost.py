import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.automatic.cost import rate_cost, step_cost
from jaxrom.integrate.model import as_model

Y, MATRIX = np.ones(200), np.ones((200, 200))


def cost(rhs, args=None):
    return rate_cost(as_model(rhs, Y), Y, args)


def test_a_product_costs_its_multiplications_and_work_on_args_alone_is_free():
    plain = cost(lambda t, y, matrix: matrix @ y, MATRIX)
    assert plain == pytest.approx(200**2, rel=0.02)
    assert cost(lambda t, y, matrix: jnp.exp(matrix @ matrix) @ y, MATRIX) == plain


def test_a_step_costs_its_stages_and_a_rarer_jacobian_less():
    assert step_cost(jaxrom.RK4(), 100, 10) == 4 * step_cost(jaxrom.Euler(), 100, 10) == 400
    often, seldom = (step_cost(jaxrom.Rosenbrock(refresh=x), 100, 10) for x in (1, 8))
    assert often > seldom > 400
