import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batchlp.select import index_of
from batchlp.simplex.support import Parts


@pytest.mark.parametrize("variables", [20, 64, 75])
def test_a_search_by_parts_names_the_variables_in_order_of_their_keys(variables):
    keys = np.random.default_rng(0).uniform(1, 2, variables)
    with jax.enable_x64(True):
        search = Parts.leading(variables, variables, jnp.asarray(True)).search(lambda pick: pick(jnp.asarray(keys)))
        following, state, key, found = jax.jit(search.following), search.state, jnp.asarray(-1), []
        for _ in range(variables):
            state, key = following(state, key)
            found.append(int(index_of(key, variables)))
    assert found == keys.argsort().tolist()
