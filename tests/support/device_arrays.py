"""Arrays for the stand-in device. They refuse whatever CuPy's would, and more."""

import math
import operator
import os
import weakref
from types import SimpleNamespace

import numpy as np

POISON = 0xFD
# AddressSanitizer has red zones of its own, which guard bytes would hide.
GUARD = 0 if "asan" in os.environ.get("LD_PRELOAD", "") else 256


class OutOfMemoryError(MemoryError):
    pass


class Pool:
    """The bytes that arrays take, in CuPy's units."""

    def __init__(self):
        self.used = self.peak = 0

    def add(self, size):
        self.used += size
        self.peak = max(self.peak, self.used)


class Machine:
    """The state of the pretend workstation, which tests may change."""

    def __init__(self):
        self.driver, self.devices, self.current = 13000, 2, 0
        self.contexts = set()
        """The devices that have been opened."""
        self.free, self.largest_array, self.pool_limit = 2**30, math.inf, 0
        self.pool, self.taken = Pool(), 0
        """`taken` is what another program has come to use, which `free` does not show."""
        self.compiled = []
        """The uses of CuPy for which it would compile a kernel of its own."""
        self.calls = []
        """Every use of CuPy: its dotted name, number of positional arguments and keywords."""
        self.launches = []
        self.sources = set()
        """Of the kernels that were launched."""
        self.additions = []
        """Of each launch: its kernel, its blocks, and the atomic additions to its count of work."""
        self.downloaded = 0
        self.waits = 0
        """How often the host waited for the device."""
        self.pointed_at = weakref.WeakValueDictionary()


machine = Machine()


def allocate(shape, dtype):
    dtype = np.dtype(dtype)
    size = int(np.prod(shape)) * dtype.itemsize
    pool, rounded = machine.pool, size + -size % 512
    room = min(machine.free - machine.taken, machine.pool_limit or math.inf) - pool.used
    if size > machine.largest_array or rounded > room:
        raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
    memory = np.full(size + 2 * GUARD, POISON, np.uint8)
    machine.contexts.add(machine.current)
    pool.add(rounded)
    weakref.finalize(memory, pool.add, -rounded)
    return DeviceArray(memory[GUARD : GUARD + size].view(dtype).reshape(shape), memory)


def guards_intact(memory):
    return not GUARD or (memory[np.r_[:GUARD, -GUARD:0]] == POISON).all()


def to_device(values):
    values = np.asarray(values)
    array = allocate(values.shape, values.dtype)
    array.host[...] = values
    return array


def unwrap(value):
    if isinstance(value, DeviceArray):
        if value.device != machine.current:
            raise ValueError(f"the array is on device {value.device}, not {machine.current}")
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(value)(map(unwrap, value)) if type(value) in (list, tuple) else value


def logged(name, function):
    def call(*args, **kwargs):
        machine.calls.append((name, len(args), tuple(kwargs)))
        return function(*args, **kwargs)

    return call


def on_device(name, function):
    """`function` for device arrays only. Even a scalar result stays on the device."""

    def call(*args, **kwargs):
        if name != "zeros":
            if not any(map(_holds_array, args)):
                raise TypeError(f"{name} needs a device array")
            machine.compiled.append(name)
        return to_device(function(*unwrap(args), **kwargs))

    return logged(name, call)


def _holds_array(value):
    return isinstance(value[0] if type(value) is list else value, DeviceArray)


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, host, memory):
        self.host, self.memory, self.device = host, memory, machine.current

    shape = property(lambda self: self.host.shape)
    size = property(lambda self: self.host.size)
    dtype = property(lambda self: self.host.dtype)
    flags = property(lambda self: self.host.flags)

    @property
    def data(self):
        machine.pointed_at[id(self.memory)] = self.memory
        return SimpleNamespace(ptr=unwrap(self).ctypes.data)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getitem__(self, index):
        part = unwrap(self)[unwrap(index)]
        if isinstance(part, np.ndarray) and part.base is self.memory:
            return DeviceArray(part, self.memory)
        machine.compiled.append("ndarray.__getitem__")
        return to_device(part)

    def __setitem__(self, index, value):
        part = unwrap(self)[unwrap(index)]
        alike = isinstance(value, DeviceArray) and (value.shape, value.dtype) == (
            part.shape,
            part.dtype,
        )
        if not (alike and part.flags.c_contiguous and value.flags.c_contiguous):
            machine.compiled.append("ndarray.__setitem__")
        unwrap(self)[unwrap(index)] = unwrap(value)

    def fill(self, value):
        machine.calls.append(("ndarray.fill", 2, ()))
        if value or not self.flags.c_contiguous:
            machine.compiled.append("ndarray.fill")
        unwrap(self).fill(value)

    def set(self, values):
        machine.calls.append(("ndarray.set", 2, ()))
        if (values.shape, values.dtype) != (self.shape, self.dtype) or not self.flags.c_contiguous:
            raise TypeError("set needs a contiguous array, and values of its shape and type")
        unwrap(self)[...] = values

    def reshape(self, *shape):
        assert self.flags.c_contiguous
        return DeviceArray(unwrap(self).reshape(*shape), self.memory)

    def __bool__(self):
        raise TypeError("testing a device array would wait for the device; convert it first")

    __iter__ = None


for _name in ("astype", "take"):
    setattr(DeviceArray, _name, on_device(f"ndarray.{_name}", getattr(np.ndarray, _name)))
for _name in ("add", "mul", "and", "xor", "le", "ge", "eq"):
    _dunder = f"__{_name}__"
    setattr(DeviceArray, _dunder, on_device(f"ndarray.{_dunder}", getattr(operator, _dunder)))
