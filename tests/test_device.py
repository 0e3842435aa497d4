"""`device=` reaches every engine. The device here is make-believe, but it has a GPU's rules."""

from contextlib import contextmanager

import pytest
import torch
from test_conformance import every_method
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import voxelzoo as vz
from voxelzoo.fitting import engines, run
from voxelzoo.inference.parcellation import engine
from voxelzoo.models import Parcellation

NAME = "meta"
MOVES = (Tensor.to, Tensor.cpu, torch.as_tensor)
INDEXING = (Tensor.__getitem__, Tensor.__setitem__, Tensor.copy_)


def away(tensor):
    return getattr(tensor, "away", False)


def named(value):
    return str(value) if isinstance(value, str | torch.device) and str(value) in ("cpu", NAME) else None


class MakeBelieve(TorchFunctionMode):
    """Computes on the CPU, but marks tensors that are away, and keeps them from the others and from NumPy."""

    default, operations = False, 0

    @contextmanager
    def as_default(self, device):
        self.default = device == NAME
        yield
        self.default = False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        target = any(map(away, tensors))
        if target and function == Tensor.device.__get__:
            return torch.device(NAME)
        if target and function == Tensor.is_cpu.__get__:
            return False
        assert not (target and function in (Tensor.numpy, Tensor.__array__)), "NumPy needs .cpu() first"
        if function in MOVES:
            target = function != Tensor.cpu and (away(tensors[-1]) if tensors else False)
        elif target and function not in INDEXING:
            assert all(away(tensor) or tensor.ndim == 0 for tensor in tensors), f"{function} mixes devices"
        if function == torch.as_tensor or not tensors:
            target = target or self.default
        for device in filter(None, map(named, (*args, *kwargs.values()))):
            target = device == NAME
        args = ["cpu" if named(value) else value for value in args]
        result = function(*args, **{key: "cpu" if named(value) else value for key, value in kwargs.items()})
        if function in MOVES and away(result) != target:
            result = result.clone()
        for leaf in tree_leaves(result) if target else ():
            if isinstance(leaf, Tensor):
                leaf.away, self.operations = True, self.operations + 1
        return result


@every_method
def test_the_engine_computes_on_the_device(case, method, monkeypatch):
    options = {"restarts": 1, "max_iter": 3 if method == "closed-form" else 1, "tol": 0}
    monkeypatch.setattr(engine, "can_fuse", lambda _: False)  # the CPU's own kernel rounds differently
    expected = case.fit(method, **options)
    with MakeBelieve() as device:
        for module in (engines, run):
            monkeypatch.setattr(module, "default_device", device.as_default)
        fit = case.fit(method, device=NAME, **options)
    assert device.operations > 100
    assert fit.elbo == pytest.approx(expected.elbo, rel=1e-5)
    assert not any(away(slot.current()) for own in (fit.model, fit.guide) for _, slot in own.slots())


def test_a_device_that_is_not_there_gives_a_message():
    with pytest.raises(vz.InputError, match="cannot be used"):
        vz.fit(Parcellation(2), vz.simulate(Parcellation(2))[0], device="cuda:99")
