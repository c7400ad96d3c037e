"""A site's training as of one round. It holds only what every site knows, so sites may share it."""

import copy
import io
import logging
import pickle
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from cordp.torch.learner import Learner, checksums
from cordp.torch.nested import map_leaves
from cordp.torch.start import Start, digest_of
from cordp_common.errors import StateError, printable
from cordp_common.files import write_whole

log = logging.getLogger("cordp.torch")

FORMAT = 2
_MOST_FIXED_VALUES = 4096  # an untrained tensor with more is left out
_KIND = "cordp-training"
_DAMAGE = (
    AttributeError,
    zipfile.BadZipFile,
    RuntimeError,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    session: str
    round: int
    start: Start
    learner: dict[str, Any] = field(repr=False)
    left_out: dict[str, str]
    """The digest of each of the module's tensors that the program must provide itself."""

    def save(self, path: Path) -> None:
        # A schedule written with NumPy leaves scalars that the safe loader would refuse.
        learner = map_leaves(lambda v: v.item() if isinstance(v, np.generic) else v, self.learner)
        header = {"kind": _KIND, "format": FORMAT, "session": self.session, "round": self.round}
        torch.save(
            header | {"start": self.start, "left_out": self.left_out} | learner,
            buffer := io.BytesIO(),
        )
        write_whole(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path) -> Self:
        """Reads tensors and plain values only, so a file from another site can run no code."""
        try:
            with zipfile.ZipFile(path) as archive:  # PyTorch does not check its own checksums
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            return cls._parse(torch.load(path, map_location="cpu", weights_only=True), path)
        except OSError as error:
            raise StateError(f"cannot read the checkpoint {path}: {error.strerror}") from None
        except pickle.UnpicklingError:
            raise StateError(
                f"the checkpoint {path} holds more than tensors and plain values; if those are "
                "your optimizer's own, allow them with torch.serialization.add_safe_globals"
            ) from None
        except _DAMAGE:
            raise StateError(
                f"the checkpoint {path} is damaged: replace it with another site's, "
                "or delete it to catch up from round 1"
            ) from None

    @classmethod
    def _parse(cls, saved: Any, path: Path) -> Self:
        if not isinstance(saved, dict) or saved["kind"] != _KIND:
            raise ValueError
        if saved["format"] not in (1, FORMAT):
            raise StateError(
                f"the checkpoint {path} has format {saved['format']!r}, "
                f"and this cordp reads 1 to {FORMAT}: upgrade cordp"
            )
        return cls(
            session=str(saved["session"]),
            round=int(saved["round"]),
            start={str(key): str(value) for key, value in dict(saved["start"]).items()},
            learner={k: saved[k] for k in ("module", "optimizer", "scheduler") if k in saved},
            left_out={} if saved["format"] == 1 else dict(saved["left_out"]),
        )


class Checkpoints:
    """One file for each session in the site's state directory. Without one, nothing is kept."""

    def __init__(self, directory: Path | None, every: int, learner: Learner) -> None:
        self._directory, self._every, self._learner = directory, every, learner
        self._saved: int | None = None
        fixed = {} if directory is None else self._fixed()
        self._checksums = checksums(fixed.items())
        self._digests = {name: digest_of([tensor]) for name, tensor in fixed.items()}

    def find(self, session: str) -> Checkpoint | None:
        if self._directory is None or not (path := self._path(session)).exists():
            return None
        if (found := Checkpoint.load(path)).session != session:
            raise StateError(f"the checkpoint {path} is another session's")
        return found

    def restore(self, checkpoint: Checkpoint) -> None:
        path = self._path(checkpoint.session)
        for name, digest in checkpoint.left_out.items():
            if self._digests.get(name) != digest:
                raise StateError(
                    f"{printable(str(name)[:200])!r} is not as it was when the checkpoint {path} "
                    "was written. A checkpoint leaves out frozen weights, so build the module "
                    "with the same ones as at first"
                )
        try:
            own = self._learner.module.state_dict()
            module = copy.copy(checkpoint.learner["module"])
            module.update({name: own[name] for name in checkpoint.left_out})
            self._learner.load_state_dict(checkpoint.learner | {"module": module})
        except _DAMAGE as error:
            cause = printable(" ".join(str(error).split())[:300])
            raise StateError(f"the checkpoint {path} does not fit this module: {cause}") from None
        self._saved = checkpoint.round

    def keep(self, session: str, round: int, start: Start, *, is_last: bool) -> None:
        """Saves if it is due."""
        if self._directory is None or round == self._saved or (round % self._every and not is_last):
            return
        if round and self._learner.has_unknown_scheduler:
            log.warning(
                "no checkpoints are kept, because the optimizer has a scheduler that cordp was "
                "not given; after a restart this site would need every result from round 1"
            )
            self._directory = None
            return
        learner = self._learner.state_dict()
        now = checksums(self._fixed().items())
        left_out = {n: d for n, d in self._digests.items() if now.get(n) == self._checksums[n]}
        for name in left_out:
            del learner["module"][name]
        checkpoint = Checkpoint(
            session=session, round=round, start=start, learner=learner, left_out=left_out
        )
        checkpoint.save(self._path(session))
        self._saved = round

    def _fixed(self) -> dict[str, torch.Tensor]:
        """The large frozen weights and buffers."""
        trained = set(self._learner.parameters.values())
        return {
            name: value
            for name, value in self._learner.module.state_dict(keep_vars=True).items()
            if isinstance(value, torch.Tensor)
            and value.numel() > _MOST_FIXED_VALUES
            and value not in trained
        }

    def _path(self, session: str) -> Path:
        assert self._directory is not None
        return self._directory / checkpoint_name(session)


def checkpoint_name(session: str) -> str:
    return f"training-{session}.pt"
