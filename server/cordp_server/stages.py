"""Who may take part in the later stages of a study, with trustees or without, and for how long."""

import logging
import math
from collections.abc import Collection

from cordp_common.errors import Reason, RefusedError
from cordp_server.options import Options
from cordp_server.roll_call import named

log = logging.getLogger("cordp.server")


class Stages:
    """A later stage takes just the sites of the stage before, and waits for them all.

    So the sites only ever become fewer, and only by `stage_deadline`. Each result names its own,
    since a model must not be fitted to a changing set of rows. A stage that nobody answers says
    nothing about who is gone, and so loses no site.
    """

    def __init__(self, options: Options) -> None:
        self.are_several = options.stages > 1
        self.sites: frozenset[str] | None = None
        """Those that a later stage takes. None until the first stage has its uploads."""
        self._deadline = options.stage_deadline

    @property
    def is_later(self) -> bool:
        return self.sites is not None

    def admits(self, name: str) -> bool:
        return self.sites is None or name in self.sites

    def check(self, name: str) -> None:
        if not self.admits(name):
            raise RefusedError(
                Reason.NOT_SEATED,
                f"an earlier stage of the study closed without {name!r}, "
                "and later stages take only the sites that it had",
            )

    def closing_time(self, now: float) -> float:
        """When a later stage that opens or resumes now goes on without its missing sites."""
        return math.inf if self._deadline is None else now + self._deadline

    def go_on_with(self, number: int, uploaders: Collection[str]) -> frozenset[str]:
        """Notes who uploaded for a round that takes no more. Returns the sites that are lost."""
        if not self.are_several or not uploaders:
            return frozenset()
        lost = (self.sites or frozenset()).difference(uploaders)
        self.sites = frozenset(uploaders)
        if lost:
            log.warning(
                "stage %d goes on without %s, and so does the rest of the study",
                *(number, named(lost)),
            )
        return lost

    def log_awaited(self, number: int, missing: Collection[str]) -> None:
        until = "with no limit; --stage-deadline, which a restart may add, goes on without them"
        if self._deadline is not None:
            until = f"until its --stage-deadline of {self._deadline:g} s"
        log.warning("stage %d is waiting for %s, %s", number, named(missing), until)
