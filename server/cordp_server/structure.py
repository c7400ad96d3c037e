"""What the session's values stand for. The first client to say so settles it, if no option did."""

import logging

from cordp_common.errors import Reason, RefusedError
from cordp_common.limits import MAX_AXES
from cordp_common.transport import messages
from cordp_common.transport.schema import Layout, layout_size
from cordp_server.options import Options
from cordp_server.state import ServerState

log = logging.getLogger("cordp.server")


class Structure:
    def __init__(self, options: Options, state: ServerState) -> None:
        self._dim, self._state = options.plan.dim, state
        self.names = state.names()
        self.layout = () if options.columns else options.layout
        if self.layout is None:
            self.layout = state.layout()
        self.digest = messages.layout_digest(self.layout or ())

    def declare(self, layout: Layout) -> Layout:
        """The session's layout, which is `layout` if it had none."""
        if self.layout is None:
            if any(len(spec.shape) > MAX_AXES for spec in layout):
                raise RefusedError(Reason.MALFORMED, f"an array has at most {MAX_AXES} axes")
            if layout and layout_size(layout) != self._dim:
                raise RefusedError(
                    Reason.WRONG_LAYOUT, "the arrays do not add up to the plan's dim"
                )
            self._state.save_layout(layout)
            self.layout, self.digest = layout, messages.layout_digest(layout)
        return self.layout

    def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which are `names` if it had none."""
        if not self.names:
            if not names or self._dim % len(names):
                raise RefusedError(Reason.WRONG_LAYOUT, "the names do not fit the plan's dim")
            self._state.save_names(names)
            self.names = names
            log.info("columns named", extra={"order": ", ".join(names)[:400]})
        return self.names
