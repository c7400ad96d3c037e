"""One training round on the server: its roster, and the sum of the uploads that come back."""

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict

from cordp.flower import records
from cordp.flower.weights import Weights
from cordp_common.errors import Reason, RefusedError
from cordp_common.transport.messages import Terms
from cordp_server.roster import Roster
from cordp_server.tally import Tally


class Round:
    """The nodes of `roster`, which all start from `weights`."""

    def __init__(self, terms: Terms, number: int, roster: Roster, weights: Weights) -> None:
        self._terms, self._number, self._roster = terms, number, roster
        self.weights = weights
        self._tally = Tally(roster.plan)

    def __contains__(self, node: int) -> bool:
        return str(node) in self._roster.positions

    def instruct(self, message: Message) -> Message:
        """Adds to a train message its node's place and its neighbours' keys."""
        position = self._roster.positions[str(message.metadata.dst_node_id)]
        request = records.Request(self._terms, self._number, self._roster.assignment(position))
        # A new RecordDict, because Flower's strategies share one among all their messages.
        message.content = RecordDict(
            {**message.content, records.NAME: records.request_record(request)}
        )
        return message

    def count(self, node: int, content: RecordDict) -> None:
        """Adds the node's upload. A refusal changes nothing."""
        upload = records.read_upload(content)
        if (upload.round, upload.session_digest) != (self._number, self._roster.session_digest):
            raise RefusedError(Reason.WRONG_SESSION)
        self._tally.add(self._roster.positions[str(node)], upload.payload)

    def decode(self) -> tuple[ArrayRecord, MetricRecord]:
        """The mean of the trained models, and the round's figures. Needs at least one upload."""
        result = self._tally.decode(self._number, "unbiased")
        # Weighting by inverse variance keeps a round that lost too many from wrecking the model.
        planned = self._roster.plan.mse_unbiased
        weight = min(1.0, planned / result.predicted_mse) if result.below_threshold else 1.0
        figures = MetricRecord(
            {
                "cordp-nodes": result.clients,
                "cordp-responders": result.responders,
                "cordp-predicted-mse": result.predicted_mse,
                "cordp-weight": weight,
            }
        )
        return self.weights.moved_by(weight * result.estimate), figures
