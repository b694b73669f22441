import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, **keywords):
    return subprocess.run(command, check=True, capture_output=True, text=True, **keywords).stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_solves_an_example_elsewhere(way, tmp_path):
    source, site, elsewhere = (tmp_path / name for name in ("source", "site", "elsewhere"))
    for name in ("invopt", "formulations", "instances"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if way == "wheel":
        run(*PIP, "wheel", *OFFLINE, "-w", tmp_path, source)
        (package,) = tmp_path.glob("invopt_inventory-*.whl")
    else:
        for step in (["init"], ["add", "."], ["commit", "-m", "copy"]):
            run(
                "git",
                "-c",
                "user.name=test",
                "-c",
                "user.email=test@example.org",
                *step,
                cwd=source,
            )
        package = f"git+{source.as_uri()}"
    run(*PIP, "install", *OFFLINE, "--target", site, package)

    elsewhere.mkdir()
    (elsewhere / "formulations.py").write_text("raise SystemExit('shadowed')")
    place = {"cwd": elsewhere, "env": os.environ | {"PYTHONPATH": str(site)}}
    code = "import invopt, invopt_formulations as f, invopt_instances as i; print(invopt, f, i)"
    assert run(sys.executable, "-c", code, **place).count(str(site)) == 3
    command = [sys.executable, "-m", "invopt"]
    (elsewhere / "item.toml").write_text(run(*command, "example", "delayed_decay", **place))
    assert "73,578" in run(*command, "solve", "item.toml", **place)
    assert (site / "invopt_instances/printed/production.toml").exists()
    assert (site / "invopt/reports/report.html").exists()
