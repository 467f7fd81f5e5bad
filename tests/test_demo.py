import json
from pathlib import Path

import pytest
from matplotlib.image import imread

import bigcp
from bigcp import demo
from bigcp.cli import main
from bigcp.errors import InputError


def test_the_demo_raises_the_psnr_and_draws_it(tmp_path, capsys):
    assert main(["demo", str(tmp_path), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["psnr"]["restored"] > record["psnr"]["blurred"] + 2
    assert record["ssim"]["restored"] > record["ssim"]["blurred"]
    assert bigcp.open_volume(record["output"]).sizes == {"band": 200, "y": 145, "x": 145}
    assert imread(record["picture"]).std() > 0.1
    assert "The noise differs by band" in Path(record["recorded"]).read_text(encoding="utf-8")
    demo.Demo(tmp_path).check()  # it may run again


def test_the_demo_leaves_other_files_alone(tmp_path):
    (tmp_path / "restored.zarr").mkdir()
    with pytest.raises(InputError, match="not the demo's"):
        demo.Demo(tmp_path).check()
