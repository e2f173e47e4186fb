import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lipjax as lj
from lipjax.formats.tabular import cells

CLEAN = """\
state,action,next_state,probability,reward
usé,0,usé,0.9,0
usé,0,neuf,0.1,0
usé,1,usé,0.35,-0.5
usé,1,neuf,0.65,1.5
neuf,0,usé,0.25,1
neuf,0,neuf,0.75,1
neuf,1,neuf,1,0.5
"""
EXPECTED = lj.Arm.from_matrices(
    [[0.9, 0.1], [0.25, 0.75]], [[0.35, 0.65], [0, 1]], [0, 1], [0.8, 0.5], states=["usé", "neuf"]
)
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def load(tmp_path):
    def written(data, **options):
        (tmp_path / "m.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        return lj.load(tmp_path / "m.csv", 0.3, **options)

    return written


def is_expected(bandit):
    (arm,) = bandit.arms
    same = arm.states == EXPECTED.states and (arm.transitions == EXPECTED.transitions).all()
    return same and np.allclose(arm.rewards, EXPECTED.rewards, rtol=1e-15)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.35", '"0,35"'),
    "headers": " State ,ACTION,Next State,Probability (%),Rewards\n" + BODY,
    "a title": "Pumps; June, 2026\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "extra columns": "".join(f"x{j},{line},y\n" for j, line in enumerate(CLEAN.splitlines())),
    "percentages": CLEAN.replace("0.35", "35%").replace("0.65", "65 %"),
    "fractions": CLEAN.replace("0.25", "1/4").replace("0.75", "3/4"),
    "named actions": CLEAN.replace("é,0,", "é,Passive,").replace("é,1,", "é, ACTIVE ,"),
    "a true minus sign": CLEAN.replace("-", "−"),
    "decomposed accents": CLEAN.replace("é", "e\u0301", 3),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(load, form):
    assert is_expected(load(FORMS[form]))


def test_code_pages(load):
    with pytest.warns(lj.LipjaxWarning, match="line 2: not UTF-8.*--encoding"):
        assert is_expected(load(CLEAN.encode("cp1252")))
    russian = CLEAN.replace("usé", "старый").encode("cp1251")
    assert load(russian, encoding="cp1251").arms[0].states[0] == "старый"


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes come first"])
    sheet = book.create_sheet()
    for row in [["A title"], [], *(line.split(",") for line in CLEAN.splitlines())]:
        sheet.append([float(cell) if cell[-1].isdigit() else cell for cell in row])
    book.save(tmp_path / "m.xlsx")
    assert is_expected(lj.load(tmp_path / "m.xlsx", 0.3))
    sheet["D5"] = "many"
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(lj.LipjaxError, match=r"m\.xlsx, row 5: the probability 'many'"):
        lj.load(tmp_path / "m.xlsx", 0.3)


def test_counts_types_and_shares(load):
    bandit = load(
        "type,share,state,action,next_state,count,reward\n"
        "b,3,007,0,007,3,0\nb,,007,0,7,1,4\nb,,007,1,7,2,0\nb,,7,0,7,1,1\nb,,7,1,007,5,2\n"
        "a,1,x,0,x,1,0\na,1,x,1,x,1,0\n"
    )
    assert [(arm.name, arm.states) for arm in bandit.arms] == [("b", ("007", "7")), ("a", ("x",))]
    assert bandit.shares.tolist() == [0.75, 0.25]
    assert bandit.arms[0].transitions[0, 0].tolist() == [0.75, 0.25]
    assert bandit.arms[0].rewards.tolist() == [[1, 0], [1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "usé,0,neuf,0.1,0\n", "line 9: duplicated transition.*also on line 3"),
        (CLEAN.replace("0.35", "0.15"), "line 4: .*active action.*'usé'.*sum to 0.8"),
        (CLEAN.replace("0.35", "0,35"), "line 4: 6 cells under a header of 5"),
        (CLEAN.replace("0.35", "35"), "line 4: the probability is too large"),
        (CLEAN.replace("0.35", "nan"), "line 4: the probability 'nan' is not a number"),
        (CLEAN.replace("1.5", ""), "line 5: the reward is empty"),
        (CLEAN.replace("neuf,1,neuf", "neuf,2,neuf"), "line 8: action is '2'"),
        (CLEAN.replace("neuf,1,neuf", "neuf,1,nuef"), "line 8: the next state 'nuef'"),
        (CLEAN.replace("reward", "profit"), "Missing: reward"),
        (HEADER + ",State\n" + BODY, "line 1: two columns are called 'state'"),
        (HEADER + "\n", "no rows"),
        (
            "state,action,next_state,count,reward\na,0,a,4,0\n",
            "'a' .*active action, was never observed",
        ),
        ("state;action;next_state;count;reward\na;0;a;1;0\na;1;a;1;1.250\n", "line 3: .*thousands"),
        (
            CLEAN.replace("0.25", "0.1")
            .replace("0.75", "0.75")
            .replace("neuf,0.1,0", "neuf,0.25,0"),
            "looks transposed",
        ),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(load, text, message):
    with pytest.raises(lj.LipjaxError, match=f"m.csv.*{message}"):
        load(text)


@pytest.mark.parametrize(
    ("text", "marks", "value"),
    [
        ("1,250", ",", 1.25),
        ("1,250", ".", 1250),
        ("1.250", ",", 1250),
        ("1.250,5", "", 1250.5),
        ("1 250,5", "", 1250.5),
        ("1,250,000", "", 1_250_000),
        ("0,125", "", 0.125),
        ("($2.5)", "", -2.5),
        ("1E-03", "", 0.001),
        ("1/3", "", 1 / 3),
    ],
)
def test_numbers(text, marks, value):
    assert cells.number(text, set(marks)) == value


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "header", ["from,action,to,prob,reward", "From State,Action,Next,Prob,Reward"]
)
def test_other_headers(load, header):
    assert is_expected(load(f"{header}\n{BODY}"))


def test_a_column_of_arms_gives_the_types(load):
    body = "".join(f"{arm},{line}\n" for arm in "ab" for line in BODY.splitlines())
    assert [arm.name for arm in load(f"arm,{HEADER}\n{body}").arms] == ["a", "b"]


@pytest.mark.parametrize("name", ["cost", "weight", "Action cost (USD)"])
def test_a_meaningful_column_is_not_ignored_in_silence(load, name):
    text = f"{HEADER},{name},notes\n" + BODY.replace("\n", ",1,x\n")
    with pytest.warns(lj.LipjaxWarning, match=f"the column '{re.escape(name)}' was ignored"):
        assert is_expected(load(text))


def test_a_missing_header_shows_what_was_there(load):
    with pytest.raises(lj.LipjaxError, match=r"Missing: state, next_state.*line 2, with 's', 'act"):
        load("A title\ns,action,s2,p,reward\n" + BODY)


def test_a_data_frame_is_read_as_its_csv(load):
    frame = pd.read_csv(io.StringIO(CLEAN)).rename(columns={"state": "From"})
    for given in frame, frame.set_index(["From", "action"]), frame.reindex(range(-1, 8)):
        assert lj.load(given, 0.3) == load(CLEAN)
    frame.loc[3, "reward"] = np.nan
    with pytest.raises(lj.LipjaxError, match="the DataFrame, row 3: the reward is empty"):
        lj.load(frame, 0.3)


def test_whole_numbers_written_as_floats(load):
    def states(*lines):
        header = "type,state,action,next_state,count,reward\n"
        return [arm.states for arm in load(header + "".join(f"{x},1,0\n" for x in lines)).arms]

    assert states("a,0,0,1.0", "a,0,1,0.0", "a,1,0,0.0", "a,1.0,1,1") == [("0", "1")]
    assert states("a,0,0,0.0", "a,0,1,0", "a,0.0,0,0", "a,0.0,1,0") == [("0", "0.0")]
    assert states("a,0,0,0", "a,0,1,0", "b,0.0,0,0.0", "b,0.0,1,0.0") == [("0",), ("0.0",)]


def test_unseen_pairs_are_counted_and_listed(load):
    text = "state,action,next_state,count,reward\n0,0,1,4,1\n1,0,2,3,0\n"
    message = r"4 pairs are unseen.*\(arm, 2, passive\).*\(arm, 1, active\).*lipjax estimate"
    with pytest.raises(lj.LipjaxError, match=message):
        load(text)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    return book


def test_a_hidden_sheet_is_not_a_second_table(tmp_path):
    book = workbook(old=CLEAN.replace("1.5", "9"), new=CLEAN)
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(lj.LipjaxError, match="the sheets old, new each hold a table"):
        lj.load(tmp_path / "m.xlsx", 0.3)
    book["old"].sheet_state = "hidden"
    book.save(tmp_path / "m.xlsx")
    assert is_expected(lj.load(tmp_path / "m.xlsx", 0.3))


@pytest.mark.parametrize(
    ("stored", "calculated"), [("", False), ("0", False), ("", True), ("0", True)]
)
def test_formulas_count_only_once_calculated(tmp_path, stored, calculated):
    book = workbook(model=CLEAN)
    book["model"]["E2"], book["model"]["G3"] = "=1-1", "=SUM(D:D)"
    book.save(written := io.BytesIO())
    with zipfile.ZipFile(written) as old, zipfile.ZipFile(tmp_path / "m.xlsx", "w") as new:
        for name in old.namelist():
            part = re.sub(r"<v ?/>|<v></v>", f"<v>{stored}</v>", old.read(name).decode())
            new.writestr(name, part.replace('fullCalcOnLoad="1"', "") if calculated else part)
    if stored and calculated:
        assert is_expected(lj.load(tmp_path / "m.xlsx", 0.3))
    else:
        with pytest.raises(lj.LipjaxError, match=r"the cell E2 holds a formula.*Open.*save"):
            lj.load(tmp_path / "m.xlsx", 0.3)
