"""Windows' own Python under Wine, with cordp's dependencies as their Windows wheels.

Wine is not Windows: it shows nothing about access lists or virus scanners.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TOOLS = {
    "wine": "apt-get install --no-install-recommends wine wine64",
    "x86_64-w64-mingw32-ld": "apt-get install binutils-mingw-w64-x86-64",
    "micromamba": "see https://mamba.readthedocs.io",
}
# Wine 8 runs no later Python, and lacks functions that later builds of these call.
PYTHON = "3.11"
PINS = ("numpy==1.26.4", "scipy==1.12.*", "pyarrow==18.*")


class NoWine(Exception):
    """This machine cannot run Windows' Python. The message says why."""


class Wine:
    """A Python and a Wine prefix in `folder`, which later runs use again."""

    def __init__(self, folder):
        self.folder, self.python = folder, folder / "python"
        self.command = ["wine", self.python / "python.exe"]
        self.environment = os.environ | {
            "WINEPREFIX": str(folder / "prefix"),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase=n,b",
            "WINEPATH": f"Z:{self.python};Z:{self.python}/Library/bin".replace("/", "\\"),
        }
        self.environment.pop("PYTHONPATH", None)

    def install(self):
        """Downloads what is missing, and installs this checkout."""
        for tool, advice in TOOLS.items():
            if not shutil.which(tool):
                raise NoWine(f"`{tool}` is missing: {advice}")
        if not (self.python / "python.exe").exists():
            where = ("-p", self.python, "--platform", "win-64", "-c", "conda-forge")
            self.run("micromamba", "create", "-y", "-q", *where, f"python={PYTHON}")
        self.run(
            *(sys.executable, "-m", "uv", "pip", "install", "-q", "--reinstall-package", "cordp"),
            *("--python-platform", "x86_64-pc-windows-msvc", "--python-version", PYTHON),
            *("--target", self.python / "Lib/site-packages", ROOT, *PINS),
        )

    def start(self):
        (self.folder / "prefix").mkdir(exist_ok=True)
        self.run("wineserver", "--persistent")  # or its services would hold a party's pipes
        self.run("wine", "winecfg", "-v", "win10")
        # Wheels made with Rust take their randomness from a library that Wine 8 lacks.
        exports, empty = self.folder / "random.def", self.folder / "empty.o"
        exports.write_text("EXPORTS\nProcessPrng = advapi32.SystemFunction036\n")
        library = self.python / "bcryptprimitives.dll"
        self.run("x86_64-w64-mingw32-as", "-o", empty, os.devnull)
        self.run("x86_64-w64-mingw32-ld", "--shared", "-e", "0", "-o", library, empty, exports)
        shutil.copy(library, self.folder / "prefix/drive_c/windows/system32")

    def stop(self):
        subprocess.run(["wineserver", "-k"], env=self.environment, check=False)

    def run(self, *command):
        # A file, because Wine's own services would keep a pipe open.
        self.folder.mkdir(exist_ok=True)
        with open(self.folder / "setup.log", "w+") as log:
            done = subprocess.run(command, env=self.environment, stdout=log, stderr=log)
            if done.returncode:
                log.seek(0)
                raise NoWine(f"`{' '.join(map(str, command))}` failed:\n{log.read()[-3000:]}")
