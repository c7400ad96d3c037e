"""A study: each site's sum of its people's blocks, turned into statistics."""

from dataclasses import dataclass, replace
from typing import Any

from cordp.inputs import export
from cordp.kinds.interface import Offer, Report, Source
from cordp.study import Site, Study
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result


@dataclass(frozen=True)
class Studies:
    """Raises PrivacyError unless the plan has the sensitivity and budget of the study."""

    plan: Plan
    study: Study
    warning = None

    def __post_init__(self) -> None:
        self.study.check_plan(self.plan)

    def offer(self, data: Any) -> Offer:
        return _offer_of(self.study.read(data, lenient=True))

    def read(self, source: Source) -> Offer:
        return _offer_of(self.study.read(source.path, source.options))

    def answer(self, result: Result) -> Result:
        return replace(result, statistics=self.study.statistics(result, self.plan))

    def report(self, result: Result) -> Report:
        from cordp.study import report, terminal

        study, plan = self.study, self.plan
        statistics = study.statistics(result, plan)
        noisy_sum = export.round_files(result.round, result.estimate, None)
        return Report(
            keys=lambda: {"statistics": statistics, "adjacency": plan.adjacency},
            shown=lambda headline: [headline, *terminal.shown(study, plan, statistics)],
            files=lambda: report.files(study, result, plan, statistics) | noisy_sum,
        )


def _offer_of(site: Site) -> Offer:
    total = site.total()
    return Offer(lambda: total, warnings=site.warnings)
