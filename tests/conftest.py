import os
import signal

import pytest


def pytest_configure(config):
    # Apart from the user's own kernels, and kept between test runs.
    os.environ["METAPOP_CACHE_DIR"] = str(config.cache.mkdir("kernels"))
    # A shell starts background jobs deaf to Ctrl-C, and their children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    config.addinivalue_line("filterwarnings", "ignore::metapop.MetapopWarning")


@pytest.fixture(scope="session")
def small_result():
    import metapop

    return metapop.simulate("drift_mutation", overrides={"run.agents": 3000, "record.frames": 32})
