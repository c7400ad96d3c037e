"""The versions of cordp that a suite compares, and processes that run `actor.py` on them."""

import asyncio
import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cordp.lab.bench.measure import Row
from cordp_common.errors import ConfigError, SessionError

Hear = Callable[[], Coroutine[None, None, Row]]

_CHECKOUT = Path(__file__).resolve().parents[3]
_ACTOR = Path(__file__).with_name("actor.py")
_PARTS = ("cordp", "common", "client", "server")


@dataclass(frozen=True)
class Version:
    name: str
    source: Path | None = None
    """None for the version that is running."""

    def environment(self) -> dict[str, str]:
        if self.source is None:
            return dict(os.environ)
        paths = [self.source, *(self.source / part for part in _PARTS[1:])]
        return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}


THIS = Version("this")


@contextmanager
def other_version(name: str | None) -> Iterator[Version | None]:
    """A source directory, or a revision of this checkout. None if there is no checkout."""
    if name is not None and os.path.isdir(name):
        yield _checked(Version(name, Path(name).resolve()))
    elif name is None or not (_CHECKOUT / ".git").exists():
        yield None
    else:
        with tempfile.TemporaryDirectory(prefix="cordp-bench-") as directory:
            zipfile.ZipFile(io.BytesIO(_archive(name))).extractall(directory)
            yield _checked(Version(name, Path(directory)))


def with_ratios(rows: list[Row], **ratios: str) -> list[Row]:
    """Adds, under each keyword, that column over the last row's. It is None with one version."""
    base = rows[-1]
    return [
        row | {name: row[key] / base[key] if rows[1:] else None for name, key in ratios.items()}
        for row in rows
    ]


@asynccontextmanager
async def actor(version: Version, script: Row) -> AsyncIterator[Hear]:
    """Plays `script` on `version` in a process, and yields a function that awaits its next line."""
    with tempfile.TemporaryFile() as errors:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", _ACTOR, json.dumps(script)),
            env=version.environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
        )

        async def hear() -> Row:
            assert process.stdout is not None
            if line := await process.stdout.readline():
                return dict(json.loads(line))
            errors.seek(0)
            last = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            cause = last or "it was killed, perhaps for lack of memory"
            raise SessionError(f"the {script['role']} of version {version.name!r} failed: {cause}")

        try:
            yield hear
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


def _checked(version: Version) -> Version:
    """Otherwise Python would quietly fill the gap with the installed version."""
    assert version.source is not None
    for package in ("cordp", *(f"{part}/cordp_{part}" for part in _PARTS[1:])):
        if not (version.source / package / "__init__.py").is_file():
            raise ConfigError(f"{version.name} is not cordp's source: it has no {package}")
    return version


def _archive(revision: str) -> bytes:
    command = ["git", "-C", str(_CHECKOUT), "archive", "--format=zip", "--end-of-options", revision]
    try:
        return subprocess.run([*command, *_PARTS], capture_output=True, check=True).stdout
    except OSError:
        raise ConfigError(f"{revision!r} is not a directory, and git is not installed") from None
    except subprocess.CalledProcessError:
        raise ConfigError(
            f"{revision!r} is neither a directory nor a revision of cordp in this checkout; "
            "in a shallow clone, run `git fetch --unshallow`"
        ) from None
