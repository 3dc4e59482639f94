"""A device named "standin" that computes on the CPU, but is as strict as a GPU.

Its tensors refuse to mix with the host's, to become NumPy arrays, and to use a host's generator.
Importing this changes torch for good, so do it in a process of its own. It cannot show a GPU's
rounding, its memory, or a branch that tests for "cuda".
"""

import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

NAME = "standin"
aten = torch.ops.aten


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
torch.autograd.set_multithreading_enabled(False)  # The device has no thread of its own.
DEVICE = torch.device(NAME, 0)

_TRANSFERS = (aten.copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


def _mapped(change, kind, value):
    """As torch's `tree_map_only`, which would take longer than the arithmetic."""
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, list):
        return [_mapped(change, kind, item) for item in value]
    if isinstance(value, tuple):
        return tuple([_mapped(change, kind, item) for item in value])
    if isinstance(value, dict):
        return {key: _mapped(change, kind, item) for key, item in value.items()}
    return value


def _require_one_device(operator, arguments, named):
    if operator.overloadpacket in _TRANSFERS:
        return
    if operator.overloadpacket in _INDEXING:  # Indices may stay on the host.
        arguments = (arguments[0], *arguments[2:])
    tensors = []
    _mapped(tensors.append, torch.Tensor, (arguments, named))
    on_host = [tensor for tensor in tensors if not isinstance(tensor, Resident)]
    written = arguments[0] if operator._schema.is_mutable else None
    if any(tensor.dim() or tensor is written for tensor in on_host):  # A host's scalar may be read.
        raise RuntimeError(f"{operator} was given tensors on both {NAME} and cpu")


def _is_ours(device):
    return device is not None and torch.device(device).type == NAME


def _require_no_generator(named):
    if named.get("generator") is not None:
        raise RuntimeError(f"a generator on cpu cannot fill a tensor on {NAME}")


class Resident(torch.Tensor):
    """A tensor on the device, whose numbers are in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    operations = 0  # So that a test can tell that the device did the work.

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        self.host = host
        return self

    def __repr__(self):
        return f"Resident({self.host})"

    def tolist(self):
        return self.host.tolist()

    def __deepcopy__(self, memo):
        twin = Resident(self.host.clone()).requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return twin

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), named=None):
        named = dict(named or {})
        Resident.operations += 1
        _require_one_device(operator, arguments, named)
        _require_no_generator(named)
        stays = named.get("device") is None or _is_ours(named["device"])
        inner, inner_named = _mapped(lambda x: x.host, Resident, (arguments, named))
        if named.get("device") is not None:
            inner_named["device"] = torch.device("cpu")
        result = operator(*inner, **inner_named)
        if torch.Tag.inplace_view in operator.tags:
            return return_and_correct_aliasing(operator, arguments, named, arguments[0])
        if operator._schema.is_mutable:
            return None if result is None else named.get("out", arguments[0])
        if not stays:
            return result
        return _mapped(lambda x: Resident(x.resolve_conj().resolve_neg()), torch.Tensor, result)


class _MadeOnTheHost(torch.overrides.TorchFunctionMode):
    """A factory has no tensor to dispatch on, so it runs on the host and its result is moved."""

    def __torch_function__(self, function, types, arguments=(), named=None):
        named = named or {}
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], Resident):
            return Resident(arguments[0].host.new_tensor(*arguments[1:], **named))
        if function in (torch.Tensor.to, torch._C._nn._parse_to):
            return function(*arguments, **named)
        if not _is_ours(named.get("device")):
            return function(*arguments, **named)
        _require_no_generator(named)
        return function(*arguments, **named | {"device": "cpu"}).to(DEVICE)


def _allocator(make, *kept):
    def allocate(*shape, **named):
        return Resident(make(*shape, **{key: named[key] for key in kept if named.get(key)}))

    return allocate


_library = torch.library.Library("aten", "IMPL")
for _name, _allocate in {
    "empty.memory_format": _allocator(torch.empty, "dtype", "memory_format"),
    "empty_strided": _allocator(torch.empty_strided, "dtype"),
    "_efficientzerotensor": _allocator(torch.zeros, "dtype"),
}.items():
    _library.impl(_name, _allocate, "PrivateUse1")
_MadeOnTheHost().__enter__()
pl.LightningModule.on_gpu = property(lambda module: module.device.type == NAME)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        """The CPU's would refuse any other device."""


def strategy():
    """For `trainer.strategy`."""
    return SingleDeviceStrategy(DEVICE, _Accelerator())
