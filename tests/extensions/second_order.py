import jax

from jaxrom.integrate import AbstractRungeKutta, AbstractScheme, Stepped, Tableau


class Heun(AbstractRungeKutta):
    order = 2
    tableau = Tableau(a=[[1]], b=[1 / 2, 1 / 2])


class AdamsBashforth(AbstractScheme):
    """y + Δt (3 Rⁿ − Rⁿ⁻¹) / 2. It carries each rate to the next step."""

    order = 2

    def start(self, model, step, args):
        return model(step.t, step.history[0], args)

    def step(self, model, step, args):
        y = step.history[0]
        rate = model(step.t, y, args)
        y = jax.tree.map(
            lambda y, new, old: y + step.dt * (3 * new - old) / 2, y, rate, step.carried
        )
        return Stepped(y, carried=rate)
