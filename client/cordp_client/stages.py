"""What a site's ways through a study in stages share, whether it connects or answers by file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from cordp_client.participant import Contribution
from cordp_common.errors import SessionError
from cordp_common.transport.messages import Result


@dataclass(frozen=True)
class Staged:
    """A site's table, which gives a contribution to each stage."""

    draw: Callable[[Sequence[Result]], Contribution] = field(repr=False)
    table_digest: bytes = field(repr=False)
    """Tells this table from another. It goes into the site's state, and nowhere else."""

    def __call__(self, earlier: Sequence[Result]) -> Contribution:
        """The contribution that follows the results of the earlier stages.

        A stage with no result is not among them, so the next repeats its settings.
        """
        return self.draw(earlier)


def left_out(number: int) -> SessionError:
    """The error for a site that was not counted in this stage."""
    other_state = "; if it did take part, give it the --state that it had then"
    return SessionError(
        f"stage {number} of the study closed without this site, and each later stage admits only "
        f"the sites of the one before{other_state if number == 1 else ''}"
    )
