"""The kinds of data: each turns a client's data into one vector, and a sum back into an answer.

The kind is chosen here, once. The client, server, simulator and commands only use `Kind`.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from cordp.kinds.interface import Kind, Offer, Report, Source
from cordp_client.policy import OptIn
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.files import PathLike
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result, Terms
from cordp_common.transport.schema import Column

if TYPE_CHECKING:
    from cordp.study import Study

__all__ = ["Kind", "Offer", "Report", "Source", "after", "as_study", "choose", "for_client"]


def choose(
    plan: Plan,
    *,
    columns: Sequence[Column] = (),
    study: "Study | None" = None,
    buffers: Sequence[str] = (),
    site: str | None = None,
    allowed: OptIn | None = None,
) -> Kind:
    """The kind that a session of this plan has, with these bounded columns or this study.

    `allowed` is the weaker adjacency that the client accepts, whichever the plan has.
    """
    if study is not None:
        from cordp.kinds.studies import Studies

        if columns:
            raise ConfigError("a study has its own ranges, so it takes no bounds")
        return Studies(plan, study, site=site)
    if plan.adjacency == "row":
        from cordp.kinds.row_sums import Rows

        if columns:
            raise ConfigError("bounds average whole clients; for each row's privacy, use a study")
        return Rows(plan)
    if allowed == "row":
        from cordp.kinds.row_sites import RowSiteArrays, RowSiteMeans

        return RowSiteMeans(plan, tuple(columns)) if columns else RowSiteArrays(plan, buffers)
    if columns:
        from cordp.kinds.means import Means

        return Means(plan, tuple(columns))
    from cordp.kinds.arrays import Arrays

    return Arrays(plan, buffers)


def for_client(
    terms: Terms,
    study: "Study | None",
    buffers: Sequence[str] = (),
    site: str | None = None,
    allowed: OptIn | None = None,
) -> Kind:
    """The kind that the server announced, if that is the study which the client holds, or none."""
    if study is None and terms.study:
        raise PrivacyError("the server runs a study; to take part, pass your copy with --study")
    if study is not None and terms.study != study.canonical:
        raise PrivacyError(_other_study(terms.study, study))
    try:
        return choose(
            terms.plan,
            columns=terms.columns,
            study=study,
            buffers=buffers,
            site=site,
            allowed=allowed,
        )
    except ConfigError as error:
        raise PrivacyError(f"the server's terms contradict each other: {error}") from None


def after(kind: Kind, earlier: Sequence[Result]) -> Kind:
    """The kind that answers and reports a study's last stage, given all the `earlier` ones."""
    if not earlier:
        return kind
    from cordp.kinds.studies import Studies

    assert isinstance(kind, Studies)
    return replace(kind, earlier=tuple(earlier))


def as_study(study: "Study | PathLike | None") -> "Study | None":
    """A `study=` argument: a study, or the path of its file."""
    if study is None:
        return None
    from cordp.study import Study

    if isinstance(study, str | os.PathLike):
        return Study.load(study)
    if not isinstance(study, Study):
        raise ConfigError(f"study must be a cordp.Study, not {type(study).__name__}")
    return study


def _other_study(announced: str, study: "Study") -> str:
    if not announced:
        return "this client holds a study, but the server runs none"
    try:
        difference = study.difference(study.from_canonical(announced))
    except ConfigError as error:
        return f"the server's study is not valid: {error}"
    return f"the server's study differs from this client's: {difference or 'in its form'}"
