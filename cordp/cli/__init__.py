"""The `cordp` command. Each subcommand imports what it needs when it runs, to start fast."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cordp.cli import signals
from cordp_common.errors import ConfigError, CordpError, InputError


def main(arguments: list[str] | None = None) -> None:
    """Runs the command. Exit status 2 is bad usage or input, and 1 a failed run."""
    with signals.stopping_quietly(owns_process=arguments is None):
        if arguments is None:
            _restart_in_utf8()
            atexit.register(gc.freeze)  # or Python takes 0.1 s to collect the modules as it exits
        # gRPC's own log lines would repeat, less clearly, the errors that are reported here.
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
        from cordp.cli import output

        with output.guarded():
            if status := _run(arguments):
                sys.exit(status)
        sys.exit(0)


def _run(arguments: list[str] | None) -> str | int | None:
    from cordp.cli.app import build

    words = sys.argv[1:] if arguments is None else arguments
    try:
        with _blaming_openssl():
            build(*words[:1]).main(arguments, prog_name="cordp")
    except SystemExit as ending:
        return ending.code
    except CordpError as error:
        return _fail(str(error), 2 if isinstance(error, ConfigError | InputError) else 1)
    except OSError as error:
        return _fail(f"{error.strerror}: {error.filename}" if error.filename else str(error), 1)
    except MemoryError:
        return _fail("there is not enough memory for this size", 1)
    return 0


@contextmanager
def _blaming_openssl() -> Iterator[None]:
    """If OpenSSL withholds an algorithm, that is reported in place of an unforeseen error."""
    try:
        yield
    except (CordpError, OSError, MemoryError):
        raise
    except Exception:
        from cordp_common.masking.algorithms import check_algorithms

        check_algorithms()
        raise


def _fail(message: str, status: int) -> int:
    from cordp.cli import output

    if not signals.is_stopping():
        output.note(f"error: {message}")
    return status


def _restart_in_utf8() -> None:
    """In the C locale with its UTF-8 mode off, Python cannot read a name such as `łódź`."""
    words = [*sys.argv, *(value for name, value in os.environ.items() if name[:6] == "CORDP_")]
    is_garbled = sys.getfilesystemencoding() == "ascii" and not all(map(str.isascii, words))
    if is_garbled and "utf8" not in sys._xoptions:
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
