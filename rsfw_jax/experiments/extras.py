"""The optional packages of the `experiments` extra."""

import importlib.util

HOW_TO_INSTALL = 'install the `experiments` extra, as with pip install ".[experiments]" in a checkout'


class MissingExtraError(ModuleNotFoundError):
    """Something needs a package that is not installed."""


def is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def require(module: str, purpose: str) -> None:
    if not is_installed(module):
        raise MissingExtraError(f"{purpose} needs {module}: {HOW_TO_INSTALL}.")
