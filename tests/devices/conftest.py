"""These tests need Node, nginx and Chromium, so pytest collects them only if they are named."""

from pathlib import Path


def pytest_ignore_collect(config):
    here = Path(__file__).resolve().parent
    named = (Path(argument.split("::")[0]).resolve() for argument in config.args)
    return None if any(path.is_relative_to(here) for path in named) else True
