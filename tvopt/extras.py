"""Imports what only an extra installs."""

import importlib
from typing import Any

_EXTRAS = {
    "matplotlib": ("Plots need matplotlib", "plot", "matplotlib"),
    "distributed": ("`client=` needs Dask", "dask", '"dask[distributed]"'),
    "torch": ("`tvopt.torch` needs PyTorch", "torch", "torch"),
}


def import_extra(package: str) -> Any:
    """The package, or an ImportError that says how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError as cause:
        need, extra, requirement = _EXTRAS[package]
        raise ImportError(
            f"{need}, which comes with the extra tvopt-cvxpy[{extra}]: "
            f'run pip install ".[{extra}]" in a clone, or pip install {requirement}.'
        ) from cause
