"""How much memory the devices have."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

# The share of a card that JAX reserves at its start.
_RESERVED_SHARE = 0.75


def device_capacity() -> int | None:
    """The bytes that the default device can hold, or None if it does not say."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if jax.default_backend() == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return None


def free_bytes(device: Any) -> int | None:
    """The bytes that `device` can still allocate, or None if it does not say."""
    statistics = device.memory_stats()
    if statistics and "bytes_limit" in statistics:
        # From JAX 0.12 the limit is only what the pool may grow to, if no other process holds that memory.
        limit = statistics["bytes_limit"]
        pool = max(statistics.get("pool_bytes", limit), int(_RESERVED_SHARE * limit))
        return min(pool, limit) - statistics.get("bytes_in_use", 0)
    return _free_host_bytes() if device.platform == "cpu" else None


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises a runtime error or a `ValueError` for it, depending on where the allocation failed."""
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


def _free_host_bytes() -> int | None:
    """What Linux reports as available, within a container's limit. Elsewhere, half of the memory."""
    try:
        fields = Path("/proc/meminfo").read_text().split()
        free = 1024 * int(fields[fields.index("MemAvailable:") + 1])
    except (OSError, ValueError):
        return (
            os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2 if hasattr(os, "sysconf") else None
        )
    with contextlib.suppress(OSError, ValueError):
        group = Path("/sys/fs/cgroup")
        usage = (group / "memory.stat").read_text().split()
        free = min(free, int((group / "memory.max").read_text()) - int(usage[usage.index("anon") + 1]))
    return free
