"""cordp.torch without PyTorch, and the rest of cordp without cordp.torch."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


@pytest.mark.parametrize("missing", ["torch", "opacus"])
def test_the_error_names_the_extra(missing):
    done = run(f"""
import sys; sys.modules[{missing!r}] = None; import cordp; import cordp.torch
cordp.torch.Site("127.0.0.1:1", id="a").make_private(module=None, optimizer=None, data_loader=None)
""")
    assert done.stderr.splitlines()[-1].endswith("install the extra 'torch'")


def test_a_server_of_sampled_rows_never_imports_pytorch():
    done = run("""
import asyncio, sys, cordp, cordp.cli.app
cordp.cli.app.build()
plan = cordp.plan(clients=2, dim=3, epsilon=1e6, adjacency="row", rows=9, sample_rate=0.5)
async def serve():
    async with cordp.Server(plan, listen="127.0.0.1:0"):
        print({"torch", "opacus"} & set(sys.modules))
asyncio.run(serve())
""")
    assert done.stdout == "set()\n"
