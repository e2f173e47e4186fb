import contextlib
import io
import json
import struct
import warnings
import zipfile
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

import lipjax as lj
from lipjax.formats import size_limits
from lipjax.models import random_arm
from tests import plain

EXAMPLES = sorted(plain.ROOT.glob("examples/machine.*"))


def write(path, **arrays):
    savemat(path, arrays, do_compression=True) if path.suffix == ".mat" else np.savez(
        path, **arrays
    )
    return path


def test_one_model_in_every_format_gives_the_same_index(cli):
    assert {path.suffix for path in EXAMPLES} == {
        ".json",
        ".toml",
        ".npz",
        ".mat",
        ".csv",
        ".tsv",
        ".xlsx",
    }
    first, *others = (cli("index", path, "--budget", 0.3, "--json").json for path in EXAMPLES)
    assert others == [first] * 6


@pytest.mark.filterwarnings("error::lipjax.LipjaxWarning")
@pytest.mark.parametrize("suffix", [".json", ".npz", ".csv"])
def test_saved_models_load_back_equal(tmp_path, suffix):
    arm = random_arm(5, 1, 0.05)
    labels = ["=1+1", "'=x", 'a,"b"', "-1", "ü\nx"]
    odd = lj.Arm(arm.transitions, 1e3 * arm.rewards.round(6), name="@;", states=labels)
    for bandit in plain.mixed(1 / 3, at_most=True), lj.load("restart"), lj.Bandit(odd, 0.5):
        lj.save(bandit, tmp_path / f"m{suffix}")
        assert lj.load(tmp_path / f"m{suffix}") == bandit


@pytest.mark.filterwarnings("ignore:.*was read as")
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("count", [None, 2, 3])
def test_orders_of_axes(tmp_path, suffix, size, count):
    arms = [random_arm(size, seed) for seed in range(count or 1)]
    p, r = np.array([arm.transitions for arm in arms]), np.array([arm.rewards for arm in arms])
    p, r = (p, r) if count else (p[0], r[0])
    layouts = {
        "state,action,next": {"P": p, "R": r},
        "action,state,next": {"P": p.swapaxes(-3, -2), "R": r.mT},
        None: {"P0": p[..., 0, :], "P1": p[..., 1, :], "R0": r[..., 0], "R1": r[..., 1]},
    }
    for order, arrays in layouts.items():
        path = write(tmp_path / f"m{suffix}", **arrays)
        if order and size == 2:
            with pytest.raises(lj.LipjaxError, match="Name it: --order"):
                lj.load(path, 0.5)
        found = lj.load(path, 0.5, order=order if size == 2 else None)
        assert (found.kernel != lj.Bandit(arms, 0.5).kernel).nnz == 0
        assert (found.rewards == r.reshape(-1, 2)).all()


def test_sparse_matlab_matrices(tmp_path):
    eye = sparse.csc_array(np.eye(3)[[1, 2, 0]])
    path = write(
        tmp_path / "m.mat",
        P0=eye,
        P1=eye.T,
        R0=np.zeros((3, 1)),
        R1=[1, 2, 3],
        budget=0.2,
        note="x",
    )
    assert (lj.load(path).arms[0].transitions[:, 1] == eye.T.toarray()).all()


def test_a_damaged_sparse_matrix_is_our_error(tmp_path):
    path, eye = tmp_path / "m.mat", sparse.csc_array(np.eye(3))
    savemat(path, {"P0": eye, "P1": eye, "R": [0, 1, 2]})
    sound, damaged = (struct.pack("=4i", 0, 1, 2, last) for last in (3, 0))
    path.write_bytes(path.read_bytes().replace(sound, damaged))
    with pytest.raises(lj.LipjaxError, match="damaged"):
        lj.load(path, 0.5)


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    with pytest.raises(lj.LipjaxError, match="pickled"):
        lj.load(write(tmp_path / "m.npz", P=np.array([Bomb()]), R=np.zeros(2)), 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"budget": 0.5,\n "arms": [}', "line 2, column 11"),
        ('{"budget": 0.5, "budget": 0.6}', "'budget' is given twice"),
        (
            '{"arms": [{"P0": [[1]], "P1": [[1]], "R0": [0]}]}',
            r"arms\[0\]: the key 'R1' is missing",
        ),
        ('{"arms": [{"shares": 1}]}', "Did you mean 'share'"),
        ('{"arms": [{"P0": [[1]], "P1": [[1]], "R0": [0], "R1": [0]}]}', "--budget"),
        ("[" * 100_000, "nesting is past the limit"),
        (
            json.dumps({"arms": [dict.fromkeys(["P0", "P1", "R0", "R1"], [0] * 5001)]}),
            "5,001 states",
        ),
    ],
    ids=lambda value: value[:30],
)
def test_bad_documents(tmp_path, text, message):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(lj.LipjaxError, match=f"m.json.*{message}"):
        lj.load(tmp_path / "m.json")


@pytest.mark.parametrize("key", ["gamma", "cost", "weight"])
def test_a_meaningful_key_is_not_ignored_in_silence(tmp_path, key):
    document = json.loads((plain.ROOT / "examples/machine.json").read_text())
    (document if key == "gamma" else document["arms"][0])[key] = 1
    (tmp_path / "m.json").write_text(json.dumps(document | {"author": "x"}))
    with pytest.warns(lj.LipjaxWarning, match=f"m.json: the .*key '{key}' was ignored") as caught:
        assert lj.load(tmp_path / "m.json") == lj.load(plain.ROOT / "examples/machine.json")
    assert len(caught) == 1


def test_limits_hold_before_anything_is_allocated(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(size_limits.MAX_FILE_BYTES + 1)
    rows = "".join(f"{x},0,{x},1,0\n" for x in range(50_000))
    (tmp_path / "wide.csv").write_text("state,action,next_state,probability,reward\n" + rows)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 2, 10**6)}
    )
    with zipfile.ZipFile(tmp_path / "claim.npz", "w") as archive:
        archive.writestr("P.npy", header.getvalue())
    monkeypatch.setattr(size_limits, "MAX_EXPANDED_BYTES", 10**6)
    for name in "bomb.npz", "bomb.xlsx":
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("P.npy", bytes(10**7))
    packed, start = zlib.compress(bytes(10**7)), bytes(124) + b"\x00\x01IM"
    (tmp_path / "bomb.mat").write_bytes(start + struct.pack("<II", 15, len(packed)) + packed)
    for path in tmp_path.iterdir():
        with pytest.raises(lj.LipjaxError, match="past the limit"):
            lj.load(path, 0.5)


EDITS = st.tuples(
    st.floats(0, 1),
    st.integers(0, 6),
    st.binary(max_size=4)
    | st.sampled_from([b"null", b"[]", b"{}", b'"', b"1e999", b"-", b"\n", b",", b"true"]),
)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.suffix)
@settings(max_examples=250)
@given(edits=st.lists(EDITS, min_size=1, max_size=3))
@pytest.mark.long
def test_a_mangled_file_loads_or_raises_our_error(tmp_path_factory, path, edits):
    data, mangled = bytearray(path.read_bytes()), tmp_path_factory.getbasetemp() / path.name
    for place, length, insert in edits:
        at = int(place * len(data))
        data[at : at + (len(insert) if length > 3 else length)] = insert
    mangled.write_bytes(data)
    with contextlib.suppress(lj.LipjaxError), warnings.catch_warnings(action="ignore"):
        bandit = lj.load(mangled, 0.5)
        np.testing.assert_allclose(bandit.kernel.sum(axis=1), 1)


VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=8,
)
KEYS = "P0 P1 R0 R1 name share states features capped budget arms at_most"


@settings(max_examples=500)
@given(key=st.sampled_from(KEYS.split()), value=VALUES)
def test_any_value_under_any_key_loads_or_raises_our_error(tmp_path_factory, key, value):
    document, path = (
        json.loads((plain.ROOT / "examples/machine.json").read_text()),
        tmp_path_factory.getbasetemp() / "m.json",
    )
    (document if key in ("budget", "arms", "at_most") else document["arms"][0])[key] = value
    path.write_text(json.dumps(document))
    with contextlib.suppress(lj.LipjaxError):
        assert np.isfinite(lj.load(path).rewards).all()
