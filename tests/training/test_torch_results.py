"""An averaged state_dict goes back into its module."""

from dataclasses import replace

import numpy as np
import pytest
from torch_support import HUGE_EPSILON, in_threads, running

# isort: split
import torch
from torch import nn

import cordp
from cordp.torch import load_result

pytestmark = pytest.mark.slow


def model(fill):
    module = nn.Sequential(nn.Linear(2, 2).bfloat16(), nn.BatchNorm1d(2))
    for tensor in module.state_dict().values():
        tensor.fill_(fill)
    return module


def test_the_mean_of_two_models_is_loaded():
    def contribute(name, module):
        with cordp.BlockingClient(server.address, id=name, max_epsilon=HUGE_EPSILON) as client:
            return client.contribute(module.state_dict())

    ours, theirs = model(1), model(3)
    size = cordp.dimension(ours.state_dict())
    plan = cordp.plan(clients=2, min_responders=2, dim=size, epsilon=HUGE_EPSILON, clip=20)
    with running(plan) as server:
        result, _ = in_threads(lambda: contribute("a", ours), lambda: contribute("b", theirs))
    assert isinstance(result.estimate["0.weight"], np.ndarray)

    with pytest.raises(cordp.InputError, match=r"'1\.weight' is \(3,\) in the module, but \(2,\)"):
        load_result(other := nn.Sequential(model(1)[0], nn.BatchNorm1d(3)), result)
    assert other[0].weight.eq(1).all()
    with pytest.raises(cordp.InputError, match="not a state_dict"):
        load_result(ours, replace(result, estimate=np.zeros(size)))

    load_result(ours, result)
    expected = model(2).state_dict() | {"1.num_batches_tracked": torch.tensor(1)}
    torch.testing.assert_close(ours.state_dict(), expected, atol=0.2, rtol=0)
