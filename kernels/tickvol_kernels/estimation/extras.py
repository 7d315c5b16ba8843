"""Libraries of the optional `research` extra, which load only when needed."""

import importlib
from typing import Any


class MissingExtraError(ImportError, ValueError):
    """Also a ValueError, so that commands report it in one line like any other fault that a user can mend."""


def research(module: str, purpose: str) -> Any:
    """Import part of arch, matplotlib or statsmodels, or say how to install them."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtraError(
            f"{module.partition('.')[0]} is needed for {purpose}: in tickvol's checkout, "
            "run `pip install '.[research]'` or `make setup`"
        ) from None
