import pytest

from cordp.inputs.columns import read_table
from cordp_common.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def refusal(read):
    def refusal(content, name="data.csv", **options):
        with pytest.raises(InputError) as caught:
            read(content, name, **options)
        message = str(caught.value)
        assert name in message
        assert message.isprintable()
        return message

    return refusal
