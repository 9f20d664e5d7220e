"""A reason why an answer may mislead, with a stable name and its cure."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

#: Arguments of a model or of its ``fit``.
type Remedy = Mapping[str, Any]

UNKNOWN = "unknown"


class Caution(str):
    """A sentence on why a fit may mislead on these data. It is a ``str``, with two attributes more.

    Attributes
    ----------
    code
        A stable name for the cause, listed in the manual. Test this, and not the wording. It is ``"unknown"``
        in a fit that was saved before cautions had codes.
    remedy
        Arguments of the model or of ``fit`` that remove the cause, which :meth:`Fit.apply_remedies` applies.
        It is empty where the cure is to change the data or the family; the sentence then says how.

    Examples
    --------
    >>> caution = bd.Caution("The AR(1) does not start from zero.", "initial_variance", {"ar_initial": True})
    >>> caution.code, caution.remedy, caution.endswith("zero.")
    ('initial_variance', {'ar_initial': True}, True)
    """

    code: str
    remedy: dict[str, Any]

    def __new__(cls, text: str, code: str = UNKNOWN, remedy: Remedy | None = None) -> Self:
        caution = super().__new__(cls, text)
        caution.code = code
        caution.remedy = dict(remedy or {})
        return caution


def as_cautions(sentences: Iterable[str]) -> list[Caution]:
    """Give plain sentences, as from an older file or an outside family, the code ``"unknown"``."""
    return [each if isinstance(each, Caution) else Caution(each) for each in sentences]


def joint_remedy(cautions: Iterable[str]) -> dict[str, Any]:
    """Return the arguments that all the remedies ask for. Where two differ, the later wins."""
    return {name: value for caution in as_cautions(cautions) for name, value in caution.remedy.items()}


def as_arguments(remedy: Remedy) -> str:
    """Write a remedy as the user would type it."""
    return ", ".join(f"{name}={value!r}" for name, value in remedy.items())
