"""The arguments of ``read_panel``, checked once and handed to each stage of the reading."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesdyn.data.errors import DataError, check_choice, check_count

WAVE = "{wave}"
_WAVE_NAMES = (
    "wave_names takes each variable's column in each wave, as in {'pay': {1990: 'V17829', 1991: 'V19129'}}."
)


def stem_of(pattern: str) -> str:
    """The name of a variable without its wave: "pay" for "{wave}_pay"."""
    before, found, after = pattern.partition(WAVE)
    return (before.rstrip("_ .-") + after).strip("_ .-") if found else pattern


@dataclasses.dataclass(frozen=True)
class Options:
    """See :func:`bayesdyn.read_panel`."""

    id: str | Sequence[str] = "id"
    time: str | Sequence[str] = "year"
    y: str = "y"
    age: str | None = None
    birth_year: str | None = None
    weights: str | None = None
    minimum: Any = None
    zeros: str = "drop"
    waves: Mapping[Any, Any] | None = None
    log: bool = False
    missing: Any = None
    step: int | None = None
    time_format: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    wave_names: Any = None
    dictionary: Any = None
    cluster: str | None = None
    strata: str | None = None

    def __post_init__(self) -> None:
        check_choice("value of zeros", self.zeros, ("drop", "keep"))
        if self.step is not None:
            check_count("step", self.step, 1)
        if self.age and self.birth_year:
            raise DataError("Give age= or birth_year=, not both.")
        if self.waves is not None and not isinstance(self.waves, Mapping | pd.Series):
            raise DataError("waves= takes the date of each wave, as in waves={'a': 2009, 'b': 2010}.")
        if not self.ids or not self.times or not all(isinstance(name, str) for name in self.wanted):
            raise DataError(
                "Name each column by text: id=, time=, y=, age=, birth_year=, weights=, cluster= and strata=."
            )
        if any(len(re.findall(WAVE, name)) > 1 for name in self.wanted):
            raise DataError(f"A pattern may hold {WAVE} only once.")

    @property
    def ids(self) -> list[str]:
        """The columns of the id."""
        return list(self.id) if isinstance(self.id, list | tuple) else [self.id]  # type: ignore[list-item]

    @property
    def times(self) -> list[str]:
        """The columns of the date."""
        return list(self.time) if isinstance(self.time, list | tuple) else [self.time]  # type: ignore[list-item]

    @property
    def measures(self) -> dict[str, str]:
        """The columns of numbers that were named, by the argument that names each."""
        minimum = self.minimum if isinstance(self.minimum, str) else None
        given = {"age": self.age, "birth_year": self.birth_year, "weights": self.weights, "minimum": minimum}
        return {"y": self.y} | {role: name for role, name in given.items() if name is not None}

    @property
    def design(self) -> dict[str, str]:
        """The columns of clusters and strata that were named, by the argument that names each."""
        given = {"cluster": self.cluster, "strata": self.strata}
        return {role: name for role, name in given.items() if name is not None}

    @property
    def names_by_wave(self) -> dict[str, dict[Any, str]]:
        """``wave_names`` as plain dicts, without the waves in which a variable has no name."""
        try:
            given = {} if self.wave_names is None else self.wave_names
            found = {
                variable: {wave: name for wave, name in names.items() if not pd.isna(name) and name != ""}
                for variable, names in given.items()
            }
        except (AttributeError, ValueError):
            raise DataError(_WAVE_NAMES) from None
        for variable, names in found.items():
            if not names or not all(isinstance(name, str) for name in [variable, *names.values()]):
                raise DataError(_WAVE_NAMES)
        return found

    @property
    def wanted(self) -> list[str]:
        """The names that a header is likely to have."""
        by_wave = [name for names in self.names_by_wave.values() for name in names.values()]
        return [*self.ids, *self.times, *self.measures.values(), "age", *self.design.values(), *by_wave]

    def without_patterns(self) -> "Options":
        """The options for the table once it is long."""
        stems: dict[str, Any] = {role: stem_of(name) for role, name in self.measures.items()}
        return dataclasses.replace(self, **stems, wave_names=None)
