"""The sdist builds a wheel, and the wheel works away from the checkout."""

import os
import subprocess
import sys
import tarfile
import zipfile

from commands import strict_json, written
from plain_runs import ROOT


def python(*arguments, folder, **environment):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def build(kind, source, folder):
    python("-m", "hatchling", "build", "--target", kind, "--directory", folder, folder=source)
    (archive,) = folder.iterdir()
    return archive


def test_a_wheel_built_from_the_sdist_imports_finance(tmp_path):
    with tarfile.open(build("sdist", ROOT, tmp_path / "sdist")) as sdist:
        for member in filter(tarfile.TarInfo.isfile, sdist):
            path = tmp_path / "source" / member.name.partition("/")[2]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(sdist.extractfile(member).read())
    site = tmp_path / "site"
    with zipfile.ZipFile(build("wheel", tmp_path / "source", tmp_path / "wheel")) as wheel:
        wheel.extractall(site)
    assert "rarelang = rarelang.cli.main:main" in next(site.glob("*.dist-info/entry_points.txt")).read_text()

    away = {"folder": tmp_path, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert python("-c", "from rarelang.resources import folder; print(folder('stdlib'))", **away).startswith(str(site))
    model = written(tmp_path, "import finance\nestimate payoff = expect(call(7, 5))")
    assert strict_json(python("-m", "rarelang", "run", model, "--json", **away))["estimates"][0]["value"] == 2
