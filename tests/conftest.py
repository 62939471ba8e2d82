import gc
import os
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

from tests import shapes

ROOT = Path(__file__).parents[1]
# On a GPU, the workers and the commands that tests start share one card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Workers and the commands that tests start share compiled programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".jax_cache")

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Most of the tests' time is XLA's optimiser, so `make test` turns it down. `--all` compiles as
# users' runs do, and so does `test_as_a_user.py` always.
_LESS_OPTIMISATION = "--xla_backend_optimization_level=1"
if metadata.version("jaxlib").startswith("0.10."):  # later ones abort on this flag
    _LESS_OPTIMISATION += " --xla_cpu_use_fusion_emitters=false"


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="add the long tests, and compile in full")


def pytest_configure(config):
    install_import_hook("jaxcop_kernels", f"{shapes.__name__}.checked")
    if not config.getoption("--all"):
        os.environ.setdefault("XLA_FLAGS", _LESS_OPTIMISATION)


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    for item in items:
        for marker in item.iter_markers("long_when"):
            if any(word in item.callspec.id for word in marker.args):
                item.add_marker(pytest.mark.long)


def pytest_runtest_setup(item):
    if item.get_closest_marker("long") and not item.config.getoption("--all"):
        pytest.skip("a long test: make test-all")


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled program holds memory maps, and at Linux's limit of 65,530 XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        import jax

        from jaxcop_kernels.numerics import compilation

        compilation.forget()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def unoptimised(request):
    """For a module that compiles much and runs little, and for the processes that it starts."""
    import jax

    with pytest.MonkeyPatch.context() as patch:
        if not request.config.getoption("--all"):
            patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
            jax.config.update("jax_disable_most_optimizations", True)
        yield
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["cpu", "accelerator"])
def form(request, monkeypatch):
    """Each form of the kernels in turn.

    Particle Gibbs gets stretches short enough to cut a path of a few days.
    """
    from jaxcop_kernels.numerics import backend
    from jaxcop_kernels.smc import stretches

    monkeypatch.setattr(stretches, "STEPS", 2)
    monkeypatch.setattr(stretches, "LEAST_DAYS", 2)
    with backend.using(request.param):
        yield request.param


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the market data in ../shared/data, which may not be redistributed")
    return folder


@pytest.fixture
def compiled():
    """The names of the functions that JAX prepares for compilation during a test."""
    import jax

    names = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
