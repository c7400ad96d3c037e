"""cordp.flower without Flower."""

import subprocess
import sys


def test_the_error_names_the_extra():
    code = "import sys; sys.modules['flwr'] = None; import cordp; import cordp.flower"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.stderr.splitlines()[-1].endswith("install the extra 'flower'")
