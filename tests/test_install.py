"""The package works as users get it: installed, and away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

PIP = [sys.executable, "-m", "pip", "-q", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel_of(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", source / "dist", source)
    (wheel,) = (source / "dist").glob("*-py3-none-any.whl")
    return wheel


def git_url_of(source):
    if not shutil.which("git"):
        pytest.skip("needs git")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run("git", *author, *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel_of, git_url_of])
def test_the_quickstart_runs_from_an_installed_copy(package, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "skcopula", source / "skcopula")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    run(*PIP, "install", *OFFLINE, "--target", site, package(source))
    assert (site / "skcopula" / "py.typed").exists()

    shutil.copy(ROOT / "examples" / "quickstart.py", tmp_path)
    code = "import quickstart as q; q.main(['--quick']); print(q.skcopula.__file__)"
    environment = {**os.environ, "PYTHONPATH": str(site)}
    printed = run(sys.executable, "-c", code, cwd=tmp_path, env=environment)
    assert "0.897" in printed
    assert str(site) in printed
    assert (tmp_path / "quickstart.png").exists()
