"""What a timing depends on, besides the code that is timed."""

import contextlib
import datetime
import os
import platform
import subprocess
from importlib import metadata
from pathlib import Path

import jax
from threadpoolctl import threadpool_info

import rsfw_jax as rsfw

PACKAGES = ("jax", "numpy", "scipy", "scikit-learn", "jaxopt")
VARIABLE_PREFIXES = ("OPENBLAS_", "OMP_", "MKL_", "XLA_", "JAX_")


def _processor():
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _commit():
    """Of the solver that was imported, which need not be the one beside this file."""
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        command = ["git", "describe", "--always", "--dirty"]
        folder = Path(rsfw.__file__).parent
        return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout.strip()
    return "unknown"


def environment():
    versions = {"python": platform.python_version()}
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    fields = ("internal_api", "version", "architecture", "num_threads")
    pools = {" ".join(str(pool[field]) for field in fields if pool.get(field)) for pool in threadpool_info()}
    return {
        "date": datetime.date.today().isoformat(),
        "commit": _commit(),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "versions": versions,
        "thread_pools": sorted(pools),
        "variables": {
            name: os.environ[name] for name in sorted(os.environ) if name.startswith(VARIABLE_PREFIXES)
        },
    }
