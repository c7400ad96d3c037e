"""docs/protocol.md keeps up with the proto, the refusals and the test vectors."""

import json
import re

from cordp_common.errors import Reason
from cordp_common.masking.binding import Binding, load_trustees
from cordp_common.transport.by_file import Invitation, UploadFile
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server import door, service
from support import ROOT

PAGE = (ROOT / "docs/protocol.md").read_text(encoding="utf-8")
METHODS = pb.DESCRIPTOR.services_by_name["Aggregator"].methods


def rows(heading):
    """The cells of each table row in a section that starts with a name in backticks."""
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    lines = (line for line in section.splitlines() if line.startswith("| `"))
    return [[cell.strip() for cell in line[1:-1].split("|")] for line in lines]


def names(cell):
    return re.findall(r"`([\w.]+)`", cell)


def fields_within(message):
    for field in message.fields:
        yield f"{message.name}.{field.name}"
        if field.message_type is not None:
            yield from fields_within(field.message_type)


def test_every_field_that_the_server_sends_has_one_row_with_its_check():
    sent = {name for method in METHODS for name in fields_within(method.output_type)}
    listed = [name for row in rows("What the server sends") if row[-1] for name in names(row[0])]
    assert sorted(listed) == sorted(sent)


def test_every_call_is_described():
    assert [method.name for method in METHODS if f"`{method.name}`" not in PAGE] == []


def test_every_refusal_has_its_status_code():
    codes = {reason.name: "FAILED_PRECONDITION" for reason in Reason}
    codes |= {reason.name: code.name for reason, code in service._CODES.items()}
    assert {names(row[0])[0]: names(row[1])[0] for row in rows("Refusals")} == codes


def test_every_refusal_over_http_has_its_status():
    listed = {name: int(row[1]) for row in rows("Devices") for name in names(row[0])}
    assert listed == door.STATUSES


def test_every_vector_and_reason_is_explained():
    vectors = json.loads((ROOT / "docs/test-vectors.json").read_text())
    assert f"has `version` {vectors.pop('version')}." in PAGE
    assert {name for row in rows("Test vectors") for name in names(row[0])} == vectors.keys()
    judged = [key for key, it in vectors.items() if isinstance(it, list) and "reason" in it[0]]
    cases = (case for key in judged for case in vectors[key])
    steps = re.findall(r"(?m)^\d\. \*\*(\w+)\.\*\*", PAGE)
    assert {case["reason"] for case in cases} == {None, *steps}


def test_the_example_files_are_read_and_the_upload_answers_the_invitation(tmp_path):
    paths = tmp_path / "invitation.json", tmp_path / "upload.json"
    for path, text in zip(paths, re.findall(r"(?s)```json\n(.*?)```", PAGE), strict=True):
        path.write_text(text, "utf-8")
    invitation = Invitation.read(paths[0])
    upload = UploadFile.read(paths[1], invitation.terms.plan).upload
    trustees = load_trustees(ROOT / "tests/formats/trustees-1/trustees.txt")
    panel = Binding(invitation.terms, trustees).panel(invitation.trustees)
    assert (upload.round, upload.session_digest) == (invitation.round, panel.keys_digest)
