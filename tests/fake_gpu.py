"""A stand-in GPU that holds real data. Its tensors say gpu:N and compute on the CPU.

It keeps CUDA's rules: no mixing of devices (but for 0-dim CPU tensors and CPU indices), and no `.numpy()`. It notes
each line of dlm-wm that makes the host wait, or that uses what some GPU lacks or computes in no fixed order.
Importing it sets private switches of torch 2.13 that cannot be undone, so it runs in a process of its own.
"""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import dlm_wm

torch.utils.backend_registration._setup_privateuseone_for_python_backend("gpu")
torch._C._set_only_lift_cpu_tensors(True)
torch.gpu.Event = torch.cpu.Event

aten, CPU, GPU = torch.ops.aten, torch.device("cpu"), torch.device("gpu", 0)
_PACKAGE, _TORCH = (str(Path(module.__file__).parent) + "/" for module in (dlm_wm, torch))
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_COPYING = {aten._to_copy, aten.copy_}
_MAY_COPY = {aten.to, aten.reshape, aten.flatten, aten.contiguous}  # views by their schema
_READ_BY_HOST = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten._unique2, aten.bincount}
_UNORDERED = {aten.scatter_add, aten.scatter_add_, aten.index_add, aten.index_add_, aten.cumsum, aten.cumsum_}
_NOT_ON_MPS = {torch.float64, torch.complex128, torch.uint16, torch.uint32, torch.uint64}


class OnGpu(torch.Tensor):
    """A tensor on the stand-in."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, data, device):
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset()}
        self = torch.Tensor._make_wrapper_subclass(cls, data.shape, dtype=data.dtype, device=device, **layout)
        self.held = data
        return self

    def numpy(self, **_):
        raise TypeError(f"can't convert {self.device} device type tensor to numpy.")

    def __array__(self, *_, **__):
        return self.numpy()

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=CPU).to(self.device)

    def __repr__(self):
        return f"OnGpu({self.device}, {tuple(self.shape)})"

    def __tensor_flatten__(self):
        return ["held"], self.device

    @staticmethod
    def __tensor_unflatten__(inner, device, *_):
        return OnGpu(inner["held"], device)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class FakeGpu(TorchDispatchMode):
    """`with FakeGpu() as gpu:`. Its counters are by line of dlm-wm.

    waits: blocking copies to the host, and results whose value or shape the host needs.
    unordered: float sums whose order a GPU does not fix.
    not_on_mps: results of a type that Apple's GPUs lack.
    """

    def __init__(self):
        super().__init__()
        self.waits, self.unordered, self.not_on_mps, self.operations = Counter(), Counter(), Counter(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        operation, kwargs = func.overloadpacket, kwargs or {}
        composite = (not func.is_view and operation not in _INDEXING) or operation in _MAY_COPY
        if composite and func._can_decompose():
            with self:
                return func.decompose(*args, **kwargs)
        return _run(func, args, kwargs, self)

    def note(self, func, args, kwargs, target, result):
        if func.is_view or not (line := _calling_line()):
            return
        operation, self.operations = func.overloadpacket, self.operations + 1
        masked = operation in _INDEXING and any(isinstance(i, OnGpu) and i.dtype == torch.bool for i in args[1])
        unsized = func is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None
        blocking = not (kwargs.get("non_blocking") or (operation is aten.copy_ and args[2:] == (True,)))
        if (target.type == "cpu" and blocking) or operation in _READ_BY_HOST or masked or unsized:
            self.waits[line] += 1
        accumulates = operation in _UNORDERED or (operation in _INDEXING and args[3:4] == (True,))
        dtype = getattr(result, "dtype", None)
        if accumulates and dtype.is_floating_point:
            self.unordered[line] += 1
        if dtype in _NOT_ON_MPS and target.type != "cpu":
            self.not_on_mps[line] += 1


def _calling_line():
    """The line that called torch, if it is dlm-wm's."""
    frame = sys._getframe()
    while frame and frame.f_code.co_filename.startswith((__file__, _TORCH)):
        frame = frame.f_back
    name = frame.f_code.co_filename if frame else ""
    return f"{name.removeprefix(_PACKAGE)}:{frame.f_lineno}" if name.startswith(_PACKAGE) else None


def _held(tensor):
    return tensor.held if isinstance(tensor, OnGpu) else tensor


def _map(value, change):
    """`value`, with each tensor in it changed. torch's own tree_map would take most of the run."""
    if isinstance(value, torch.Tensor):
        return change(value)
    return type(value)([_map(each, change) for each in value]) if type(value) in (list, tuple) else value


def _run(func, args, kwargs, log=None):
    operation, asked = func.overloadpacket, kwargs.get("device")
    tensors = []
    plain_args, plain_values = _map((args, list(kwargs.values())), lambda each: tensors.append(each) or _held(each))
    gpus = {each.device for each in tensors if isinstance(each, OnGpu)}
    if not gpus and (asked is None or asked.type != "gpu"):
        return func(*args, **kwargs)
    on_host = [each for each in tensors if not isinstance(each, OnGpu) and each.ndim]
    if operation in _INDEXING:
        if not isinstance(args[0], OnGpu):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        on_host = [each for each in on_host if not any(each is index for index in args[1])]
    if operation not in _COPYING and (len(gpus) > 1 or (gpus and on_host)):
        raise RuntimeError(f"Expected all tensors to be on the same device: {func}, {[t.device for t in tensors]}")
    target = asked or (args[0].device if operation is aten.copy_ else next(iter(gpus)))
    target = torch.device("gpu", target.index or 0) if target.type == "gpu" else target
    result = func(*plain_args, **dict(zip(kwargs, plain_values, strict=True)) | ({"device": CPU} if asked else {}))
    if log is not None:
        log.note(func, args, kwargs, target, result)
    if target.type == "cpu":
        return result
    if func._schema.is_mutable:
        return kwargs.get("out", args[0])
    with torch.inference_mode(args[0].is_inference() if func.is_view else torch.is_inference_mode_enabled()):
        return _map(result, lambda each: OnGpu(each, target))
