import pytest
import torch


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    """Every device of this machine, so that the same tests cover CUDA where there is one."""
    return torch.device(request.param)
