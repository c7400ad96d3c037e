"""One training round on the server: its roster, and the sum of the uploads that come back."""

from dataclasses import dataclass, replace

from flwr.app import ArrayRecord, Message, RecordDict

from cordp.flower import records
from cordp.flower.directory import content_of
from cordp.flower.weights import Weights
from cordp_common.errors import Reason, RefusedError
from cordp_common.transport.messages import Result
from cordp_server.roster import Roster
from cordp_server.tally import Tally


@dataclass(frozen=True)
class Outcome:
    """The mean of the trained models, how much the round counts, and its figures."""

    start: Weights
    mean: ArrayRecord
    weight: float
    clipped_share: float | None
    figures: dict[str, float]
    replies: list[Message]
    """Those whose upload was counted."""


class Round:
    """The nodes of `roster`, which all get `request` and start from `weights`."""

    def __init__(self, request: records.Request, roster: Roster, weights: Weights) -> None:
        self._request, self._roster, self._weights = request, roster, weights
        self.number = request.round
        self.counted: dict[int, Message] = {}
        self._tally = Tally(roster.plan)

    def __contains__(self, node: int) -> bool:
        return str(node) in self._roster.positions

    def instruct(self, message: Message) -> Message:
        """Adds to a train message its node's place and its neighbours' keys."""
        position = self._roster.positions[str(message.metadata.dst_node_id)]
        request = replace(self._request, assignment=self._roster.assignment(position))
        # A new RecordDict, because Flower's strategies share one among all their messages.
        message.content = RecordDict(
            {**message.content, records.NAME: records.request_record(request)}
        )
        return message

    def count(self, node: int, reply: Message) -> None:
        """Adds the node's upload. A refusal changes nothing."""
        upload = records.read_upload(content_of(reply))
        if (upload.round, upload.session_digest) != (self.number, self._roster.session_digest):
            raise RefusedError(Reason.WRONG_SESSION)
        self._tally.add(self._roster.positions[str(node)], upload.payload)
        self.counted[node] = reply

    def decode(self) -> Outcome:
        """Needs at least one upload."""
        result, plan = self._tally.decode(self.number, "unbiased"), self._roster.plan
        update, share, weight = result.estimate, None, self._weight(result)
        figures = {
            "cordp-nodes": result.clients,
            "cordp-responders": result.responders,
            "cordp-predicted-mse": result.predicted_mse,
            "cordp-weight": weight,
        }
        if (clipping := self._request.clipping) is not None:
            update, share = clipping.unpack(result.estimate, plan)
            figures["cordp-predicted-mse"] *= update.size / plan.dim / clipping.gain(plan) ** 2
            figures |= {"cordp-clipping-norm": clipping.norm, "cordp-clipped-share": share}
        mean = self._weights.moved_by(weight * update)
        return Outcome(self._weights, mean, weight, share, figures, list(self.counted.values()))

    def _weight(self, result: Result) -> float:
        """Planned ÷ actual variance, so that a round that lost too many cannot wreck the model."""
        plan = self._roster.plan
        if result.responders >= plan.planned_responders:
            return 1.0
        return min(1.0, plan.mse_unbiased / result.predicted_mse)
