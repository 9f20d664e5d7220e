"""Errors and warnings about fits."""

import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class ConvergenceWarning(UserWarning):
    """A fit cannot be trusted as it stands. Its ``converged`` is False and its ``problems`` say why."""


class ModelWarning(UserWarning):
    """The computation succeeded, but the answer may mislead. The fit's ``cautions`` give the size and the remedy."""


class FormatError(ValueError):
    """A file is not a saved fit that this release can open."""


def warn(message: str, category: type[Warning]) -> None:
    """Raise a warning that points at the user's own line."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(_PACKAGE,))
