import numpy as np

import jaxrom


def test_converges_to_the_exact_steady_state():
    def error(cells):
        problem = jaxrom.problems.burgers(cells)
        (inflow, growth), x = problem.args, 100 * (np.arange(cells) + 0.5) / cells
        exact = np.sqrt(inflow**2 + 0.04 * np.expm1(growth * x) / growth)
        return abs(problem.solve(ts=[0, 100], dt=0.5).ys[-1] - exact).max()

    assert 1.9 < error(32) / error(64) < 2.1 and error(64) < 0.03
