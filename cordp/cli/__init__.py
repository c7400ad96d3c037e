"""The `cordp` command. Each subcommand imports what it needs when it runs, to start fast."""

import os
import sys

from cordp.cli import output
from cordp_common.errors import ConfigError, CordpError, InputError


def main(arguments: list[str] | None = None) -> None:
    """Runs the command. Exit status 2 is bad usage or input, and 1 a failed run."""
    # gRPC's own log lines would repeat, less clearly, the errors that are reported here.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    from cordp.cli.app import build

    try:
        build().main(arguments, prog_name="cordp")
    except CordpError as error:
        _fail(str(error), 2 if isinstance(error, ConfigError | InputError) else 1)
    except OSError as error:
        _fail(f"{error.strerror}: {error.filename}" if error.filename else str(error), 1)
    except MemoryError:
        _fail("there is not enough memory for this size", 1)


def _fail(message: str, status: int) -> None:
    output.note(f"error: {message}")
    sys.exit(status)
