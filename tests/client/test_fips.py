"""An OpenSSL that gives only what FIPS approves."""

import os

import pytest

from cordp_common.masking.identity import Identity
from support import run_cli

pytestmark = pytest.mark.slow

SETTINGS = """openssl_conf = init
[init]
alg_section = algorithms
[algorithms]
default_properties = fips=yes
"""


@pytest.mark.parametrize(
    "command",
    [
        "keygen --id a --output new.pem",
        "certs",
        "client --id a --input a.csv --server 127.0.0.1:1 --retry-for 0.1",
        "trustee --id a --identity a.pem --trustees trustees.txt --state a --server 127.0.0.1:1",
    ],
)
def test_a_command_says_in_one_line_what_is_missing(tmp_path, command):
    (tmp_path / "fips.cnf").write_text(SETTINGS)
    (tmp_path / "a.csv").write_text("0.1,0.2\n")
    (tmp_path / "a.pem").write_bytes(Identity().to_pem())
    environment = os.environ | {"OPENSSL_CONF": str(tmp_path / "fips.cnf")}
    done = run_cli(*command.split(), cwd=tmp_path, env=environment)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, "X25519" in line, "FIPS mode" in line) == (2, True, True)
