"""TF32 on a CPU: products in single precision whose operands keep ten bits of their mantissas."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# The positions of the two matrices among each operation's arguments.
PRODUCTS = {"mm": (0, 1), "bmm": (0, 1), "matmul": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2)}


def rounded(x):
    if x.dtype != torch.float32:
        return x
    return ((x.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class _Rounding(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        places = PRODUCTS.get(func.overloadpacket.__name__.rstrip("_"), ())
        args = [rounded(arg) if k in places else arg for k, arg in enumerate(args)]
        return func(*args, **(kwargs or {}))


@contextmanager
def emulated_tf32():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        with _Rounding():
            yield
    finally:
        torch.set_float32_matmul_precision(before)
