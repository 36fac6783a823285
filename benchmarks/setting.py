"""The machine, the versions and the method, which belong with every figure."""

from __future__ import annotations

import os
import platform
from importlib import metadata
from pathlib import Path

from benchmarks.measure import METHOD

_PACKAGES = ("qrgap", "numba", "numpy", "scipy")
_PEERS = ("quantecon", "stormpy", "mdpsolver", "pymdptoolbox", "stockpyl", "dynaplex")


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text(encoding="utf-8").splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def describe() -> str:
    load = f", load {os.getloadavg()[0]:.1f} at the start" if hasattr(os, "getloadavg") else ""
    versions = ", ".join(map(_version, _PACKAGES + _PEERS))
    return (
        "## Setting\n\n"
        f"- Machine: {_processor()}, {os.cpu_count()} cores, {platform.system()}{load}.\n"
        f"- Versions: Python {platform.python_version()}, {versions}. HiGHS is scipy's.\n"
        f"- Method: {METHOD}"
    )
