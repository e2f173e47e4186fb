"""Host callbacks in kernels, and compiler options that a JAX may lack."""

import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

from lipjax.sampling import callbacks, fusion


@pytest.mark.parametrize("callback", [jax.pure_callback, io_callback])
def test_a_callback_gets_numpy_arrays_that_it_may_keep(callback):
    seen = []

    def on_host(values):
        seen.append(values["x"])
        return values["x"] + 1

    def kernel(steps, x):
        return jax.lax.fori_loop(0, steps, lambda _, x: callback(on_host, x, {"x": x}), x)

    start = 2**40 + np.arange(5)
    end = callbacks.call_interruptibly(fusion.jit(kernel, 0), 3, start)
    assert all(isinstance(x, np.ndarray) for x in seen)
    assert np.array_equal([*seen, end], start + np.arange(4)[:, None])


def test_a_callback_may_be_written_for_jax_arrays():
    def on_host(key, x):
        return x.at[0].set(7) + jax.random.bits(jax.random.wrap_key_data(key), (2,), "uint8")

    def kernel(_, key, x):
        return jax.pure_callback(on_host, x, key, x)

    key, x = np.array([1, 2], np.uint32), jnp.zeros(2, jnp.int32)
    assert np.array_equal(fusion.jit(kernel, 0)(0, key, x), on_host(key, x))


@pytest.mark.parametrize("batches", [1, 3])
def test_ctrl_c_ends_kernels_at_their_next_callback(batches):
    first = threading.Lock()

    def on_host(x):
        if first.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return x + 1

    def kernel(_, steps):
        start = jnp.int32(0)
        return jax.lax.fori_loop(0, steps, lambda _, x: jax.pure_callback(on_host, x, x), start)

    compiled = fusion.jit(kernel, 0)
    with pytest.raises(KeyboardInterrupt):
        callbacks.map_interruptibly(lambda steps: int(compiled(0, steps)), [10**9] * batches, 2)
    assert compiled(0, 4) == 4


LARGE = """
import jax, jax.numpy as jnp, numpy as np, lipjax as lj

def step(n_active, key, memory, states):
    jax.debug.callback(lambda x: (x + 1).sum(), states)
    own = jax.pure_callback(lambda x: 2 * x, states, states, vmap_method="broadcast_all")
    return memory, jnp.arange(len(own)) + (own < 0) < n_active

options = dict(steps=2, burn_in=0, mean_field=False)
policy = lj.policies.Policy("own", lambda problem: problem.n_active, step)
lj.sweep(lj.load("cycle"), policy, 70_000, seeds=2, **options)
ages = lj.Bandit(lj.models.age_arm(0.7, 300), 0.5)
lj.sweep(ages, lj.policies.lp_update(1), 4, seeds=256, engine="counts", **options)
"""


@pytest.mark.long
def test_large_arguments_do_not_deadlock_with_one_thread():
    environment = os.environ | {"PJRT_NPROC": "1"}
    done = subprocess.run([sys.executable, "-c", LARGE], env=environment, timeout=300)
    assert done.returncode == 0


def test_options_that_jax_lacks_are_left_out(monkeypatch):
    real = fusion.options()
    lacking = {"xla_cpu_of_another_release": True, "xla_cpu_renamed": 3}
    monkeypatch.setattr(fusion, "options", lambda: real | lacking)
    monkeypatch.setattr(fusion, "_refused", set())
    assert fusion.jit(lambda power, x: x**power, 0)(2, 3.0) == 9
    assert fusion._refused == set(lacking)
