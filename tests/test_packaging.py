import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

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


@pytest.mark.parametrize(
    ("python", "system", "machine", "has_wheel"),
    [
        ("3.11", "linux", "x86_64", True),
        ("3.13", "linux", "aarch64", True),
        ("3.13", "darwin", "arm64", True),
        ("3.12", "win32", "AMD64", True),
        ("3.12", "darwin", "x86_64", False),
        ("3.13", "win32", "ARM64", False),
        ("3.14", "linux", "x86_64", False),
        ("3.14", "darwin", "arm64", False),
    ],
)
def test_cyipopt_is_required_only_where_it_has_a_wheel(python, system, machine, has_wheel):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (cyipopt,) = [Requirement(line) for line in project["dependencies"] if "cyipopt" in line]
    place = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    assert cyipopt.marker.evaluate(place) == has_wheel
    assert "<" not in project["requires-python"]
