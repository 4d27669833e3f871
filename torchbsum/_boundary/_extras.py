"""Optional packages. A hint names the package itself, which works however ours was installed."""

import importlib
from typing import Any

REQUIREMENTS = {"tensorly": '"tensorly>=0.10,<0.11"', "h5netcdf": "h5netcdf h5py"}


def require(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(module, purpose) from error


def missing(module: str, purpose: str) -> ImportError:
    package = module.partition(".")[0]
    return ImportError(
        f"{purpose} needs {package}: pip install {REQUIREMENTS.get(package, package)}"
    )
