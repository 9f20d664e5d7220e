"""Errors and warnings about fits."""


class ConvergenceWarning(UserWarning):
    """A fit cannot be trusted as it stands. Its ``converged`` is False and its ``problems`` say why."""


class FormatError(ValueError):
    """A file is not a saved fit that this release can open."""
