"""A situation: a study, a way to draw its people, and what is known to be true of them."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cordp.study import Study, file

POPULATION = 25  # samples' worth, so that the truth is known to a fifth of a sampling error


@dataclass(frozen=True)
class Situation:
    name: str
    document: dict
    """The study file, without its version and ε."""
    draw: Callable[[np.random.Generator, int], pd.DataFrame]
    """The rows of so many people."""
    people: int = 8000
    nulls: tuple[str, ...] = ()
    """The terms and tests whose null hypothesis is true."""
    is_true_model: bool = True
    may_withhold: bool = False
    """Whether it is so hard that a caution or no value is a fair answer for most of its terms."""
    unknowable: tuple[str, ...] = ()
    """The terms that have no finite value, and so must be given none."""
    must_flag: tuple[str, ...] = ()
    """The terms that must have a caution or no value."""
    false_reasons: tuple[str, ...] = ()
    """Words that would be untrue as the reason for a missing value."""
    for_r: Callable[[pd.DataFrame], pd.DataFrame] = lambda rows: rows
    """Does for R what the study's `where`, `from` and rules for a person's rows ask of cordp."""
    table: Callable[[], pd.DataFrame] | None = None
    """The whole population, if it is a table and not made up."""

    def study(self, epsilon: float, **keys) -> Study:
        return Study(
            file.parse({"version": file.VERSION, "epsilon": epsilon} | keys | self.document)
        )

    def rng(self, *stream: int) -> np.random.Generator:
        """Its own, so that no figure depends on which other situations are run."""
        return np.random.default_rng([zlib.crc32(self.name.encode()), *stream])

    def sample(self, seed: int, run: int) -> pd.DataFrame:
        return self.draw(self.rng(1, seed, run), self.people)

    def population(self) -> tuple[pd.DataFrame, float]:
        """The rows whose figures are the truth, and how many samples' worth they are."""
        if self.table:
            return self.table(), len(self.table()) / self.people
        return self.draw(self.rng(0), POPULATION * self.people), POPULATION


def columns_of(specs: dict) -> dict:
    """A study's columns, from a range as a tuple, a list of categories, or the column's own table.
    The first two have no statistics of their own."""
    return {
        name: spec
        if isinstance(spec, dict)
        else {"range" if isinstance(spec, tuple) else "categories": list(spec), "weight": 0}
        for name, spec in specs.items()
    }
