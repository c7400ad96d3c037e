"""A study: each site's sum of its people's blocks, turned into statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cordp.inputs import export
from cordp.inputs.request import AS_SAVED, ReadOptions
from cordp.kinds.interface import Offer, Report, Source
from cordp.study import Site, Study
from cordp_client.stages import Staged
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result


@dataclass(frozen=True)
class Studies:
    """Raises PrivacyError unless the plan has the sensitivity and budget of the study."""

    plan: Plan
    study: Study
    earlier: Sequence[Result] = ()
    """In a study of several stages, the results that there are before the latest."""
    site: str | None = None
    """The client's id, which the study's expressions know as site()."""
    warning = None

    def __post_init__(self) -> None:
        self.study.check_plan(self.plan)

    def offer(self, data: Any, options: ReadOptions = AS_SAVED) -> Offer:
        return self._offer_of(self.study.read(data, options, lenient=True, site=self.site))

    def read(self, source: Source) -> Offer:
        """Where the file is one person's, a refusal for a cell would tell the server of it."""
        lenient = self.study.design.is_of_clients
        return self._offer_of(self.study.read(source.path, source.options, lenient, self.site))

    def answer(self, result: Result) -> Result:
        basis = self.study.basis(result, self.plan, self.earlier)
        return replace(result, statistics=basis.statistics, sites=basis.sites)

    def report(self, result: Result) -> Report:
        from cordp.study import report, terminal

        study, plan = self.study, self.plan
        basis = study.basis(result, plan, self.earlier)
        statistics = basis.statistics
        sites = {"sites": list(basis.sites), "lost_sites": basis.lost} if basis.sites else {}
        noisy_sum = export.round_files(result.round, result.estimate, None)
        return Report(
            keys=lambda: {"statistics": statistics, "adjacency": plan.adjacency, **sites},
            shown=lambda headline: [headline, *terminal.shown(study, plan, statistics, basis)],
            files=lambda: report.files(study, basis.latest, plan, statistics, basis) | noisy_sum,
        )

    def _offer_of(self, site: Site) -> Offer:
        if self.study.stages > 1:
            after = Staged(partial(site.total, plan=self.plan), site.digest)
            return Offer(partial(after, ()), warnings=site.warnings, draw_after=after)
        total = site.total()
        if self.study.design.is_of_clients:
            vector = total.vector(self.plan.clip)
            return Offer(lambda: vector, warnings=site.warnings)
        return Offer(lambda: total, warnings=site.warnings)
