"""Optional and slow dependencies, imported when first used."""

import importlib
from types import ModuleType

import jax


def blackjax() -> ModuleType:
    """It makes arrays as it loads, which inside a trace would stay in it as dead tracers."""
    with jax.core.eval_context():
        return importlib.import_module("blackjax")


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `python -m pip install {package}`, "
            f'or in a checkout of gmki-jax with `python -m pip install ".[{extra}]"`.'
        ) from error
