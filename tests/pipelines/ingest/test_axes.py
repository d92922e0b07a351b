import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chanlab.errors import InputError
from chanlab.formats.variable import numeric
from chanlab.pipelines.ingest.axes import Grids, name_axes

NAMES = ["sample", "slot", "antenna", "symbol", "subcarrier"]
H = (np.arange(720) - 1j * np.arange(720) ** 2).reshape(3, 4, 2, 5, 6)


def arranged(array, axes):
    variable = numeric("H", array.shape, array.dtype, lambda: array)
    grids = Grids(variable, name_axes(variable, axes))
    return np.concatenate([grids.read(0, 1), grids.read(1, 1000)])


@given(st.permutations(range(5)))
def test_any_order_of_axes(order):
    assert np.array_equal(arranged(H.transpose(order), ",".join(NAMES[i] for i in order)), H)


def test_every_way_to_store_complex_values():
    record = np.empty(H.shape, [("Imag", "i4"), ("Real", "i4")])
    record["Real"], record["Imag"] = H.real, H.imag
    axes = ",".join(NAMES)
    forms = [
        (record, axes),
        (np.stack([H.real, H.imag]), f"complex,{axes}"),
        (np.stack([H.real, H.imag], axis=-1), f"{axes},complex"),
        (H.view(float), f"{axes}:complex"),
        (np.concatenate([H.real, H.imag], -1), axes.replace("subc", "complex:subc")),
        (H.view(float).reshape(12, -1), "sample:slot=4,antenna=2:symbol=5:subcarrier:complex"),
    ]
    for array, names in forms:
        assert np.array_equal(arranged(array, names), H), names


def test_two_variables_as_parts(save, imported, stored):
    path = save("v5.mat", re=H.real, im=H.imag)
    assert np.array_equal(stored(imported(path, ",".join(NAMES), var="re,im")), H)


def test_repeated_names_merge_and_array_axes_take_sionnas_order():
    merged = arranged(H, "sample,antenna,sample,antenna,subcarrier")
    assert merged.shape == (6, 1, 20, 1, 6)
    assert np.array_equal(merged[2 * 2 + 1, 0, 3 * 5 + 4, 0], H[2, 3, 1, 4])
    array = arranged(H, "sample,row,polarisation,column,subcarrier")
    assert np.array_equal(array[2, 0, (1 * 5 + 2) * 4 + 3, 0], H[2, 3, 1, 2])


def test_a_complex_array_with_a_last_axis_of_2_is_not_parts():
    pair = H[:, 0, :, 0].transpose(0, 2, 1)
    assert np.array_equal(arranged(pair, "sample,subcarrier,antenna"), H[:, :1, :, :1])
    for axes in ("sample,subcarrier,complex", "sample,subcarrier"):
        with pytest.raises(InputError, match="complex already"):
            arranged(pair, axes)


def test_a_real_array_is_not_taken_for_a_channel_unless_the_user_says_so(save, imported):
    path = save("a.npy", H=H.real)
    with pytest.raises(InputError, match="Say where the imaginary parts are"):
        imported(path, ",".join(NAMES))
    assert imported(path, ",".join(NAMES), real=True).shape == H.shape


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("sample,slot,antenna,symbol", "3 x 4 x 2 x 5 x 6.* has 5 axes"),
        ("sample,_,antenna,symbol,subcarrier", "has length 4, and must have length 1"),
        ("sample,slot,antenna,symbol,subcarier", "did you mean 'subcarrier'"),
        ("sample,slot,antenna,symbol,symbol", "'symbol' twice"),
        ("sample,slot,antenna,_:sample,symbol:subcarrier", "all parts .* but one"),
        ("sample,slot,antenna,_:sample,symbol=4:subcarrier", "a multiple of 4"),
    ],
)
def test_axes_that_do_not_fit(axes, message):
    with pytest.raises(InputError, match=message):
        arranged(H, axes)
