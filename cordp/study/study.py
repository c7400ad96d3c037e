"""`cordp.Study`: what every party holds, and the way from a table to its statistics."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

from cordp.inputs.columns import ReadOptions
from cordp.inputs.request import Reading
from cordp.study import file
from cordp.study.design import Design
from cordp.study.fields import read_document
from cordp.study.layout import Layout, stage_numbers
from cordp.study.site import Site, read_site
from cordp_common.errors import ConfigError, PrivacyError, SessionError, printable
from cordp_common.files import PathLike

if TYPE_CHECKING:
    from cordp.study.basis import Basis
    from cordp_common.planning.budget import Adjacency
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

MAX_ROWS = 10**8  # the public cap on one site's rows, which sets the encoding's range
_AS_SAVED = ReadOptions()


class Study:
    """The statistics to compute and the budget to spend on them. docs/studies.md has the keys."""

    def __init__(self, design: Design) -> None:
        self.design, self.layout = design, Layout(design)

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Reads a study file. A ConfigError gives the key that is wrong, and why."""
        try:
            return cls(file.parse(read_document(path)))
        except ConfigError as error:
            raise ConfigError(f"{printable(os.fspath(path))}: {error}") from None

    @classmethod
    def from_canonical(cls, text: str) -> "Study":
        """The study that a peer sent. Raises ConfigError for any text that is not a valid one."""
        return cls(file.from_text(text))

    @cached_property
    def canonical(self) -> str:
        """The same text for any two files that ask for the same study."""
        return file.to_text(self.design)

    def difference(self, other: "Study") -> str | None:
        """The first key that differs, with its value here and `there` in `other`; or None."""
        return file.difference(self.design, other.design)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self.canonical == other.canonical

    def __hash__(self) -> int:
        return hash(self.canonical)

    def __repr__(self) -> str:
        return f"Study(epsilon={self.epsilon:g}, columns={list(self.design.columns)})"

    @property
    def dim(self) -> int:
        """The number of values that a site uploads."""
        return self.layout.dim

    @property
    def stages(self) -> int:
        """The rounds that one set of results takes: 1, unless a model is fitted in stages."""
        return self.layout.stages

    @property
    def epsilon(self) -> float:
        return self.design.epsilon

    @property
    def delta(self) -> float:
        return self.design.delta

    @property
    def adjacency(self) -> "Adjacency":
        """What the guarantee hides. It is "row" unless each client is one person."""
        return self.design.adjacency

    @property
    def _fixed(self) -> dict[str, Any]:
        """The plan's settings that follow from the study."""
        shape: dict[str, Any] = {"adjacency": self.adjacency, "dim": self.dim}
        shape |= {"clip": 1.0, "sample_rate": 1.0}
        shape |= {"rounds": self.stages, "max_participations": None} if self.stages > 1 else {}
        shape |= {} if self.design.is_of_clients else {"max_rows": MAX_ROWS}
        return shape | {"epsilon": self.epsilon, "delta": self.delta}

    def plan(self, *, clients: int, **settings: Any) -> "Plan":
        """The plan for this many sites. Takes those keywords of `cordp.plan` that are left open."""
        from cordp_common.planning import planner

        if self.design.is_of_clients and settings.get("rows") is not None:
            raise ConfigError(
                "the study has adjacency, so each client is one person; leave out --rows, and give "
                "those expected in a round as --min-responders"
            )
        for name, value in self._fixed.items():
            if settings.get(name) not in (None, value):
                raise ConfigError(
                    f"the study sets {name} to {value}, so it cannot be {settings[name]}; "
                    "leave it out" + ", or change the study file" * (name in ("epsilon", "delta"))
                )
        return planner.plan(clients=clients, **settings | self._fixed)

    def check_plan(self, plan: "Plan") -> None:
        """Raises PrivacyError unless the plan has this study's unit, sensitivity and budget."""
        for name, value in self._fixed.items():
            if getattr(plan, name) != value:
                raise PrivacyError(
                    f"the plan is not this study's: its {name} is {getattr(plan, name)}, and the "
                    f"study needs {value}; make the plan with study.plan()"
                )

    def read(
        self,
        source: Any,
        options: ReadOptions = _AS_SAVED,
        lenient: bool = False,
        site: str | None = None,
        **reading: Unpack[Reading],
    ) -> Site:
        """One site's file, data frame or mapping of columns, read and checked whole.

        A study with `adjacency` also takes one record, as a dict, or a list of them.
        With `lenient`, no cell can cause a refusal: one that is unreadable counts as missing.
        `site` is the client's id, which the study's expressions know as `site()`.
        The other keywords say how to read a file, as the flags of `cordp client` do, such as
        `header_line=3` or `skip_last=1`.
        """
        options = replace(options, **reading)
        return read_site(self.design, self.layout, source, options, lenient, site)

    def statistics(
        self, result: "Result", plan: "Plan", earlier: Sequence["Result"] = ()
    ) -> list[dict[str, Any]]:
        """One record for each statistic, overall and then by group.

        In a study of several stages, `result` is the last one's, and `earlier` has all the others.
        Leave out only a stage that has no result. If a site was lost, the statistics come from the
        stages before that or from those after, and `basis` says which.
        """
        return self.basis(result, plan, earlier).statistics

    def basis(self, result: "Result", plan: "Plan", earlier: Sequence["Result"] = ()) -> "Basis":
        """The same `statistics`, with the stages that are `used` and the `sites` behind them."""
        from cordp.study.basis import choose_basis

        results = [*earlier, result] if self.stages > 1 else [result]
        rounds = [each.round for each in results]
        # Only a server that names the sites can have gone on without a stage.
        has_gaps = bool(result.sites) and rounds == stage_numbers(results, self.stages)
        if len(results) != self.stages and not has_gaps:
            raise SessionError(
                f"the study's statistics need the results of all its {self.stages} stages, "
                f"not of {len(results)}"
            )
        return choose_basis(self.design, self.layout, plan, results)
