"""Who may take part in the later stages of a study, with trustees or without."""

from collections.abc import Iterable

from cordp_common.errors import Reason, RefusedError
from cordp_server.options import Options


class Stages:
    """A later stage takes just the sites of the first, and waits for them all.

    A model that was fitted to a changing set of rows would be wrong.
    """

    def __init__(self, options: Options) -> None:
        self.are_several = options.stages > 1
        self.sites: frozenset[str] | None = None
        """Those that a later stage takes. None until the first stage has its uploads."""

    @property
    def is_later(self) -> bool:
        return self.sites is not None

    def admits(self, name: str) -> bool:
        return self.sites is None or name in self.sites

    def check(self, name: str) -> None:
        if not self.admits(name):
            raise RefusedError(
                Reason.NOT_SEATED,
                f"{name!r} was not counted in the study's first stage, "
                "and later stages take only the sites that were",
            )

    def go_on_with(self, uploaders: Iterable[str]) -> None:
        """Notes who uploaded for a round that takes no more."""
        if self.are_several and self.sites is None:
            self.sites = frozenset(uploaders)
