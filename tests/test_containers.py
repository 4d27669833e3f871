"""Other libraries' containers keep their holes and their labels."""

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import pyttb
import sparse
import tlviz
import torch
import xarray as xr
from matplotlib.figure import Figure
from support.textbook_cp import low_rank, random_factors, true_error

from torchbsum import cp, plot, tucker
from torchbsum.tensorly import parafac

X = low_rank((6, 5, 4), 2, noise=0.1)
SEEN = np.random.default_rng(0).random(X.shape) > 0.15
HOLES = np.where(SEEN, X, np.nan)
CODED = np.ma.masked_equal(np.where(SEEN, X, -999), -999)
COORDS = {"sample": list("fbcdea"), "wave": [250.0, 260, 275, 280, 290], "day": [1, 2, 4, 8]}
SHORT = {"seed": 0, "max_iter": 3}


def labelled(x):
    return xr.DataArray(x, COORDS)


def shuffled(x):
    return labelled(x).isel(sample=[2, 0, 1, 5, 4, 3]).transpose("day", "sample", "wave")


def frames(x):
    return [pd.DataFrame(part, COORDS["wave"], COORDS["day"]) for part in x]


def coo(where, fill=0.0):
    options = {"has_duplicates": False, "sorted": True, "fill_value": fill}
    return sparse.COO(np.argwhere(where).T, X[where], X.shape, **options)


def is_fit_of(fit, x, observed=True):
    return fit.error.item() == pytest.approx(true_error(x, fit, observed))


@pytest.mark.parametrize(
    "make",
    [
        lambda: list(CODED),
        lambda: tuple(list(part) for part in CODED),
        lambda: [frame.astype("Float64") for frame in frames(HOLES)],
        lambda: [frame.iloc[:: (-1) ** k] for k, frame in enumerate(frames(HOLES))],
        lambda: labelled(HOLES).to_series().dropna(),
        lambda: labelled(HOLES).to_dataset(name="level"),
        lambda: labelled(CODED.data).assign_attrs(_FillValue=-999),
        lambda: [part.T if k else part for k, part in enumerate(labelled(HOLES))],
        lambda: coo(SEEN, np.nan),
    ],
)
def test_holes_stay_holes(make):
    assert is_fit_of(cp.decompose(make(), 2, **SHORT), X, SEEN)


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_torchs_masked_tensor_and_an_hdf5_dataset(tmp_path):
    x = torch.masked.masked_tensor(torch.tensor(CODED.data), torch.tensor(SEEN))
    assert is_fit_of(cp.decompose(x, 2, **SHORT), X, SEEN)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=CODED.data).attrs["missing_value"] = -999
        assert is_fit_of(cp.decompose(file["x"], 2, **SHORT), X, SEEN)


@pytest.mark.parametrize(
    "make", [lambda x: coo(SEEN), pyttb.tensor, lambda x: pyttb.tensor(x).to_sptensor()]
)
def test_zeros_stay_zeros(make):
    assert is_fit_of(cp.decompose(make(X * SEEN), 2, **SHORT), X * SEEN)


def test_a_ktensor_is_a_start():
    model = pyttb.ktensor(random_factors(X.shape, 2), np.array([2.0, 3]))
    np.testing.assert_allclose(
        cp.decompose(X, 2, init=model, max_iter=0).to_tensor(), model.full().data
    )


@pytest.mark.parametrize("option", ["mask", "entry_weights"])
def test_a_companion_is_matched_by_name(option):
    assert is_fit_of(cp.decompose(labelled(X), 2, **{option: shuffled(SEEN)}, **SHORT), X, SEEN)
    weights = xr.DataArray([1, 1, 0, 1, 1, 1], {"wave": [*COORDS["wave"][::-1], 999]})
    with pytest.warns(UserWarning, match="nothing is observed in slice 2 of mode 1"):
        cp.decompose(labelled(X), 2, **{option: weights}, **SHORT)
    with pytest.raises(ValueError, match=f"{option} lacks the label 'f' along sample"):
        cp.decompose(labelled(X), 2, **{option: labelled(SEEN)[1:]})
    with pytest.raises(ValueError, match="has an axis 'time', which is none of"):
        cp.decompose(labelled(X), 2, **{option: labelled(SEEN).rename(day="time")})


def test_the_axes_that_have_names_are_matched_though_others_have_none():
    x, seen = X[:, :4], SEEN[0, :4]
    slices = [xr.DataArray(part, dims=["wave", "day"]) for part in x]
    mask = xr.DataArray(seen.T, dims=["day", "wave"])
    assert is_fit_of(cp.decompose(slices, 2, mask=mask, **SHORT), x, seen)
    cube = xr.DataArray(x[:4])
    fit = cp.decompose(cube, 2, mask=xr.DataArray(SEEN[:4, :4]).T, **SHORT)
    assert is_fit_of(fit, x[:4], SEEN[:4, :4])
    with pytest.raises(ValueError, match="lacks the label 0 along day"):
        weights = xr.DataArray(np.ones(4), {"day": [1, 2, 3, 4]})
        cp.decompose(labelled(X).assign_coords(day=range(4)), 2, entry_weights=weights)


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_a_series_and_its_weights_may_lack_rows(absent):
    x = labelled(HOLES).to_series().dropna()
    fit = cp.decompose(x.to_frame(), 2, entry_weights=x * 0 + 1, absent=absent, **SHORT)
    order = [COORDS["sample"].index(label) for label in fit.coords[0]]
    assert is_fit_of(fit, X[order], SEEN[order])


def test_dates_and_ordered_categories_keep_their_order():
    days = pd.to_timedelta([10, 2, 1], "D")
    sizes = pd.CategoricalIndex(["large", "small"], ["small", "large"], ordered=True)
    fit = cp.decompose(pd.Series(np.arange(1.0, 7), pd.MultiIndex.from_product([days, sizes])), 2)
    np.testing.assert_allclose(fit.to_tensor(), [[6, 5], [4, 3], [2, 1]], rtol=1e-6)
    assert list(fit.coords[1]) == ["small", "large"]


def test_packed_data_are_unpacked(tmp_path):
    x, path = HOLES.round(2), tmp_path / "x.nc"
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -9999}
    labelled(x).rename("x").to_netcdf(path, engine="h5netcdf", encoding={"x": packing})
    with xr.open_dataarray(path, mask_and_scale=False) as raw, h5netcdf.File(path) as file:
        for given in (raw, file["x"]):
            assert is_fit_of(cp.decompose(given, 2, **SHORT), np.nan_to_num(x), SEEN)


def test_every_entry_point_matches_by_name():
    def same(run):
        found, expected = run(labelled(X), shuffled(SEEN)), run(X, SEEN)
        np.testing.assert_allclose(found, expected)

    same(lambda x, mask: cp.scan_ranks(x, [1, 2], mask=mask, n_starts=1, **SHORT).error)
    same(lambda x, mask: cp.Model(x, 2, mask=mask, seed=0).loss().detach())
    same(lambda x, mask: tucker.decompose(x, 2, mask=mask, **SHORT).error)
    same(lambda x, mask: tucker.Model(x, 2, mask=mask, seed=0).loss().detach())
    same(lambda x, mask: parafac(x, 2, 3, mask=mask).factors[0])


@pytest.mark.parametrize("module", [cp, tucker])
def test_a_fit_keeps_its_labels_and_is_matched_as_a_start(module, tmp_path):
    module.decompose(labelled(X), 2, **SHORT).save(tmp_path / "fit.pt")
    fit = module.load(tmp_path / "fit.pt")
    assert dict(zip(fit.mode_names, map(list, fit.starts.coords), strict=True)) == COORDS
    again = module.decompose(shuffled(X), 2, init=fit, max_iter=0)
    np.testing.assert_allclose(again.to_tensor(), shuffled(fit.to_tensor().numpy()))
    others = labelled(X).assign_coords(sample=list("uvwxyz"))
    assert module.decompose(others, 2, init=fit, max_iter=0).error == pytest.approx(fit.error)
    with pytest.raises(ValueError, match="init lacks the label 'u'"):
        module.decompose(others, 2, init=fit, fixed_modes=[0])


def test_a_fixed_factor_in_a_frame_is_matched():
    factor = pd.DataFrame(random_factors(X.shape, 2)[0], COORDS["sample"])
    fit = cp.decompose(labelled(X), 2, init=[factor[::-1], None, None], fixed_modes=[0], **SHORT)
    np.testing.assert_array_equal(fit.factors[0], factor)


def test_what_cannot_be_a_tensor_is_refused():
    series = labelled(X).to_series()
    with pytest.raises(ValueError, match=r"rows 0 and 120 both at sample = 'f', wave = 250\.0"):
        cp.decompose(pd.concat([series, series[:1]]), 2)
    with pytest.raises(TypeError, match=r"column 'sample'.*set_index"):
        cp.decompose(series.reset_index(), 2)
    with pytest.raises(ValueError, match=r"fill_value=1\.0"):
        cp.decompose(coo(SEEN, 1.0), 2)
    with pytest.raises(ValueError, match=r"x\[1\] has shape \(4, 4\)"):
        cp.decompose([CODED[0], CODED[1, 1:]], 2)


def test_slices_with_other_labels_go_by_position_with_a_warning():
    parts = frames(X)
    parts[3].index += 1
    with pytest.warns(UserWarning, match=r"x\[3\] lacks the label 250.0.*by position"):
        fit = cp.decompose(parts, 2, **SHORT)
    assert is_fit_of(fit, X) and fit.coords[1] is None


def test_a_plot_runs_over_the_coordinates():
    samples, waves, _ = plot.factors(
        cp.decompose(labelled(X), 2, **SHORT), axes=Figure().subplots(1, 3)
    )
    assert [label.get_text() for label in samples.get_xticklabels()] == COORDS["sample"]
    assert waves.get_title() == "wave" and list(waves.lines[-1].get_xdata()) == COORDS["wave"]


def test_numpy_gives_a_copy_that_tlviz_takes():
    fit = cp.decompose(X, 2, **SHORT)
    assert tlviz.model_evaluation.relative_sse(fit.numpy(), X) == pytest.approx(fit.error**2)
    fit.numpy()[1][0][:] = 0
    assert is_fit_of(fit, X)
