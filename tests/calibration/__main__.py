import os
import sys
from pathlib import Path

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the matrices are small
    os.environ[name] = "1"
sys.path[0] = str(Path(__file__).parents[1])

if __name__ == "__main__":
    from calibration.command import main

    sys.exit(main())
