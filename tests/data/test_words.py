import numpy as np
import pandas as pd
import pytest

from hartjax.data.words import WordCounts
from hartjax.errors import DataWarning

REVIEWS = pd.DataFrame(
    [
        ("tab", "2024-03-02", "The screen, the SCREEN! Battery: 10 hours"),
        ("pad", "2024-01-05", "battery and keyboard"),
        ("tab", "2024-03-30", "screen café"),
        ("tab", "2024-01-09", "battery keyboard café"),
    ],
    columns=["product", "date", "review"],
)
COUNTS = pd.DataFrame({"g": [1, 1, 1, 2], "t": [1, 1, 3, 1], "w": list("aabb"), "n": [2, 3, 1, 4]})


def from_texts(frame=REVIEWS, **options):
    return WordCounts.from_texts(frame, group="product", time="date", text="review", **options)


def from_counts(frame):
    return WordCounts.from_counts(frame, group="g", time="t", word="w", count="n")


def test_texts_are_pooled_by_group_and_period():
    data = from_texts(max_share=1)
    assert data.words.tolist() == ["battery", "café", "hours", "keyboard", "screen"]
    assert data.documents["group"].tolist() == ["pad", "tab", "tab"]
    assert data.documents["period"].dt.month.tolist() == [1, 1, 3]
    assert data.counts.toarray().tolist() == [[1, 0, 0, 1, 0], [1, 1, 0, 1, 0], [1, 1, 1, 0, 3]]
    shuffled = from_texts(REVIEWS.iloc[::-1], max_share=1)
    np.testing.assert_array_equal(shuffled.counts.toarray(), data.counts.toarray())


def test_the_vocabulary_follows_the_shares_and_tf_idf():
    assert "battery" not in from_texts().words
    assert from_texts(min_share=0.5).words.tolist() == ["café", "keyboard"]
    assert "hours" not in from_texts(max_words=3).words
    assert "batt" in from_texts(max_share=1, stop_words=None, tokenizer=first_letters).words


def first_letters(text):
    return [word[:4] for word in text.split()]


def test_what_adds_no_words_is_reported():
    frame = pd.concat([REVIEWS, REVIEWS.head(1).assign(product="new", review=None)])
    with pytest.warns(DataWarning) as caught:
        data = from_texts(frame, max_share=1)
    assert "empty in 1 row, from data row 5" in str(caught[0].message)
    assert "group 'new' at 2024-03-01" in str(caught[1].message)
    assert len(data.documents) == 3


def test_counts_are_added():
    assert from_counts(COUNTS).counts.toarray().tolist() == [[5, 0], [0, 1], [0, 4]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: from_texts(REVIEWS.assign(review="the and 42")), "vocabulary is empty.*'review'"),
        (lambda: from_texts(min_share=0.7), "vocabulary is empty.*min_share"),
        (lambda: from_texts(min_share=2), "min_share=2"),
        (lambda: from_texts(period="year"), "single period"),
        (lambda: from_texts(REVIEWS.drop(columns="date")), "no column 'date'"),
        (lambda: from_texts(REVIEWS.head(0)), "no rows"),
        (lambda: from_counts(COUNTS.assign(n=0)), "vocabulary is empty.*'w'"),
        (lambda: from_counts(COUNTS.assign(n=[1, -1, 1, 1])), "'n' has '-1.0' in data row 2"),
        (lambda: from_counts(COUNTS.assign(n=0.5)), "whole numbers"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_decomposed_accents_stay_in_their_words_and_twin_groups_are_named():
    texts = ["cafe\u0301s fermés", "cafés ouverts", "thés ouverts"]
    table = pd.DataFrame({"who": ["Left", "LEFT", "Right"], "when": [1, 2, 2], "text": texts})
    with pytest.warns(DataWarning, match="LEFT"):
        counts = WordCounts.from_texts(table, group="who", time="when", text="text")
    assert dict(zip(counts.words, counts.counts.sum(axis=0), strict=True)) == {
        "cafés": 2,
        "fermés": 1,
        "ouverts": 2,
        "thés": 1,
    }


def test_words_keep_their_vowel_marks_and_lose_their_contractions():
    texts = ["हिन्दी भाषा", "We've said we don\u2019t sell mp3s, O'Reilly"]
    table = pd.DataFrame({"who": 1, "when": [1, 2], "text": texts})
    counts = WordCounts.from_texts(table, group="who", time="when", text="text")
    assert set(counts.words) == {"हिन्दी", "भाषा", "said", "sell", "reilly"}


def test_words_in_a_single_period_are_refused():
    table = pd.DataFrame({"who": 1, "when": [1, 1, 2], "word": ["a", "b", "a"], "n": [2, 3, 0]})
    with pytest.raises(ValueError, match="single period"):
        WordCounts.from_counts(table, group="who", time="when", word="word", count="n")
