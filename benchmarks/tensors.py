"""Real and planted tensors that several benchmarks use."""

import functools
import os
from pathlib import Path

import numpy as np
import tensorly
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from scipy.io import loadmat
from tensorly import datasets


@functools.cache
def covid() -> np.ndarray:
    return datasets.load_covid19_serology().tensor


@functools.cache
def kinetic() -> np.ndarray:
    """As a complete tensor: the entries that were not measured are zeros."""
    return datasets.load_kinetic().tensor


def kinetic_with_holes() -> np.ndarray:
    data = datasets.load_kinetic()
    return np.where(data.missing_values_position, np.nan, data.tensor)


@functools.cache
def indian_pines() -> np.ndarray:
    return datasets.load_indian_pines().tensor.astype(float)


@functools.cache
def kernel(layer: str) -> np.ndarray:
    """A convolution of ResNet-18 as (out, in, 9), in single precision. It is downloaded once."""
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    return weights[f"{layer}.weight"].reshape(*weights[f"{layer}.weight"].shape[:2], -1)


def from_file(name: str, key: str, shape: tuple[int, ...]) -> np.ndarray | None:
    path = Path(os.environ.get("TORCHBSUM_DATA", "."), name)
    return loadmat(path)[key].astype(float).reshape(shape, order="F") if path.exists() else None


amino_acids = functools.partial(from_file, "nway_claus.mat", "X", (5, 201, 61))
sugar = functools.partial(from_file, "nway_sugar.mat", "X", (268, 53, 7))
parking = functools.partial(from_file, "transdim_Birmingham.mat", "tensor", (30, 77, 18))
metro = functools.partial(from_file, "transdim_Hangzhou.mat", "tensor", (80, 25, 108))


def congruent_factors(
    rows: int, rank: int, congruence: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Three factors, in each of which all pairs of columns have this cosine."""
    cosines = np.full((rank, rank), congruence) + (1 - congruence) * np.eye(rank)
    mixing = np.linalg.cholesky(cosines).T
    return [np.linalg.qr(rng.standard_normal((rows, rank)))[0] @ mixing for _ in range(3)]


def noisy(factors: list[np.ndarray], noise: float, rng: np.random.Generator) -> np.ndarray:
    """Their tensor, plus this share of Gaussian noise."""
    x = tensorly.cp_to_tensor((None, factors))
    return x + noise * np.sqrt(np.mean(x**2)) * rng.standard_normal(x.shape)
