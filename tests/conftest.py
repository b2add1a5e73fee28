"""Settings and fixtures shared by all tests."""

import os
from importlib.metadata import version
from pathlib import Path

# The problems here are tiny, so the suite's time is compile time: skip LLVM's optimiser.
# JAX 0.10 also has a code generator that is quicker to run.
_flags = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _flags)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "Agg")
# OpenBLAS threads spin while they wait, which starves the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data_folder():
    """The folder that holds the real HIGGS and Covertype files."""
    folder = os.environ.get("RSFW_DATA", "")
    if not folder or not all((Path(folder) / name).exists() for name in ("HIGGS.csv.gz", "covtype.data.gz")):
        pytest.skip("set RSFW_DATA to a folder with HIGGS.csv.gz and covtype.data.gz")
    return Path(folder)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_programs():
    """Hundreds of live executables would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    seen = []

    def listen(event, _duration, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_addoption(parser):
    parser.addoption(
        "--exhaustive",
        action="store_true",
        help="run every pairing of set and method, and 2,000 random problems",
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--exhaustive"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("exhaustive")])
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]
