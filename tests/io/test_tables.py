"""The parameter table, however it was saved."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from files import RUNS, TABLE, notes
from hypothesis import given, settings
from hypothesis import strategies as st

import icecal_dist as ic
from icecal_dist.io.options import IngestSettings
from icecal_dist.io.tables.table import read_table

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")
CLEAN = pd.DataFrame(
    {"débit": [1.5e-24, 2.25e-23, 4e-24, 1e-23], "offset": [-200.5, 1250, 30, 0.125], "rise": [0.25, np.nan, 1.125, 3]},
    pd.Index(["1", "2", "3", "4"], name="run"),
)
CSV = CLEAN.to_csv(lineterminator="\n")
SPACED = CLEAN.to_csv(sep=" ", na_rep="NA", lineterminator="\n")
EUROPEAN = CLEAN.to_csv(sep=";", decimal=",", lineterminator="\n")


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def from_r(separator, decimal, corner):
    body = CLEAN.to_csv(sep=separator, decimal=decimal, na_rep="NA", header=False).splitlines()
    header = separator.join(f'"{name}"' for name in [""] * corner + list(CLEAN))
    return "\n".join([header, *(f'"{line[0]}"{line[1:]}' for line in body)])


ROWS = [["run", *CLEAN], *([int(run), *(None if np.isnan(v) else v for v in row)] for run, *row in CLEAN.itertuples())]
FORMS = {
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", " | "),
    "whitespace": "  " + SPACED.replace(" ", "   "),
    "lined up with tabs": SPACED.replace(" ", "\t").replace("\t30", "\t\t30"),
    "numpy": "# made by savetxt\n# " + SPACED.replace("e-2", "D-2"),
    "dakota": re.sub(r"(?m)^(\d) ", r"\1 NO_ID ", SPACED).replace("run", "%eval_id interface"),
    "write.csv": from_r(",", ".", True),
    "write.csv2": from_r(";", ",", True),
    "write.table": from_r(" ", ".", False),
    "write.table unquoted": from_r(" ", ".", False).replace('"', ""),
    "pandas index": CLEAN.reset_index().to_csv(),
    "semicolons": EUROPEAN,
    "semicolons and points": CSV.replace(",", ";"),
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": CLEAN.to_csv(decimal=","),
    "grouped": CSV.replace("1250.0", '"1,250.0"'),
    "grouped with points": EUROPEAN.replace("1250,0", "1.250"),
    "grouped with spaces": EUROPEAN.replace("1250,0", "1\u202f250,0"),
    "true minus": CSV.replace("-200", "\u2212200"),
    "sep line": "sep=;\r\n" + EUROPEAN.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "titles": "Ensemble 7, final,,\nExported,2024,,\n,,,\n" + CSV + ",,,\nChecked on Monday,,,\n",
    "titles and whitespace": "The design of ensemble 7\n\n" + SPACED,
    "units row": CSV.replace("rise\n", "rise\n,[m3/s],m,m\n"),
    "empty rows and columns": "\n" + "".join(f",{line},,\n\n" for line in CSV.splitlines()),
    "header twice": CSV.replace("\n3,", "\nrun,débit,offset,rise\n3,"),
    "spaces and case": CSV.replace("run,débit,offset,rise", " Run ID , DÉBIT,Offset\xa0, Rise ").replace(",", " , "),
    "remarks": CSV.replace("rise\n", "rise,remark\n").replace("0.25\n", '0.25,"slow, twice"\n'),
    "ids as floats": CSV.replace("\n1,", "\n1.0,"),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "xlsx": workbook(design=ROWS),
    "xlsx with notes": workbook(about=[["Made in", 2024]], design=[["Design"], [], *([None, *row] for row in ROWS)]),
}


def read(folder, content, **options):
    (folder / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(folder / "table", IngestSettings(**options))
    return table.parameters.join(table.outputs)


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_table(form, tmp_path):
    found = read(tmp_path, FORMS[form], outputs=["rise"], scale={"débit": "log", "offset": "linear"})
    pd.testing.assert_frame_equal(found, CLEAN, check_exact=True, check_index_type=False, check_column_type=False)


THOUSANDS = "run;a\n1;1,250\n2;3,500\n3;2,000\n"


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        (THOUSANDS, "'1,250' in column 'a' could have a decimal mark", {"decimal": ","}, [1.25, 3.5, 2]),
        (THOUSANDS.replace(",", "."), "decimal=", {"decimal": ","}, [1250, 3500, 2000]),
        ("a b\n0.5 1\n0.7 2\n", "`first_id`", {"first_id": 0}, [0.5, 0.7]),
        ("case,a\n1,0.5\n2,0.7\n", "`id_column`", {"id_column": "Case"}, [0.5, 0.7]),
        ("run,a,b\n1,0.5,5 m\n2,0.7,6 m\n", "'5 m', '6 m'", {"parameters": ["a"]}, [0.5, 0.7]),
        ("run,a\n1,0.5\n2,NA\n", "'NA' for run '2'", {"skip": [2]}, [0.5]),
        (workbook(old=ROWS, new=[["run", "a"], [1, 2], [2, 3], [3, 4]]), "'old', 'new'", {"sheet": "New"}, [2, 3, 4]),
    ],
    ids=range(7),
)
def test_an_ambiguity_is_named_with_the_option_that_settles_it(content, message, option, expected, tmp_path):
    with pytest.raises(ic.InputError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **option)["a"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("run,a\n1,0,5\n2,0,7\n", "line 2 has 3 fields, but the header has 2"),
        ("run a\n1 0.5 3\n2 0.7 4\n", "line 2 has 3 fields"),
        ("run a b\n1 0.5 3\n2 4\n3 0.5 3\n", "line 3 has 2 fields"),
        ("1,0.5\n2,0.7\n", "no header"),
        ("run,a\n", "no rows of numbers"),
        ("run,a\n1,0.5\n,0.7\n", "row '2' of its data has no run id"),
        ("run,a,a\n1,2,3\n", "'a' appears twice"),
        ("run,a\n1,0.5\n2,#DIV/0!\n", "'#DIV/0!' for run '2'"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as CSV or xlsx"),
        (FORMS["xlsx"][:900], "cannot be read as an xlsx workbook"),
    ],
    ids=range(10),
)
def test_a_broken_table_is_refused_with_its_cause(content, message, tmp_path):
    with pytest.raises(ic.InputError, match=message):
        read(tmp_path, content)


def test_text_ids_keep_their_zeros_and_names_their_script(tmp_path):
    assert list(read(tmp_path, 'id,a\n007,1\n="010",2\n1e3,3\n').index) == ["007", "010", "1e3"]
    assert list(read(tmp_path, "model,a\nDOE_MALI,1\nAWI_PISM1,2\n").index) == ["DOE_MALI", "AWI_PISM1"]
    assert list(read(tmp_path, "run,таяние\n1,2\n".encode("cp1251"), encoding="cp1251")) == ["таяние"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le"])
@pytest.mark.parametrize("name", ["Höhe", "año", "µ", "cœur", "m²", "Ø", "température °C"])
def test_one_accent_is_enough_to_read_a_western_name(name, encoding, tmp_path):
    assert list(read(tmp_path, f"run,{name}\n1,2\n2,3\n".encode(encoding))) == [name]


def test_outputs_are_told_from_parameters(runs, table, tmp_path):
    dakota = table.rename(columns={"run": "%eval_id", "volume": "response_fn_1"}).assign(interface="NO_ID")
    dakota.to_csv(tmp_path / "dakota.dat", sep=" ", index=False)
    with notes() as said:
        study = ic.ingest(runs, tmp_path / "dakota.dat", tmp_path / "a")
    assert (list(study.parameters.index), list(study.table)[2:], said) == (["radius", "height"], ["response_fn_1"], [])
    with pytest.raises(ic.InputError, match="'q' looks like a result"):
        ic.ingest(runs, table.rename(columns={"volume": "q"})[["run", "q", "radius", "height"]], tmp_path / "b")


def test_a_table_that_counts_from_one_is_not_joined_to_runs_from_zero(store):
    with pytest.raises(ic.InputError, match=r"runs '0', which have no row.*`first_id`"):
        ic.ingest(RUNS, TABLE.assign(run=TABLE.run + 1), store, skip="unusable")


def test_predictions_read_any_table(paper, table, tmp_path):
    table.rename(columns=str.upper).to_csv(tmp_path / "points.csv", sep=";", decimal=",", index=False)
    assert paper.predict(tmp_path / "points.csv").equals(paper.predict(table))


DAMAGE = st.sampled_from([b",", b";", b'"', b"\n", b"\r", b"\t", b" ", b"#", b"\0", b"9" * 400, b""]) | st.binary(
    max_size=4
)
OPTIONS = [{}, {"outputs": ["rise"]}, {"first_id": 0}, {"id_column": "offset"}, {"decimal": ","}, {"encoding": "hex"}]


@settings(max_examples=600)
@given(
    st.sampled_from([*FORMS.values(), ""]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), DAMAGE), min_size=1, max_size=5),
    st.sampled_from(OPTIONS),
)
def test_damaged_tables_raise_only_input_errors(tmp_path_factory, content, changes, options):
    raw = content if isinstance(content, bytes) else content.encode()
    for place, cut, insert in changes:
        at = int(place * len(raw))
        raw = raw[:at] + insert + raw[at + cut :]
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(raw)
    try:
        table = read_table(path, IngestSettings(**options))
    except ic.InputError:
        return
    assert np.isfinite(table.parameters.to_numpy()).all()
    assert table.parameters.index.is_unique
