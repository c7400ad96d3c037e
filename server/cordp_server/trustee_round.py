"""One round with trustees while it is open, and the receipts that are kept of it."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from cordp_common.masking.binding import Panel
from cordp_common.planning.estimators import Estimator
from cordp_server.round import Published
from cordp_server.tally import TrusteeTally


class Receipts:
    """The receipts of a round that takes no more, by tag, as two sorted arrays: 16 bytes each."""

    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        self._tags, self._receipts = np.frombuffer(packed, "<u8").reshape(2, -1)

    @classmethod
    def of(cls, receipts: dict[int, int]) -> Self:
        parts = (receipts.keys(), receipts.values())
        table = np.array([np.fromiter(part, "<u8", len(receipts)) for part in parts])
        return cls(table[:, np.argsort(table[0])].tobytes())

    def __len__(self) -> int:
        return len(self._tags)

    def get(self, tag: int) -> int | None:
        at = int(self._tags.searchsorted(np.uint64(tag)))
        is_found = at < self._tags.size and int(self._tags[at]) == tag
        return int(self._receipts[at]) if is_found else None


class TrusteeRound:
    """An open round, which takes `size` uploads at most. `sort_keys` and `publish` are slow.

    Its panel, with their keys and its plan, is fixed as it opens.
    """

    def __init__(
        self, number: int, panel: Panel, estimator: Estimator, size: int, tally: TrusteeTally
    ) -> None:
        self.number, self.panel, self.size, self.tally = number, panel, size, tally
        self.keys_digest = panel.keys_digest
        self.closes_at = math.inf
        """When it takes no more uploads, once that is known."""
        self.answers_by = math.inf
        """When it stops waiting for a trustee, once it has its list."""
        self.receipts: dict[int, int] | Receipts = {}
        """Each upload's receipt, by the tag of its client's id. `sort_keys` packs them."""
        self.answers: dict[str, bytes] = {}
        """Each answer's fingerprint, by the trustee's id."""
        self.key_list: bytes | None = None
        self.list_digest = b""
        self._estimator = estimator

    @property
    def responders(self) -> int:
        return self.tally.responders

    @property
    def unanswered(self) -> list[str]:
        return [name for name in self.panel.ids if name not in self.answers]

    def add(self, tag: int, receipt: int, public_key: bytes, payload: bytes) -> None:
        """Counts one upload. A refusal changes nothing."""
        assert isinstance(self.receipts, dict)
        self.tally.add(public_key, payload)
        self.receipts[tag] = receipt

    def sort_keys(self) -> None:
        """Makes the trustees' list. Call it once, when no more uploads can be counted."""
        assert isinstance(self.receipts, dict)
        self.receipts = Receipts.of(self.receipts)
        keys = self.tally.key_list()
        self.tally.forget_keys()
        self.list_digest, self.key_list = self.panel.list_digest(keys), keys

    def publish(self) -> tuple[Published, Receipts]:
        """The result, and who is in it. Without every answer, the sum would be all noise."""
        assert not self.unanswered
        assert isinstance(self.receipts, Receipts)
        result = replace(self.tally.decode(self.number, self._estimator), panel=self.panel.ids)
        published = Published.of(self.panel.plan, result, self.tally.total, {})
        return published, self.receipts
