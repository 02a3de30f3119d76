"""Optional dependencies."""

import importlib
from types import ModuleType

from petlab.errors import PetlabError


def require_extra(module: str, extra: str, what: str) -> ModuleType:
    """Import a module that an extra installs, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise PetlabError(
            f"{what} needs {module}, which is not installed. Install petlab with the extra [{extra}], "
            f"or run: python -m pip install {module}"
        ) from None
