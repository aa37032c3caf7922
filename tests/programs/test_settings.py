"""JAX's checks, guards and meshes around igjax's own loops, and an interrupt in them."""

import signal
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import igjax
from igjax import Clayton
from igjax._programs import map_in_threads, on_host_terms, side_by_side
from igjax.regression import QuantileRegressor

X = np.random.default_rng(0).gamma(2.0, size=(100, 3)).cumsum(1)
U, VINE = igjax.pseudo_obs(X), igjax.Vine({(0, 1): Clayton(2.0), (1, 2): Clayton(1.0)})
GUARDS = {
    "guard": lambda: jax.transfer_guard("disallow_explicit"),
    "to the device": lambda: jax.transfer_guard_host_to_device("disallow"),
    "to the host": lambda: jax.transfer_guard_device_to_host("disallow"),
    "between devices": lambda: jax.transfer_guard_device_to_device("disallow"),
}
SETTINGS = GUARDS | {
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "disable_jit": jax.disable_jit,
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("rows",))),
}
LOOPS = {
    "fit": lambda: igjax.fit(VINE, X, ranks=True, method="sequential").cov,
    "compare": lambda: igjax.compare(X[:, :2], [Clayton, igjax.Gaussian]).best.cov,
    "learn_vine": lambda: igjax.learn_vine(X, [Clayton]).cov,
    "regressor": lambda: (
        QuantileRegressor(candidates=[Clayton]).fit(X[:, 1:], X[:, 0]).predict(X[:, 1:])
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_gives_the_same_answer_under_any_setting(loop):
    expected = LOOPS[loop]()
    for setting in SETTINGS.values():
        with setting():
            before = dict(jax.config.values), jax.sharding.get_mesh()
            assert_allclose(LOOPS[loop](), expected, 1e-12)
            assert before == (dict(jax.config.values), jax.sharding.get_mesh())


@pytest.mark.slow
def test_a_guard_for_the_whole_process_is_lifted_in_the_workers_too():
    expected, name = igjax.learn_vine(X, [Clayton, igjax.Gaussian]).loglik, "jax_transfer_guard"
    jax.config.update(name, "disallow")
    try:
        assert igjax.learn_vine(X, [Clayton, igjax.Gaussian]).loglik == expected
    finally:
        jax.config.update(name, None)


@pytest.mark.slow
@pytest.mark.parametrize("guard", GUARDS)
def test_under_a_guard_a_method_stays_on_the_device(guard):
    expected, u = VINE.log_prob(U), jax.device_put(U)
    with GUARDS[guard]():
        assert not on_host_terms(u)
        found = VINE.log_prob(u), VINE.log_prob(U)
    assert_allclose(found, [expected] * 2, 1e-10)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("nested", [False, True])
def test_an_interrupt_does_not_wait_for_a_worker_and_ends_it(nested):
    caller_is_back, ended, log = threading.Event(), threading.Event(), []
    VINE.pairs[0, 1].log_prob(U[:, :2])

    def task(is_first=True):
        if not is_first:
            return
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            log.append(caller_is_back.wait(20))  # This stands for a compile.
            VINE.pairs[0, 1].log_prob(U[:, :2])
            log.append("ran another program")
        finally:
            ended.set()

    def outer():
        map_in_threads(task, [True, False])

    # A test run that was started in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            side_by_side([[outer if nested else task]])
    finally:
        signal.signal(signal.SIGINT, handler)
    caller_is_back.set()
    assert ended.wait(20)
    assert log == [True]
