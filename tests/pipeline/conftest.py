import os
from pathlib import Path

import pytest

import support
from support.toy_study import Toy

KINDS = {"shift": "Shift", "level": "Level", "pooled_level": "PooledLevel", "pool": "Pool", "census": "Census"}


@pytest.fixture(scope="session")
def toy_package(tmp_path_factory):
    """A folder in which a distribution with the toy steps as its entry points is installed."""
    info = tmp_path_factory.mktemp("site") / "toy_steps-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: toy-steps\nVersion: 1.0\n")
    points = "".join(f"{kind} = support.toy_steps:{name}\n" for kind, name in KINDS.items())
    (info / "entry_points.txt").write_text(f"[hemofit.steps]\n{points}")
    return info.parent


@pytest.fixture
def toy(tmp_path, toy_package, monkeypatch):
    """A study with the toy steps installed, here and in any process that is started."""
    (orders := tmp_path / "orders").mkdir()
    paths = [toy_package, Path(support.__file__).parents[1], os.environ.get("PYTHONPATH")]
    monkeypatch.syspath_prepend(toy_package)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(str(path) for path in paths if path))
    monkeypatch.setenv("TOY_ORDERS", str(orders))
    study = Toy(tmp_path / "study", orders)
    study.folder.mkdir()
    yield study
    for order in orders.iterdir():
        order.unlink()
    for command in study.started:
        command.process.kill()
