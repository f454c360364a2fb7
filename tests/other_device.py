"""A stand-in for a GPU: tensors on the meta device that carry values, and refuse what CUDA's would refuse."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


class Remote(torch.Tensor):
    # The library skips what needs values on a tensor that says it has none.
    is_meta = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        made = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        made.held = held
        torch._C._set_conj(made, held.is_conj())
        torch._C._set_neg(made, held.is_neg())
        return made

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, part) for part in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _run(func, args, kwargs):
    name, target = func.overloadpacket.__name__, kwargs.get("device")
    tensors = []
    _mapped(tensors.append, [args, *kwargs.values()])
    remote = any(isinstance(tensor, Remote) for tensor in tensors)
    if not remote and target != DEVICE:
        return func(*args, **kwargs)
    # CUDA takes from the host only single numbers, indices, and what is being copied.
    checked = [args[0], *args[2:3]] if name in _INDEXING else [] if name == "copy_" else tensors
    if remote and any(not isinstance(tensor, Remote) and tensor.ndim for tensor in checked):
        raise RuntimeError(f"{func} got tensors on two devices.")
    originals = {id(getattr(tensor, "held", tensor)): tensor for tensor in tensors}
    args, values = _mapped(lambda tensor: getattr(tensor, "held", tensor), [args, list(kwargs.values())])
    kwargs = dict(zip(kwargs, values, strict=True))
    result = func(*args, **kwargs | ({} if target is None else {"device": torch.device("cpu")}))
    if target not in (None, DEVICE):
        return result
    return _mapped(lambda t: originals[id(t)] if id(t) in originals else Remote(t), result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """Torch drops the numbers that it is asked to put on the meta device, before any dispatch."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if func is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return args[0].held.new_tensor(*args[1:], **kwargs).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Remote):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(i, dtype=None if i else torch.long) if isinstance(i, list) else i for i in index)
            value = [v if torch.is_tensor(v) else args[0].new_full((), v) for v in args[2:]]
            return func(args[0], index, *value)
        return func(*args, **kwargs)


@contextmanager
def other_device():
    with _Literals(), _Factories():
        yield DEVICE
