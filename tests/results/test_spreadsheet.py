import pandas as pd

from hartjax.results.spreadsheet import write_csv


def test_formulas_stay_text_in_cells_headers_and_the_index(tmp_path):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =A1", "\t=A1"]
    frame = pd.DataFrame(
        {"=head": formulas, "level": pd.Categorical(formulas), "mean": -1.5},
        index=pd.Index(formulas, name="unit"),
    )
    write_csv(frame, tmp_path / "table.csv")
    written = pd.read_csv(tmp_path / "table.csv")
    for column in ["unit", "'=head", "level"]:
        assert written[column].tolist() == ["'" + formula for formula in formulas]
    assert (written["mean"] == -1.5).all()
    assert frame["=head"].tolist() == formulas


def test_other_cells_are_written_as_they_are(tmp_path):
    frame = pd.DataFrame({"label": ["größe", "-3", 'a;="b"', None], "value": [0.1, 2, 1e-9, None]})
    write_csv(frame, tmp_path / "table.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), frame)


def test_an_index_is_written_if_it_holds_labels_that_no_column_does(tmp_path):
    frame = pd.DataFrame({"id": [7, 8], "mean": [0.5, 1.5]})
    cases = [
        (frame[::-1], ["id", "mean"]),
        (frame.set_index("id"), ["id", "mean"]),
        (frame.set_index("id", drop=False), ["id", "mean"]),
        (pd.Series({"hit_rate": 0.5}, name="score"), ["index", "score"]),
    ]
    for table, columns in cases:
        write_csv(table, tmp_path / "table.csv")
        assert list(pd.read_csv(tmp_path / "table.csv")) == columns
