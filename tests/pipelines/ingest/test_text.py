import numpy as np
import pytest

from chanlab.errors import InputError, NotFoundError

H = np.array([[1.5 + 2j, -0.25 - 1e-3j, 3j], [4 + 0j, 5.125 - 6j, -7 + 8.5j]])
PLAIN = "1.5+2i,-0.25-1e-3i,3i\n4+0i,5.125-6i,-7+8.5i\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
FORMS = {
    "MATLAB": PLAIN.encode(),
    "byte-order mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "semicolons and decimal commas": GERMAN.encode(),
    "Excel's sep line": f"sep=;\n{GERMAN};;\n".encode(),
    "title and headings in a code page": f"Meßreihe 3\n\nä;ö;ü\n{GERMAN}".encode("cp1252"),
    "quoted decimal commas": b'"1,5+2i","-0,25-1e-3i",3i\n4,"5,125-6i","-7+8,5i"',
    "savetxt": b"# a b c\n (1.5+2j)  (-0.25+-1e-3j)  (0+3j)\n (4+0j)  (5.125-6j)  (-7+8.5j)\n",
    "pandas without its index": b"0,1,2\n" + PLAIN.replace("i", "j").encode(),
    "spaces around signs": b"1.5 + 2i   -0.25 - 1e-3i   0 + 3i\n4 + 0i   5.125 - 6i   -7 + 8.5i\n",
    "typographic minus": PLAIN.replace("-", "\N{MINUS SIGN}").replace(",", " , ").encode(),
}


@pytest.fixture
def read(tmp_path, opened):
    def read(content, name=None):
        (tmp_path / "a.csv").write_bytes(content)
        variable = opened(tmp_path / "a.csv").pick(name)
        return variable.load().joined(variable.dtype)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_csv_as_people_save_it(form, read):
    assert np.array_equal(read(FORMS[form]), H)


def test_a_row_counter_is_not_data(read):
    assert np.array_equal(read(b",0,1\n0,1j,2\n1,3,4\n2,5,6\n"), [[1j, 2], [3, 4], [5, 6]])
    assert read(b"re0,re1\n0,2\n1,4\n2,6\n").shape == (3, 2)


@pytest.mark.parametrize("heading", ["-2,-1,1", "1,2,3", "2412.0,2412.31,2412.63"])
def test_headings_may_be_subcarriers_or_frequencies(heading, read):
    assert np.array_equal(read(f"{heading}\n{PLAIN}".encode()), H)


def test_over_real_values_only_even_steps_are_headings(read):
    assert read(b"1,2,3,4\n0.5,0.1,0.3,0.2\n").shape == (1, 4)
    assert read(b"0.1,0.2,0.4,0.5\n0.5,0.1,0.3,0.2\n").shape == (2, 4)
    assert read(b"1,2,3,4\n2,3,4,5\n").shape == (2, 4)


def test_a_time_or_a_level_is_no_subcarrier(read, tmp_path, opened):
    content = b"time_s,sc0,sc1,rssi\n0.013,1j,2,-40\n0.063,3,4j,-41\n"
    assert np.array_equal(read(content), [[1j, 2], [3, 4j]])
    assert read(content, "rssi").dtype == float
    for unsure in (b"0.5,1j,2j\n0.6,3j,4j\n0.8,5j,6j\n", b"time,re0,im0,re1,im1\n.5,9,2,8,1\n"):
        (tmp_path / "a.csv").write_bytes(unsure)
        assert "unlike the others" in opened(tmp_path / "a.csv").pick(None).notes[0]


def test_a_folder_of_tables_is_read_by_heading(tmp_path, opened):
    (tmp_path / "sweeps").mkdir()
    for n in (1, 2):
        (tmp_path / "sweeps" / f"{n}.csv").write_text(f"hz,re,im\n1e9,{n},3\n2e9,4,{n}\n")
    variable = opened(tmp_path / "sweeps").pick("re,im")
    assert np.array_equal(variable.load().joined(complex), [[1 + 3j, 4 + 1j], [2 + 3j, 4 + 2j]])


def test_magnitude_and_phase_are_not_taken_for_parts(read):
    with pytest.raises(InputError, match="magnitude and phase"):
        read(b"Mag,Phase\n1,2\n3,4\n", "Mag,Phase")


def test_headings_out_of_order_draw_a_note(tmp_path, opened):
    for heading, notes in (("re2,im2,re10,im10", 0), ("re10,im10,re2,im2", 1)):
        (tmp_path / "a.csv").write_text(f"{heading}\n1,2,3,4\n")
        assert len(opened(tmp_path / "a.csv").pick(None).notes) == notes


def test_columns_by_heading(read):
    content = b"site,Re0,Im0,Re1,Im1\nroof,1,2,3,4\nyard,5,6,7,8\n"
    assert np.array_equal(read(content, "re0,im0"), [1 + 2j, 5 + 6j])
    assert np.array_equal(read(content, "Re*,Im*"), [[1 + 2j, 5 + 6j], [3 + 4j, 7 + 8j]])
    assert read(content, "site").tolist() == ["roof", "yard"]


def test_interleaved_rows_import_like_the_array(tmp_path, save, imported, smooth):
    channels = smooth(4)
    np.savetxt(tmp_path / "a.csv", channels.reshape(4, -1).view(float), delimiter=",")
    from_text = imported(tmp_path / "a.csv", "sample,symbol=14:subcarrier:complex")
    assert (
        from_text.digest == imported(save("a.npy", H=channels), "sample,symbol,subcarrier").digest
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,2,3\n4,5,6\n7,8", "line 3 has 2 values where others have 3"),
        (b"1,2x,3\n4,5,6\n", "line 1: '2x' is not a number"),
        (b"1.234;2,5\n3;4\n", "'1.234' in line 1 and '2,5' in line 1 may separate thousands"),
        (b'"1,234",5\n6,7\n', "may separate thousands"),
        (b"1,(0.5)\n2,3\n", r"'\(0.5\)' is not a number"),
        (b"a,1,2,3\nb,4,5,6\nTotal,5,7,9\n", "the sum of the others"),
        (b"just,words\nand,more\n", "no row of numbers"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)


ROWS = "1.5,2,3,4.5\n5,6.5,8,7\n9,1.5,2.5,3\n"
PARTS = np.array([[1.5 + 2j, 5 + 6.5j, 9 + 1.5j], [3 + 4.5j, 8 + 7j, 2.5 + 3j]])
HEADED = {
    "capitals": f"RE0,IM0,RE1,IM1\n{ROWS}",
    "mixed case": f"Re0,Im0,re1,im1\n{ROWS}",
    "units": f"re0,im0,re1,im1\nV,V,V,V\n{ROWS}",
    "units in brackets, with gaps": f"Run,,,\nre0,im0,re1,im1\n[mV],,(1),\n{ROWS}",
    "distinct units": f"re0,im0,re1,im1\nV,mV,a.u.,1\n{ROWS}",
    "types": f"re0,im0,re1,im1\nfloat,float,float,float\n{ROWS}",
    "an empty last column": "re0,im0,re1,im1,remark\n" + ROWS.replace("\n", ",\n"),
    "an empty last column, left off": f"re0,im0,re1,im1,remark\n{ROWS}",
    "an empty first column": "".join(f",{row}\n" for row in ["re0,im0,re1,im1", *ROWS.split()]),
    "a last column without a heading": "re0,im0,re1,im1,\n" + ROWS.replace("\n", ",ok\n"),
    "#N/A among remarks": "re0,im0,re1,im1,note\n" + ROWS.replace("\n", ",ok\n", 2)[:-1] + ",#N/A",
    "descending": "re1,im1,re0,im0\n3,4.5,1.5,2\n8,7,5,6.5\n2.5,3,9,1.5\n",
    "signed": "re0,im0,re-1,im-1\n3,4.5,1.5,2\n8,7,5,6.5\n2.5,3,9,1.5\n",
    "hyphens": f"re-1,im-1,re-2,im-2\n{ROWS}",
}


@pytest.mark.parametrize("form", HEADED)
def test_headings_survive(form, read):
    assert np.array_equal(read(HEADED[form].encode(), "re*,im*"), PARTS)
    assert np.array_equal(read(HEADED[form].encode()).view(complex), PARTS.T)


@pytest.mark.parametrize("delimiter", ",; ")
@pytest.mark.parametrize("first", ["#N/A,#N/A,#N/A,#N/A", "#N/A,1,2,#N/A", "#DIV/0!,1,2,#NV"])
def test_a_failed_formula_is_a_gap_and_no_heading(first, delimiter, read):
    content = f"re0,im0,re1,im1\n{first}\n{ROWS}".replace(",", delimiter)
    values = read(content.encode(), "re*,im*")
    assert np.isnan(values[:, 0]).all()
    assert np.array_equal(values[:, 1:], PARTS)


def test_an_empty_subcarrier_keeps_its_place(read):
    values = read(b"sc0,sc1,sc2,sc3\n1j,,2,\n3,,4j,\n")
    assert np.isnan(values).all(axis=0).tolist() == [False, True, False, True]


def test_headings_that_make_a_grid_keep_their_order(read):
    assert read(b"sc0_a0,sc1_a0,sc0_a1,sc1_a1\n1,5,3,2\n", "sc*").ravel().tolist() == [1, 5, 3, 2]


def test_a_file_without_headings_is_blamed_and_not_the_variable(read):
    with pytest.raises(NotFoundError, match=r"no row above the numbers of a\.csv"):
        read(ROWS.encode(), "re*,im*")
    with pytest.raises(NotFoundError, match="did you mean 're0'"):
        read(HEADED["units"].encode(), "ree0")
