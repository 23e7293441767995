"""A table as people really save it reads like a clean one, or is refused with its cause."""

import json

import numpy as np
import pandas as pd
import pytest

from feature_extractors import InputError, open_table
from feature_extractors.storage.user_files import decoded

FRAME = pd.DataFrame(
    {
        "id": ["007", "7", "NA"],
        "prompt": ['a café, at "night"', "two\nlines; one prompt", "null"],
        "score": [0.5, -1250.25, np.nan],
    }
)
CLEAN = FRAME.to_csv(index=False)
SEMICOLONS = FRAME.to_csv(index=False, sep=";", decimal=",")
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-32", "cp1252")},
    "big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "Windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "Excel's tabs": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "semicolons": SEMICOLONS.encode(),
    "grouped thousands": SEMICOLONS.replace("-1250", "−1.250").encode(),
    "declared delimiter": ("sep=;\n" + SEMICOLONS).encode(),
    "title": ("Ratings of May\n\n" + CLEAN).encode(),
    "padded title": ("Ratings of May;;\n;;\n" + SEMICOLONS + ";;\n").encode(),
    "comment": ("# by hand, twice, in May\n" + CLEAN).encode(),
    "empty rows": f"\n{HEADER}\n\n,,\n{BODY}\n \n".encode(),
    "other case": f" ID , Prompt,SCORE \n{BODY}".encode(),
    "joined files": CLEAN.replace("\nNA", f"\n{HEADER}\nNA").encode(),
    "trailing delimiters": FRAME.assign(**{"": ""}).to_csv(index=False).encode(),
    "pandas' index": FRAME.to_csv().encode(),
    **{f"JSON {each}": FRAME.to_json(orient=each).encode() for each in ("records", "columns", "split")},
    "JSON Lines": FRAME.to_json(orient="records", lines=True).encode("utf-8-sig"),
    "JSON of lists": json.dumps(FRAME.to_dict("list")).encode(),
    "wrapped JSON": json.dumps({"version": 1, "results": FRAME.to_dict("records")}).encode(),
    "Parquet": FRAME.to_parquet(),
}


def table_of(content, folder):
    (folder / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_table(folder / "table")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(form, tmp_path):
    table = table_of(FORMS[form], tmp_path)
    for name in ("id", "prompt"):
        assert list(table.texts(table.column(name))) == list(FRAME[name])
    np.testing.assert_array_equal(table.numbers(table.column("score")), FRAME["score"])
    assert ["café" in text for text in table.warnings] == [True] * (form == "cp1252")


@pytest.mark.parametrize("caption", ["→ car", "® dog ×2 runs ©", "car of 猫 €5 m²", "…", "3", ""])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_short_caption_is_not_taken_for_windows_text(caption, encoding):
    assert decoded(caption.encode(encoding), "caption") == (caption, [])


@pytest.mark.parametrize(
    ("content", "numbers"),
    [
        ("1.5\n2.5\n", [1.5, 2.5]),
        ("score\n1,5\n2,5\n", [1.5, 2.5]),
        ("Title\nscore\n1\n2\n", [1, 2]),
        ("id,score\n1,5\n2,3\n", [5, 3]),
        ("id;score\na;3,125\nb;1\n", [3.125, 1]),
        ('id,score\na,"1,250.5"\nb,50%\nc,N/A\n', [1250.5, 0.5, np.nan]),
        ("id,passed\na,TRUE\nb,false\n", [1, 0]),
        *((f"a 1.png{gap}80.0\nb.png{gap}0.3\nc.png{gap}0.2\n", [80, 0.3, 0.2]) for gap in ",\t "),
        ("prompt,1000,2000\na,1,2\nb,3,4\n", [2, 4]),
        ('{"a": [1], "b": [2, 3], "c": [4]}', [1, 2, 3, 4]),
        ('{"id": 1, "of": {"clip": 2}}\n{"id": 2, "of": {"clip": null}}', [2, np.nan]),
    ],
)
def test_numbers(content, numbers, tmp_path):
    table = table_of(content, tmp_path)
    np.testing.assert_array_equal(table.numbers(table.names[-1]), numbers)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,score\n", "has no rows"),
        ("a,0.31\nb,0.35\nc,0.2\n", "line 1 looks like data"),
        ("item 1,80\nitem 2,0.35\nitem 3,0.2\n", "line 1 looks like data"),
        ("a dog on a beach,80\na cat,0.35\na cow,0.2\n", "line 1 looks like data"),
        ("prompt,score\na dog,1\na cat, asleep,2\na cow,3\n", "line 3 has 3 cells, but the header has 2"),
        ("prompt,score\n" + "a dog,1\n" * 300 + "a cat, asleep,2\n", "line 302 has 3 cells"),
        ('prompt,score\na dog,1\n"a cat,2\na cow,3\n', "quote in line 3 is never closed"),
        ("id,score,score\na,1,2\n", "more than one column is called 'score'"),
        ("id,score\na,1\nb,good\n", "'good' is not a number"),
        ("id,score\na,1\nb,1_2\n", "'1_2' is not a number"),
        ('id,score\na,"1,250"\nb,3\n', "'1,250' may have a decimal sign or a sign for thousands"),
        ("id;score\na;1,5\nb;2.5\n", "'2.5' has a decimal point, and '1,5' a decimal comma"),
        ("id,score\nсобака,1\n".encode("cp1251"), "is not UTF-8"),
        ("id,score\ncafé,1\n".encode() + "café,2\n".encode("cp1252"), "is not UTF-8"),
        *((CLEAN.encode(unmarked), "is not UTF-8") for unmarked in ("utf-16-le", "utf-16-be")),
        ('{"id": 1}\n{"id": 2\n', "line 2 is not valid JSON"),
        ("[[1, 2], [3]]", "no single table"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"PAR1 cut", "damaged"),
    ],
)
def test_what_cannot_be_read_names_its_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=message):  # noqa: PT012
        table = table_of(content, tmp_path)
        table.numbers(table.names[-1])
