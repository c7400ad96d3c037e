"""The `cordp` command, whose time of day stands still at what the file `clock` says."""

import time
from pathlib import Path

time.time_ns = lambda: int(Path("clock").read_text()) * 10**9
time.time = lambda: time.time_ns() / 10**9

from cordp.cli import main  # noqa: E402

main()
