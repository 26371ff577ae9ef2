import pytest

from epiframe import InputError
from epiframe.data import Grid

LONG = "Special Capital Region of Jakarta"


def read(tmp_path, text):
    (tmp_path / "people.csv").write_text(text, "utf-8")
    grid = Grid(tmp_path / "people.csv", None, None, None)
    return dict(zip(grid.rows, grid.matrix(), strict=True))


@pytest.mark.parametrize("note", ["", "Source: the census, 2020\n", "Counted in the year of the census\n"])
def test_a_long_label_is_a_row_and_a_note_is_not(tmp_path, note):
    found = read(tmp_path, f"region,people\n{LONG},11\nBanten,12\nBali,4\n{note}")
    assert found == {LONG: [11], "Banten": [12], "Bali": [4]}


def test_a_long_label_may_end_a_matrix(tmp_path):
    assert read(tmp_path, f"from,Bali,{LONG}\nBali,1,2\n{LONG},3,4\n") == {"Bali": [1, 2], LONG: [3, 4]}


def test_a_last_row_that_may_be_a_note_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"row 4.*may be a note"):
        read(tmp_path, f"region,people\nBanten,12\nBali,4\n{LONG},11\n")


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "about 12", "inf"])
def test_a_spoilt_first_row_does_not_become_the_header(tmp_path, cell):
    with pytest.raises(InputError, match=r"row 2.*not a number"):
        read(tmp_path, f"region,people\nBanten,{cell}\nBali,4\nAceh,5\n")
