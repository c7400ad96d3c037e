"""Prints each requirement at the oldest version that pyproject.toml allows, for `make lowest`.

PyTorch, Flower and what needs them are left out, and their tests skip.
"""

import tomllib
from pathlib import Path

EXTRAS = ("lab", "stats", "fast", "metrics", "sql", "dev")
LEFT_OUT = ("cordp", "peft", "transformers", "mypy", "ruff", "types-")

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = (each for name in EXTRAS for each in project["optional-dependencies"][name])
    for requirement in (*project["dependencies"], *extras):
        if not requirement.startswith(LEFT_OUT):
            print(requirement.replace(">=", "==", 1))
