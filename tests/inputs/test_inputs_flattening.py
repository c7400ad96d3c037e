"""Models flatten to one vector and come back in their own structure."""

from collections import OrderedDict, namedtuple

import numpy as np
import pytest

from cordp.inputs.flattening import dimension, flatten
from cordp_common.errors import InputError
from cordp_common.transport.schema import ArraySpec


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.mark.slow
def test_a_model_or_its_iterators_are_refused_with_the_fix(torch):
    model = torch.nn.Linear(2, 1)
    weights = model.state_dict().values()
    for data, fix in ((model, "state_dict"), (weights, "in list"), (model.parameters(), "in list")):
        with pytest.raises(InputError, match=fix):
            flatten(data)


def test_a_plain_vector_is_not_copied():
    data = np.array([1234.5, 2])
    flat = flatten(data)
    assert flat.layout == ()
    assert np.shares_memory(flat.vector, data)
    assert "1234" not in repr(flat)


@pytest.mark.parametrize(
    "data", [3, [1, 2], [[1, 2.5], [3, 4]], np.arange(6).reshape(2, 3).T, [np.int64(1), 2**70]]
)
def test_plain_numbers_and_a_lone_integer_array_are_data(data):
    flat = flatten(data)
    expected = np.array(data, dtype=np.float64)
    assert flat.vector.tolist() == expected.ravel().tolist()
    assert bool(flat.layout) == (expected.ndim > 1)
    np.testing.assert_array_equal(flat.restore(flat.vector + 0.5), expected + 0.5, strict=True)


def test_a_model_keeps_its_shapes_types_order_and_buffers():
    steps = np.array(7)
    model = OrderedDict(
        w=np.array([[1, 2], [3, 4]], np.float16),
        steps=steps,
        head=[np.array(5, np.float32), (np.array([True]), np.zeros((0, 3)))],
    )
    flat = flatten(model)
    assert flat.vector.tolist() == [5, 1, 2, 3, 4]
    assert dimension(model) == 5
    shapes = {"head.0": (), "head.1.1": (0, 3), "w": (2, 2)}
    assert flat.layout == tuple(ArraySpec(*item) for item in shapes.items())

    mean = flat.restore(flat.vector * 2)
    assert isinstance(mean, OrderedDict)
    assert list(mean) == ["w", "steps", "head"]
    np.testing.assert_array_equal(mean["w"], model["w"] * 2, strict=True)
    np.testing.assert_array_equal(mean["head"][0], np.array(10, np.float32), strict=True)
    assert isinstance(mean["head"][0], np.ndarray)
    assert isinstance(mean["head"][1], tuple)
    np.testing.assert_array_equal(mean["steps"], steps, strict=True)
    assert not np.shares_memory(mean["steps"], steps)


def test_key_order_does_not_matter():
    one, other = flatten({"a": 1, "b": [2, 3]}), flatten({"b": [2, 3], "a": 1})
    assert one.layout == other.layout
    assert one.vector.tolist() == other.vector.tolist() == [1, 2, 3]


def test_a_named_tuple_comes_back():
    layer = namedtuple("Layer", "w b")(np.ones(2), np.ones(1))
    assert flatten(layer).restore(np.array([1.0, 2, 3])).b.tolist() == [3]


def test_float16_saturates():
    restored = flatten(np.zeros(2, np.float16)).restore(np.array([1e9, -1e9]))
    assert restored.tolist() == [65504, -65504]


@pytest.mark.slow
def test_tensors(torch):
    model = [
        torch.nn.Parameter(torch.ones(1)),
        torch.tensor([2], dtype=torch.bfloat16),
        torch.tensor([9]),
        torch.tensor([[3.0, 5], [4, 6]], dtype=torch.float16).T,
    ]
    flat = flatten(model)
    assert flat.vector.tolist() == [1, 2, 3, 4, 5, 6]
    types = [part.dtype for part in flat.restore(flat.vector)]
    assert types == ["float32", "float32", "int64", "float16"]


@pytest.mark.slow
def test_a_sparse_tensor_or_one_on_another_device_is_named(torch):
    for tensor in (torch.ones(1, device="meta"), torch.eye(2).to_sparse()):
        with pytest.raises(InputError, match=r"array 'a' .* dense, on the CPU"):
            flatten({"a": tensor})


@pytest.mark.slow
def test_pandas_columns_inside_a_structure():
    import pandas as pd

    frame = pd.DataFrame({"x": [1.5, 2.5], "y": pd.array([3, None], dtype="Float64")})
    flat = flatten({"x": frame["x"], "y": frame["y"].fillna(4)})
    assert flat.vector.tolist() == [1.5, 2.5, 3, 4]
    with pytest.raises(InputError, match="array 'y'"):
        flatten({"x": frame["x"], "y": frame["y"]})


def test_a_tensor_that_only_speaks_dlpack():
    array = np.array([1.0, 2.0])

    class Exported:
        def __dlpack__(self, **options):
            return array.__dlpack__(**options)

        def __dlpack_device__(self):
            return array.__dlpack_device__()

    assert flatten(Exported()).vector.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"a": np.ones(3), "b": np.array([[0, np.nan]])}, r"array 'b' has NaN at index \[0, 1\]"),
        (float("inf"), "the input has infinity"),
        ({"a": np.array([1j])}, "array 'a' must hold real numbers, not complex"),
        ({"a": "1.5"}, "array 'a' must hold real numbers, not str"),
        ([1.0, None], "array '1' must hold real numbers"),
        ({"a": np.ma.array([1.0, 2], mask=[0, 1])}, "array 'a' has masked values"),
        ([[1, 2], [3]], "rows of one length"),
        ([10**400], "too large"),
        ({"a.b": 1.0, "a": {"b": 2.0}}, "both named 'a.b'"),
        ({"steps": np.array([1])}, "nothing to average"),
        ([], "nothing to average"),
        ({}, "nothing to average"),
    ],
)
def test_refusals_name_the_array(data, cause):
    with pytest.raises(InputError, match=cause):
        flatten(data)


def test_a_structure_that_contains_itself():
    data = [np.ones(1)]
    data.append(data)
    with pytest.raises(InputError, match="contains itself"):
        flatten(data)


def test_a_vector_of_another_size_is_not_restored():
    with pytest.raises(InputError, match="has 2 values"):
        flatten([1, 2]).restore(np.ones(3))
