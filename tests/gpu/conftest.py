import pytest


@pytest.fixture(scope="session")
def is_simulated(pytestconfig):
    return pytestconfig.getoption("--simulate-gpu")


@pytest.fixture(scope="session", autouse=True)
def card(is_simulated, pytestconfig):
    import jax

    from jkengine.compute import accelerators
    from tests.gpu.simulated import simulate_cards

    if is_simulated:
        assert pytestconfig.getoption("markexpr") == "gpu", "No other test may share a process with simulated cards."
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", 2)
        simulate_cards()
    if not accelerators.cards():
        pytest.skip("JAX has no GPU")
    return accelerators.cards()[0]
