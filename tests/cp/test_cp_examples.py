"""The examples of CP, at small sizes."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def main_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


def test_the_papers_table_has_the_medians_of_an_independent_run(tmp_path):
    medians = main_of("paper_table")(tmp_path / "figure.png", max_iter=600)
    independent = {"als": 141, "proximal": 100, "adaptive": 82, "mbi": 411, "misum": 220}
    assert medians.pop("accelerated") < independent["adaptive"]
    assert medians == pytest.approx(independent, rel=0.1)
    assert (tmp_path / "figure.png").stat().st_size > 10_000


def test_indian_pines(tmp_path, capsys):
    main_of("indian_pines")(tmp_path / "figure.png", rank=3, thinning=8)
    assert "shape=(19, 19, 200), rank=3, n_starts=8, error=0.11" in capsys.readouterr().out


def test_a_compressed_convolution_gives_the_same_output(capsys):
    main_of("compress_conv")(channels=24, rank=12)
    assert "5208 parameters became 672" in capsys.readouterr().out


def test_a_network_learns_through_a_cp_layer():
    before, after = main_of("cp_layer")(steps=6)
    assert after < 0.8 * before
