import pytest

import sable


@pytest.fixture(scope="session")
def net():
    return sable.load("demo")


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
