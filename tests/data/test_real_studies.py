"""The readers on real exports, against counts taken from the files by other means."""

import numpy as np
import pandas as pd
import pytest

from hartjax.data.choices import ChoiceData
from hartjax.data.examples import load_bank, load_margarine
from hartjax.errors import DataWarning
from tests.data.builders import assert_same_tasks, chosen_rows
from tests.datasets import bank, margarine


@pytest.fixture
def exports(shared):
    return shared / "data" / "exports"


def test_the_cho_file_and_the_cruise_files_are_one_study(exports):
    labels = exports / "cruise_labels.csv"
    cho = ChoiceData.from_sawtooth(exports / "sawtooth_training.cho", labels=labels)
    tables = exports / "cruise_design.csv", exports / "cruise_responses.csv"
    assert_same_tasks(ChoiceData.from_design(*tables, labels=labels), cho)
    assert cho._arrays.attributes.shape == (9000, 4, 21)


def test_cho_files_with_none_and_with_gaps(exports):
    data = ChoiceData.from_sawtooth(exports / "sawtooth_training_none.cho")
    assert data._arrays.attributes[..., -1].sum() == 15
    assert np.flatnonzero(chosen_rows(data)[:, -1]).tolist() == [0]
    with pytest.warns(DataWarning, match="1 of 8,999"):
        assert ChoiceData.from_sawtooth(exports / "sawtooth_training_missing.cho").num_tasks == 8998


def test_chocolate_has_a_further_task_for_each_refusal(exports):
    responses = pd.read_csv(exports / "chocolate_responses.csv")
    refusals = (responses.filter(like="dual") == "No").sum().sum()
    data = ChoiceData.from_design(
        exports / "chocolate_design.csv",
        responses,
        labels=exports / "chocolate_labels.csv",
        dual_response_prefix="dual.response.none",
        characteristics=["gender", "height"],
    )
    assert data.num_tasks == 6 * len(responses) + refusals
    assert chosen_rows(data)[:, -1].sum() == refusals
    assert "'height' reaches 7081" in data.describe()


@pytest.mark.parametrize(
    ("name", "choices", "header_rows", "prefix"),
    [
        ("legacy", ["Q2.3", "Q2.7", "Q2.10", "Q2.13", "Q2.16"], [1], "F"),
        ("new", [f"Q4.{i}" for i in range(2, 10)], [1, 2], "K"),
    ],
)
def test_qualtrics_chosen_profiles(exports, name, choices, header_rows, prefix):
    path = exports / f"qualtrics_conjoint_{name}.csv"
    with pytest.warns(DataWarning, match="left out"):
        data = ChoiceData.from_qualtrics(path, choices=choices)
    found = data.table[data.table["chosen"]][list(data._coding.names)].to_dict("records")
    expected = []
    for row in pd.read_csv(path, skiprows=header_rows, dtype=str, na_filter=False).to_dict(
        "records"
    ):
        for number, column in enumerate(choices, start=1):
            task, profile = f"{prefix}-{number}", 1 if row[column][-1:] in "1A" else 2
            if row[column] and row[f"{task}-1"]:
                positions = range(1, len(data._coding.names) + 1)
                cells = [(row[f"{task}-{a}"], row[f"{task}-{profile}-{a}"]) for a in positions]
                expected.append({key.strip(): level.strip() for key, level in cells})
    assert found == expected


def test_choicemodelr_and_maxdiff(exports):
    data = ChoiceData.from_choicemodelr(exports / "choicemodelr_simulated.csv")
    frame = pd.read_csv(exports / "choicemodelr_simulated.csv")
    np.testing.assert_array_equal(data._arrays.chosen + 1, frame["y"][frame["Alt"] == 1])

    frame = pd.read_csv(exports / "maxdiff_long.csv")
    data = ChoiceData.from_maxdiff(frame, unit="id", task="block", item="issue", choice="value")
    best_minus_worst = frame.groupby("issue")["value"].sum()
    np.testing.assert_array_equal(chosen_rows(data).sum(axis=0), best_minus_worst.iloc[1:])


def test_apollo(exports):
    frame = pd.read_csv(exports / "apollo_wide_simulated.csv")
    with pytest.warns(DataWarning, match="'access' has no column for 'car'"):
        data = ChoiceData.from_wide(
            frame,
            unit="ID",
            choice="choice",
            alternatives={"car": 1, "bus": 2, "air": 3, "rail": 4},
            attributes=["access", "cost"],
            available="av",
        )
    np.testing.assert_array_equal(data._arrays.available, frame.filter(like="av_"))
    np.testing.assert_array_equal(data._arrays.attributes[..., -1], frame.filter(like="cost_"))
    np.testing.assert_array_equal(data._arrays.chosen + 1, frame["choice"])


def test_bayesm_files_give_the_studies_of_the_csv_files(shared, tmp_path, monkeypatch):
    assert_same_tasks(load_bank(shared / "data" / "bank.rda"), bank(shared))
    assert (bank(shared).num_units, bank(shared).num_tasks) == (946, 14_799)

    (tmp_path / "bayesm").mkdir()
    (tmp_path / "bayesm" / "data").symlink_to(shared / "data")
    monkeypatch.setenv("R_LIBS_USER", str(tmp_path))
    monkeypatch.setenv("PATH", "")
    data = load_margarine()
    assert_same_tasks(data, margarine(shared))
    names = pd.read_csv(shared / "reference" / "margarine_linear.csv")["coefficient"].unique()
    assert data.coefficients == (*(f"product[{name}]" for name in names[:-1]), "log_price")
    assert data.characteristics.iloc[0].tolist() == pytest.approx([np.log(32.5), 2])


def test_an_absent_bayesm_says_how_to_get_it(tmp_path):
    with pytest.raises(ValueError, match=r"install\.packages"):
        load_bank(tmp_path)
