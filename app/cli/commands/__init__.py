"""One module a command. Each imports late what it needs, so none waits for another's libraries."""

import importlib
import pkgutil

from app.cli.arguments import cli

__all__ = ["cli"]

for _module in pkgutil.iter_modules(__path__, f"{__name__}."):
    importlib.import_module(_module.name)
