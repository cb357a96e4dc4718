from pathlib import Path

import pytest


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in an empty folder, so that messages hold no words from a test's name."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write(folder):
    def write_file(name, content):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    return write_file
