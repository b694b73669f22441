"""What the build puts in the sdist and the wheel, and what the package says that it requires."""

import shutil
import sys
import tarfile
import zipfile

import pytest
from installed_copy import PYPROJECT, ROOT, SOURCES, files_in, run
from packaging.requirements import Requirement

PROJECT = PYPROJECT["project"]
REQUIRED = {each.name: each for each in map(Requirement, PROJECT["dependencies"])}


@pytest.fixture
def source(tmp_path):
    """A copy of what the build reads, with nothing left from an earlier build."""
    copy = tmp_path / "source"
    for name in [*SOURCES.values(), "tests"]:
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.mark.slow
def test_the_build_finds_every_file_by_itself_and_leaves_out_the_tests(source, tmp_path):
    for folder in SOURCES.values():
        for name in ("new/__init__.py", "new/data/table.new", "new/__pycache__/old.pyc"):
            (source / folder / name).parent.mkdir(parents=True, exist_ok=True)
            (source / folder / name).touch()
    run([sys.executable, "-m", "build", "--no-isolation"], source)

    with tarfile.open(*source.glob("dist/*.tar.gz")) as sdist:
        assert not [name for name in sdist.getnames() if "/tests" in name]
    with zipfile.ZipFile(*source.glob("dist/*.whl")) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert packed == {
        f"{package}/{file}"
        for package, folder in SOURCES.items()
        for file in files_in(source / folder)
    }


@pytest.mark.slow
def test_a_copy_installed_from_git_solves_an_example_elsewhere(source, tmp_path):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], ["commit", "-m", "copy"]):
        run([*git, *step], source)
    site = tmp_path / "site"
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    run([*pip, "--target", site, f"git+{source.as_uri()}"], tmp_path)

    def python(*arguments):
        return run([sys.executable, *arguments], tmp_path, PYTHONPATH=str(site))

    (tmp_path / "formulations.py").write_text("raise SystemExit('shadowed')")
    for package in SOURCES:
        assert str(site) in python("-c", f"import {package}; print({package})")
    (tmp_path / "item.toml").write_text(python("-m", "invopt", "example", "delayed_decay"))
    assert "73,578" in python("-m", "invopt", "solve", "item.toml")


@pytest.mark.parametrize(
    ("library", "release"),
    [
        ("highspy", "1.10.0"),  # A callback cannot interrupt it.
        ("pyomo", "6.9.0"),  # These two lack the newer solver interface, with its HiGHS.
        ("pyomo", "6.9.1"),
    ],
)
def test_a_release_that_does_not_work_is_ruled_out(library, release):
    assert release not in REQUIRED[library].specifier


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
    cyipopt = REQUIRED["cyipopt-wheels"]
    place = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    assert cyipopt.marker.evaluate(place) == has_wheel
    assert "<" not in PROJECT["requires-python"]
