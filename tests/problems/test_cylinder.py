import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from benchmarks.speed import cylinder_baseline
from jaxrom.problems.wake import equations, states
from jaxrom.problems.wake.discretisation import NavierStokes
from jaxrom.problems.wake.element import gauss
from jaxrom.problems.wake.mesh import PolarMesh

GAMMA = 1.4
rate = eqx.filter_jit(lambda rhs, y, reynolds: rhs(0.0, y, reynolds))


def uniform(mesh, state):
    return np.broadcast_to(np.reshape(state, (4, 1, 1, 1, 1)), (4, *mesh.shape))


def smooth(point):
    """Density, velocity and temperature."""
    x, y = point
    waves = jnp.sin(jnp.array([x + 0.5 * y, 0.7 * y - x, x + y + 1, 0.3 * x - y]))
    return jnp.array([1.4, 0.2, 0.1, 0.7]) + 0.1 * waves


def conserved(point):
    density, u, v, temperature = smooth(point)
    return density * jnp.array([1, u, v, temperature / (GAMMA - 1) + (u * u + v * v) / 2])


def exact_rate(point, viscosity):
    """The Navier–Stokes equations, differentiated exactly."""

    def flux(point):
        (density, *_, temperature), velocity = smooth(point), smooth(point)[1:3]
        gradients = jax.jacfwd(smooth)(point)
        strain = gradients[1:3] + gradients[1:3].T
        stress = viscosity * (strain - jnp.trace(strain) / 3 * jnp.eye(2))
        stress -= density * temperature * jnp.eye(2)
        heat = viscosity * GAMMA / (GAMMA - 1) / 0.72 * gradients[3]
        surface = jnp.vstack([jnp.zeros(2), stress, stress @ velocity + heat])
        return jnp.outer(conserved(point), velocity) - surface

    return -jnp.trace(jax.jacfwd(flux)(point), axis1=1, axis2=2)


def at_nodes(function, mesh):
    points = mesh.coordinates().reshape(2, -1)
    return jax.jit(jax.vmap(function, 1, 1))(points).reshape(4, *mesh.shape)


@pytest.mark.parametrize("degree", [1, 3])
def test_uniform_states_are_kept(degree):
    mesh, rest = PolarMesh(5, 7, degree), (1.4, 0.0, 0.0, 2.5)
    # The wall stops a stream, which the gradients carry into the second ring.
    stream = rate(NavierStokes(mesh), uniform(mesh, equations.FREE_STREAM), jnp.array(100.0))
    assert abs(stream[..., 2:, :]).max() < 1e-13 < abs(stream[..., 0, :]).max()
    assert abs(NavierStokes(mesh, far=rest)(0.0, uniform(mesh, rest), 100.0)).max() < 1e-12


def test_conservation_and_the_force_on_the_wall(rng):
    mesh, rest = PolarMesh(6, 7, 2, outer_radius=4.0), (1.4, 0.0, 0.0, 2.5)
    rhs, y = NavierStokes(mesh, far=rest), uniform(mesh, rest).copy()
    y[..., :3, :] += 0.05 * rng.standard_normal(y[..., :3, :].shape)
    mass, *momentum, energy = np.sum(mesh.mass() * rate(rhs, y, jnp.array(10.0)), axis=(1, 2, 3, 4))
    assert abs(mass) < 1e-12 and abs(energy) < 1e-12
    forces = jax.jit(lambda: jnp.array([rhs.drag(0, y, 10.0), rhs.lift(0, y, 10.0)]))()
    np.testing.assert_allclose(momentum, -forces * 1.4 * 0.2**2, rtol=1e-10)


def test_design_order_on_a_manufactured_solution():
    """A smooth steady solution is held by a source, and frozen in the rings near the boundaries."""

    def error(cells, viscosity=0.02):
        mesh = PolarMesh(cells, 4 * cells, 2, outer_radius=3.0)
        rhs, exact = NavierStokes(mesh), at_nodes(conserved, mesh)
        source = at_nodes(lambda point: exact_rate(point, viscosity), mesh)
        free = abs(np.arange(cells) + 0.5 - cells / 2) < cells / 4

        def forced(t, y, _):
            return free[:, None] * (rhs(t, y, 1.4 * 0.2 * 2 / viscosity) - source)

        y = jaxrom.solve(forced, exact, [0, 0.5], dt=0.5 / (12 * cells)).ys[-1]
        area = np.broadcast_to(free[:, None] * mesh.mass(), mesh.shape)
        return np.sqrt(np.sum(area * (y - exact) ** 2) / area.sum())

    assert np.log2(error(8) / error(16)) > 2.9


def test_agrees_with_the_numpy_scheme_on_the_developed_flow():
    problem = jaxrom.problems.cylinder(reynolds=200)
    theirs = cylinder_baseline.NavierStokes(problem.rhs.mesh)(np.asarray(problem.y0), 200.0)
    assert problem.y0.size == 20_736 and states.FILE.stat().st_size < 1e6
    np.testing.assert_allclose(rate(problem.rhs, problem.y0, jnp.array(200.0)), theirs, atol=1e-11)


def test_shipped_flow_sheds_at_the_published_strouhal_number():
    problem, period = jaxrom.problems.cylinder(), 2 / 0.2 / 0.1666
    lift = problem.solve(ts=np.linspace(0, period / 2, 31), save=problem.outputs["lift"]).ys
    assert abs(lift[-1] + lift[0]) < 0.03 and 0.30 < abs(lift).max() < 0.34


def test_interpolation_is_exact_for_the_cells_polynomials():
    coarse, fine = PolarMesh(3, 4, 1), PolarMesh(3, 4, 3)

    def field(mesh):
        nodes = gauss(mesh.degree)[0]
        return np.outer(nodes, 1 + nodes)[:, :, None, None] * np.arange(12).reshape(3, 4)

    np.testing.assert_allclose(coarse.interpolate(field(coarse), fine), field(fine), atol=1e-12)


@pytest.mark.parametrize(
    "options", [{"preset": "big"}, {"reynolds": -1}, {"sectors": 2}, {"degree": 0}], ids=str
)
def test_mistakes(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jaxrom.problems.cylinder(**options)


def test_the_legendre_inner_product_sums_the_squares_of_the_coefficients():
    problem = jaxrom.problems.cylinder(rings=2, sectors=3, inner_product="legendre")
    coefficients = np.random.default_rng(0).standard_normal(problem.y0.shape)
    at_nodes = np.polynomial.legendre.legvander(gauss(2)[0], 2)
    state = np.einsum("ia,jb,vabrs->vijrs", at_nodes, at_nodes, coefficients).ravel()
    assert state @ problem.weights @ state == pytest.approx(np.sum(coefficients**2))
    assert jaxrom.problems.cylinder(rings=2, sectors=3, inner_product="nodal").weights is None


@pytest.mark.parametrize(("fix", "speed"), [("none", 0.0), ("harten", 0.05), ("pydg", 0.5)])
def test_an_entropy_fix_diffuses_a_contact_at_rest(fix, speed):
    # The pressure is 1 on both sides, and Roe's average of the sound speed is 1.
    densities = 1.4 * 1.25, 1.4 / 1.25
    left, right = (equations.gas(jnp.array([[x], [0.0], [0.0], [2.5]])) for x in densities)
    mass, *_ = equations.roe_flux(left, right, (1.0, 0.0), fix)
    assert mass[0] == pytest.approx(speed * (densities[0] - densities[1]) / 2, abs=1e-14)
