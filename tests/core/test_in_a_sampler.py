"""Models inside other people's code: a sampler that proposes absurd values, and a network as a field."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value

import epigrad as eg


class Explosive(eg.Model):
    """I' = k I² reaches infinity at t = 1/k."""

    k: float

    def start(self):
        return {"I": 1.0}

    def flows(self, t, y, u):
        return [eg.flow(None, "I", self.k * y.I**2, name="arrivals")]


def test_a_failed_solve_is_an_error_or_else_nan():
    with pytest.raises(eg.SolveError):
        eg.simulate(Explosive(0.5), 4)
    runs = jax.vmap(lambda k: eg.simulate(Explosive(k), 4, throw=False))(jnp.array([0.1, 0.5]))
    assert runs["I"][0] == pytest.approx(1 / (1 - 0.1 * np.arange(5)))
    assert runs["arrivals"][0] == pytest.approx(0.1 * np.square(runs["I"][0]))
    assert np.isnan(runs["I"][1]).all()
    assert np.isnan(runs["infections"][1]).all()


@pytest.mark.slow
def test_a_users_own_numpyro_model_survives_failed_solves():
    def model():
        k = numpyro.sample("k", dist.Uniform(0, 0.6))
        numpyro.factor("solved", 0 * eg.simulate(Explosive(k), 4, solver=eg.Solver(rtol=1e-5), throw=False)["I"][0])

    mcmc = MCMC(NUTS(model, init_strategy=init_to_value(values={"k": 0.1})), num_warmup=50, num_samples=300)
    mcmc.progress_bar = False
    mcmc.run(jax.random.key(0))
    # Every k above 1/4 fails, so the posterior is the prior cut there.
    assert mcmc.get_extra_fields()["diverging"].any()
    assert 0.2 < mcmc.get_samples()["k"].max() < 0.2501


class Learned(eg.Model):
    force: eqx.nn.MLP

    def start(self):
        return {"S": 0.99, "I": 0.01}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", jnp.exp(self.force(y.I)) * y.S * y.I), eg.flow("I", None, 0.2 * y.I)]


def test_a_network_is_differentiated_like_any_other_field():
    model = Learned(eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=jax.random.key(0)))

    def infections(model):
        return eg.simulate(model, 5)["infections"][-1]

    def shifted(by):
        return eqx.tree_at(lambda model: model.force.layers[1].bias, model, replace_fn=lambda bias: bias + by)

    difference = (infections(shifted(1e-5)) - infections(shifted(-1e-5))) / 2e-5
    assert jax.grad(infections)(model).force.layers[1].bias[0] == pytest.approx(float(difference), rel=1e-6)


def test_a_path_in_place_of_a_number_is_refused_with_the_remedy():
    path = eg.Steps([2, 1], every=30)
    with pytest.raises(eg.InputError, match=r'inputs=\{"r0"'):
        eg.models.Network(r0=path)
    with pytest.raises(eg.InputError, match=r'inputs=\{"k"'):
        eg.simulate(Explosive(path), 4)
