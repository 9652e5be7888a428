"""Tests of rmm.exe that run in Python for Windows, with the wheel installed: on Windows itself, or under Wine."""

import subprocess

import pytest
from rmm_ch10 import find_program


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Each test has a working folder, a temporary folder and a state home of its own."""
    (tmp_path / "temp").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMP", str(tmp_path / "temp"))
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / "local"))
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    return tmp_path


@pytest.fixture
def run():
    """Runs rmm.exe, checks its exit code, and returns all that it has printed."""

    def run(*arguments, code=0):
        command = [find_program(), *arguments]
        done = subprocess.run(command, input="", capture_output=True, encoding="utf-8", timeout=900, check=False)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run
