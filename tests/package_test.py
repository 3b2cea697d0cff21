import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import control_secure as cs

ROOT = Path(__file__).parents[1]


def test_the_public_names_are_those_listed():
    for module in (cs, cs.attacks, cs.paper, cs.plants):
        assert {name for name in dir(module) if not name.startswith("_")} == set(module.__all__)
        assert all(getattr(module, name).__doc__ for name in module.__all__)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_elsewhere(tmp_path, source):
    def run(*command, **options):
        return subprocess.run(
            command, cwd=tmp_path, check=True, capture_output=True, text=True, **options
        ).stdout

    copy = tmp_path / "copy"
    shutil.copytree(
        ROOT / "control_secure",
        copy / "control_secure",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    pip = (sys.executable, "-m", "pip")
    # Build with the setuptools that is here, so that the test needs no network.
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *offline, str(copy))
        package = str(next(tmp_path.glob("*.whl")))
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        git = (
            "git",
            "-C",
            str(copy),
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
        )
        run(*git, "init"), run(*git, "add", "."), run(*git, "commit", "--no-gpg-sign", "-m", "test")
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", *offline, "--target", "site", package)
    assert (tmp_path / "site" / "control_secure" / "py.typed").exists()
    assert list((tmp_path / "site").rglob("weights.npz"))
    assert list((tmp_path / "site").rglob("page.js"))
    assert list((tmp_path / "site").glob("*/control-secure*"))
    code = "import sys; sys.path.insert(0, 'site'); import control_secure._cli as c; "
    code += "print(c.__file__); c.main(['demo'])"
    out = run(sys.executable, "-c", code)
    assert "site" in Path(out.splitlines()[0]).parts
    assert out.count("From data: attacked") == 3
