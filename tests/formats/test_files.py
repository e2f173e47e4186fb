import json
import os
import stat

import pytest
import xarray as xr

import lipjax as lj
from lipjax.formats.tabular import cells


@pytest.mark.parametrize("exists", [True, False])
def test_save_writes_through_a_link(tmp_path, exists):
    target, link = tmp_path / "kept" / "real.json", tmp_path / "link.json"
    if exists:
        lj.save(lj.load("conveyor"), target)
    link.symlink_to("kept/real.json")
    lj.save(lj.load("cycle"), link)
    assert link.is_symlink()
    assert lj.load(target) == lj.load("cycle")
    assert os.listdir(target.parent) == ["real.json"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_save_keeps_a_files_mode(tmp_path, mode):
    path = tmp_path / "m.json"
    path.touch()
    path.chmod(mode)
    lj.save(lj.load("cycle"), path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    lj.save(lj.load("cycle"), tmp_path / "m.json")
    assert (tmp_path / "m.json").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_loop_of_links_is_our_error(tmp_path):
    (tmp_path / "m.json").symlink_to("m.json")
    with pytest.raises(lj.LipjaxError, match="cannot write"):
        lj.save(lj.load("cycle"), tmp_path / "m.json")


def test_a_file_name_in_another_code_page_gives_a_name_that_can_be_stored(tmp_path):
    path = tmp_path / os.fsdecode(b"caf\xe9.csv")
    lj.save(lj.load("cycle"), path)
    name = lj.load(path).name
    assert name == r"caf\xe9"
    xr.Dataset(attrs={"model": name}).to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    assert xr.load_dataset(tmp_path / "r.nc", engine="h5netcdf").attrs["model"] == name
    assert json.loads(json.dumps(name, ensure_ascii=False).encode()) == name
    assert cells.to_csv(["model"], [[name]]).decode().split() == ["model", name]
    assert lj.load("cycle").replace(name="é\ud800").name == r"é\ud800"
