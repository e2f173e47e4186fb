"""The compiled parser against the `csv` module, and quotes."""

import warnings

import numpy as np
import pytest

import lipjax as lj
from lipjax.formats.tabular import delimited, tables

LABELS = ["a", "b", "007", "7", "NA", "nan", " a ", '"a"', '"x,y"', "é", "'=1", "true", "#c", "a b"]
LABELS += ["a longer label", "a longer libel", "é" * 20, "é" * 90]
ODD_LABELS = ["", " ", '"a" ', 'a"b', '"a""b"', '"two\nlines"', "\ufeffa", "a\0b", '"open', "\t"]
NUMBERS = ["1", "0.25", "-3e-2", "1.250", " 2 ", '"3.5"', "+.5", "5.", "0.1234567890123456789"]
ODD_NUMBERS = ["", "35%", '"0,5"', "1/3", "nan", "inf", "1e999", "True", "1e", "0x10", "1_0", "1d2"]
ODD_NUMBERS += ["9" * 19, "9" * 30, "1 e5", "- 1", "1e-400", "١", "1e+", ".", "1.5\t", "NaN"]
ODD_LINES = ["", ",,", "   ", "id,x,note", "a", "a,1", "a,1,n,", "a,1,n,more", ",,only a note"]


def random_table(rng):
    oddness = rng.choice([0, 0.02, 0.1])

    def draw(usual, odd):
        choices = odd if rng.random() < oddness else usual
        return choices[rng.integers(len(choices))]

    lines = ["id,x,note"]
    for _ in range(rng.integers(1, 12)):
        cells = draw(LABELS, ODD_LABELS), draw(NUMBERS, ODD_NUMBERS), draw(LABELS, ODD_LABELS)
        lines.append(draw([",".join(cells)], ODD_LINES))
    text = "".join(line + draw(["\n", "\r\n"], ["\r", "\r\r\n", ""]) for line in lines)
    return text.replace(",", rng.choice([",", ",", ";", "\t", "|"]))


def outcome(path):
    try:
        with warnings.catch_warnings(record=True, action="always") as notes:
            table = tables.read(path, ["id", "x"], [], numeric=["x"])
        ids, numbers = table.columns["id"], table.numbers(["x"])["x"]
    except lj.LipjaxError as error:
        return str(error)
    shown = [str(note.message) for note in notes]
    return ids.texts, ids.codes.tolist(), repr(numbers.tolist()), table.lines.tolist(), shown


def test_both_parsers_give_the_same_table_or_the_same_message(tmp_path, monkeypatch):
    rng, path, compiled, used = (
        np.random.default_rng(0),
        tmp_path / "t.csv",
        delimited._compiled,
        [],
    )

    def counted(*arguments):
        columns = compiled(*arguments)
        used.append(columns is not None)
        return columns

    for _ in range(500):
        path.write_bytes(random_table(rng).encode())
        monkeypatch.setattr(delimited, "STRETCH_BYTES", int(rng.choice([1, 40, 1000])))
        monkeypatch.setattr(delimited, "_compiled", counted)
        fast = outcome(path)
        monkeypatch.setattr(delimited, "_compiled", lambda *_: None)
        assert fast == outcome(path), path.read_bytes()
    assert 0.5 < np.mean(used) < 0.95


def test_the_compiled_parser_rounds_correctly(tmp_path):
    rng = np.random.default_rng(1)
    values = (rng.random(5000) * 10.0 ** rng.integers(-30, 30, 5000)).tolist()
    (tmp_path / "t.csv").write_text("x\n" + "\n".join(map(repr, values)))
    table = tables.read(tmp_path / "t.csv", ["x"], [], numeric=["x"])
    assert table.columns["x"].texts == [""]
    assert table.numbers(["x"])["x"].tolist() == values


def test_a_late_decimal_comma_changes_how_earlier_numbers_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "STRETCH_BYTES", 1)
    (tmp_path / "t.tsv").write_text("id\tx\na\t1.250\nb\t0,5\n")
    table = tables.read(tmp_path / "t.tsv", ["id", "x"], [], numeric=["x"])
    assert table.numbers(["x"])["x"].tolist() == [1250, 0.5]


@pytest.fixture
def ids(tmp_path):
    def read(body):
        (tmp_path / "t.csv").write_text("id,state,note\nz,0,x\ny,1,x\n" + body)
        return tables.read(tmp_path / "t.csv", ["id", "state"], []).columns["id"].texts

    return read


@pytest.mark.parametrize(
    "body",
    [
        'a,0,"call back\nb,2,ok\n',
        'a,0,"call back',
        'a,0,"call back\nb,2,"ok"\nc,0,ok\n',
        'a,0,"call back\n' + "b,2,ok\n" * 30_000,
    ],
    ids=["to the end", "on the last line", "to another quote", "in a long file"],
)
def test_an_open_quote_is_an_error_at_its_line(ids, body):
    with pytest.raises(lj.LipjaxError, match="line 4: a quote opens here"):
        ids(body)


@pytest.mark.filterwarnings("error")
def test_a_long_quoted_note_is_legal(ids):
    note = '"one, two, three,\nfour, ""five"", six, seven, eight,\n\nnine" '
    assert ids(f'a,0,{note}\nb,1,5" nail\n') == ["z", "y", "a", "b"]


def test_rows_between_two_stray_quotes_are_not_lost_in_silence(ids):
    with pytest.warns(lj.LipjaxWarning, match="line 4: a quoted cell runs over lines"):
        ids('a,0,"\nb,1,"\nc,1,x\n')
