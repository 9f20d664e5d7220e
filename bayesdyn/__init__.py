"""Estimate how people's earnings move over time."""

from importlib import import_module as _import_module
from typing import Any as _Any

from bayesdyn import _registry

__version__ = "0.1.0"
__all__ = sorted([*_registry.EXPORTS, "datasets", "prepare"])


def __getattr__(name: str) -> _Any:
    if name in _registry.MODULES:
        return _import_module(f"bayesdyn.{name}")
    if name in _registry.EXPORTS:
        return _registry.resolve(name)
    raise AttributeError(f"module 'bayesdyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
