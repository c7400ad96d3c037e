"""The inbox: a directory in which the server posts its invitation, and finds uploads as files.

Whatever is in it is untrusted. The server writes only the invitation, and never moves or deletes
anybody's file. It reads a file again whenever that changes, so one that was copied only in part is
counted once it is whole. The invitation is that of the round which takes uploads, or absent.
"""

import asyncio
import logging
import os
import stat
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cordp_common.errors import ConfigError, InputError, Reason, RefusedError, StateError, printable
from cordp_common.files import PathLike, scratch_file, write_whole
from cordp_common.transport.by_file import INVITATION_NAME, Invitation, UploadFile
from cordp_server.progress import Phase
from cordp_server.round import UploadClaim
from cordp_server.runner import TrusteeRunner, now

log = logging.getLogger("cordp.server")

_POLL_SECONDS, _MOST_POLL_SECONDS = 0.25, 5.0
_IDLE_FOR_EACH_BUSY = 20  # so that listing a huge directory takes 5% of the time at most


@dataclass(frozen=True)
class _Version:
    """What changes when a file is written to, or replaced."""

    inode: int
    mode: int
    size: int
    modified_ns: int
    changed_ns: int


_UNKNOWN = _Version(0, stat.S_IFREG, 0, 0, 0)  # reading such a file shows what is wrong with it


def check_inbox(inbox: PathLike, *others: PathLike | None) -> Path:
    """Makes the directory. Refuses one that is not writable, or is the state's or the output's."""
    path = Path(inbox)
    try:
        path.mkdir(parents=True, exist_ok=True)
        scratch_file(path).close()
    except OSError as error:
        raise ConfigError(f"cannot write to --inbox {path}: {error.strerror}") from None
    if any(other is not None and Path(other).resolve() == path.resolve() for other in others):
        raise ConfigError("--inbox needs a directory of its own, apart from --state and --output")
    return path


class Inbox:
    """Keeps the invitation up to date, and counts each new file."""

    def __init__(self, directory: Path, runner: TrusteeRunner) -> None:
        self._directory, self._runner, self._session = directory, runner, runner.session
        self._seen: dict[str, _Version] = {}
        self._early: set[str] = set()
        """Files for a round that has not opened. They are read again when one does."""
        self._said: dict[str, str] = {}
        self._invitation = directory / INVITATION_NAME
        self._posted: tuple[object, ...] = ()
        """What the latest invitation was made from."""
        self._text = b""
        self._checked: _Version | None = None
        """The version of the invitation that was last found to hold `_text`."""

    def remove_stale_invitation(self) -> None:
        """At the start, an invitation may be of a closed round, or of another session."""
        try:
            self._invitation.unlink(missing_ok=True)
        except OSError as error:
            raise ConfigError(f"cannot replace {self._invitation}: {error.strerror}") from None

    def close(self) -> None:
        """Leaves the invitation only if a restarted server would take uploads for it."""
        if self._session.phase is not Phase.COLLECTING or self._runner.failure_for_clients:
            self._withdraw()

    async def run(self) -> None:
        """A fault of the directory is logged and tried again. Any other stops the session."""
        runner = self._runner
        try:
            while runner.failure is None:
                news, started = runner.news, now()
                found = await self._list()
                pause = max(_POLL_SECONDS, _IDLE_FOR_EACH_BUSY * (now() - started))
                await self._keep_invitation(found.get(INVITATION_NAME))
                async with runner.reading_files:
                    await self._take_new(found, now())
                if runner.news == news:
                    await runner.progress.wait(min(pause, _MOST_POLL_SECONDS))
        except Exception as error:
            runner.fail(error)

    @property
    def _content(self) -> tuple[object, ...]:
        """All that can change in an invitation."""
        return self._session.opened, self._session.schema.digest, self._session.schema.names

    async def _keep_invitation(self, found: _Version | None) -> None:
        """Writes or removes the invitation, whatever somebody else has put in its place."""
        session = self._session
        if session.phase is not Phase.COLLECTING:
            if found is not None:
                await asyncio.to_thread(self._withdraw)
            return
        if self._content != self._posted or not await self._is_ours(found):
            await self._post()

    async def _is_ours(self, found: _Version | None) -> bool:
        if found is None or not stat.S_ISREG(found.mode):
            return False
        if found != self._checked:
            if not await asyncio.to_thread(_holds, self._invitation, self._text):
                return False
            self._checked = found
        return True

    async def _post(self) -> None:
        session, schema, content = self._session, self._session.schema, self._content
        if session.round is None or session.phase is not Phase.COLLECTING:
            return  # the round has ended while the file was being looked at
        invitation = Invitation(
            terms=session.terms,
            round=session.opened,
            trustees=session.round.panel.keys,
            results=tuple(session.results[number].result for number in sorted(session.results)),
            layout=schema.layout or (),
            names=schema.names,
            skipped=tuple(sorted(session.empty_rounds)) if session.stages.are_several else (),
        )
        await self._runner.writer.stored()  # a site may spend its round on what this says
        text = await asyncio.to_thread(invitation.to_json)
        try:
            await asyncio.to_thread(write_whole, self._invitation, text)
        except (StateError, OSError) as error:
            self._say(INVITATION_NAME, f"{error}; the server keeps trying")
            with suppress(OSError):  # on a full disk, the one before can still be removed
                await asyncio.to_thread(self._invitation.unlink)
            return
        self._posted, self._text, self._checked = content, text, None
        self._said.pop(INVITATION_NAME, None)
        fields = {"round": invitation.round, "file": str(self._invitation)}
        log.info("invitation written", extra=fields)
        for name in self._early:
            self._seen.pop(name, None)
        self._early.clear()

    def _withdraw(self) -> None:
        try:
            self._invitation.unlink(missing_ok=True)
        except OSError as error:
            cause = f"cannot remove {self._invitation}: {error.strerror}"
            self._say(INVITATION_NAME, f"{cause}; do not send it, as its round takes no uploads")

    async def _list(self) -> dict[str, _Version]:
        try:
            found = await asyncio.to_thread(_versions, self._directory)
        except OSError as error:
            self._say("", f"cannot read the inbox {self._directory}: {error.strerror}")
            return {}
        self._said.pop("", None)
        return found

    async def _take_new(self, found: dict[str, _Version], found_at: float) -> None:
        for gone in self._seen.keys() - found.keys():
            del self._seen[gone]
        for gone in self._said.keys() - found.keys() - {"", INVITATION_NAME}:
            del self._said[gone]
        new = [name for name in found if self._seen.get(name) != found[name]]
        for name in sorted(new, key=lambda name: (found[name].modified_ns, name)):
            self._seen[name] = found[name]
            if name == INVITATION_NAME:
                continue
            try:
                await self._take(self._directory / name, found[name], found_at)
            except (InputError, RefusedError) as error:
                cause = str(error)
                if isinstance(error.__context__, OSError):  # a lock ends with no change to the file
                    del self._seen[name]
                if isinstance(error, RefusedError):
                    self._runner.refusals[error.reason.name] += 1
                    if error.reason is Reason.NOT_OPEN:
                        self._early.add(name)
                    elif error.reason is Reason.LATE:
                        cause = "it came too late, as its round takes no more uploads"
                self._say(name, f"passed over {printable(name)} in the inbox: {cause}")

    async def _take(self, path: Path, version: _Version, found_at: float) -> None:
        """Counts one file. Raises InputError or RefusedError, and changes nothing, if it cannot."""
        session = self._session
        if not stat.S_ISREG(version.mode):
            raise InputError("it is a link, a directory or a special file, and not a regular file")
        file = await asyncio.to_thread(UploadFile.read, path, session.terms.plan)
        session.check_caller(file.session_id, file.client_id)
        upload = file.upload
        claim = UploadClaim(
            client_id=file.client_id,
            round=upload.round,
            session_digest=upload.session_digest,
            size=len(upload.payload),
            public_key=upload.public_key,
            signature=upload.signature,
            names=file.names,
        )
        if not await self._runner.count(claim, upload.payload, found_at):
            raise InputError(
                f"it repeats the upload of {file.client_id!r} for round {upload.round}, "
                "which is counted already"
            )
        self._said.pop(path.name, None)
        log.debug("file read", extra={"file": path.name, "client": file.client_id})

    def _say(self, about: str, message: str) -> None:
        """Warns, unless that is the last thing that was said about this file."""
        if self._said.get(about) != message:
            self._said[about] = message
            log.warning("%s", message)


def _holds(path: Path, data: bytes) -> bool:
    """Whether the file has just these bytes. It does not wait, even for a pipe in its place."""
    no_wait = getattr(os, "O_NONBLOCK", 0)
    try:
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | no_wait)) as file:
            return file.read(len(data) + 1) == data
    except OSError:
        return False


def _versions(directory: Path) -> dict[str, _Version]:
    """Every entry but hidden ones, which are drafts of programs that copy. No link is followed."""
    found = {}
    with os.scandir(directory) as entries:
        for entry in entries:
            if entry.name.startswith("."):
                continue
            try:
                it = entry.stat(follow_symlinks=False)
            except FileNotFoundError:
                continue
            except OSError:
                found[entry.name] = _UNKNOWN
                continue
            version = _Version(it.st_ino, it.st_mode, it.st_size, it.st_mtime_ns, it.st_ctime_ns)
            found[entry.name] = version
    return found
