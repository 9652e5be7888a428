"""The client, the module's process and the fixture. `scripts/test python::` runs these."""

import ftplib
import gc
import json
import os
import socket
from pathlib import Path

import pytest
from rmm_ch10 import ApiError, Client, Faults, Module, ModuleError

pytest_plugins = "pytester"


def test_the_client_lists_reads_and_commands(rmm):
    files = rmm.files()
    assert [file.name for file in files] == ["1", "2", "3"]
    assert len(rmm.read("1")) == files[0].size
    assert (rmm.command(".STATUS"), rmm.command(".NONSENSE"), rmm.deviations()) == ("S 01 00 00", "E 00", [])
    assert Client("http://{}:{}/?token={}".format(*rmm.http, rmm.token)).files() == files
    assert rmm.junit().count("<skipped") == rmm.junit().count("<testcase")


@pytest.mark.rmm(qualify_scenario="name-case")
def test_a_scenario_of_qualify_is_served_by_its_name(rmm):
    assert [file.name for file in rmm.files()] == ["Flight", "FLIGHT", "flight"]
    with pytest.raises(ModuleError, match='there is no scenario "name-cases"'):
        Module(qualify_scenario="name-cases")


def test_a_refusal_names_its_cause(rmm):
    for call, status, cause in [
        (lambda: rmm.read("../no such"), 404, "file"),
        (lambda: rmm.set_faults(puled=True), 400, "puled"),
        (lambda: Client("{}:{}".format(*rmm.http)).files(), 401, "token"),
    ]:
        with pytest.raises(ApiError, match=cause) as refusal:
            call()
        assert refusal.value.status == status


def test_the_faults_are_those_of_the_api(rmm):
    change = json.loads(rmm.request("GET", "/api/openapi.json"))["components"]["schemas"]["Change"]
    assert set(Faults.__annotations__) == set(change["properties"]) - {"at"}


def test_a_folder_is_served_and_never_written(tmp_path, rmm):
    folder = tmp_path / "-two words"
    folder.mkdir()
    (folder / "a #1.ch10").write_bytes(recording := rmm.read("1"))
    with Module(folder) as module:
        assert [module.read(file.name) for file in module.files()] == [recording]
        assert module.command(".ERASE") == ""
    assert [path.read_bytes() for path in folder.iterdir()] == [recording]


@pytest.mark.rmm(strict=["ftp"], waive={"ftp-forbidden-command": "a = b"}, read_only=True, recorder=True)
def test_options_reach_the_module(rmm):
    with ftplib.FTP() as ftp, pytest.raises(ftplib.error_perm):
        ftp.connect(*rmm.ftp)
        ftp.delete("1")
    status = rmm.status()
    assert (status["strict_in"], status["profile"], status["media"]["read_only"]) == (["ftp"], "recorder", True)
    assert ([it.reason for it in rmm.waived()], rmm.deviations()) == (["a = b"], [])


def test_a_failed_start_and_a_crash_are_errors():
    with pytest.raises(ModuleError, match="no-such-folder"):
        Module("no-such-folder")
    with pytest.raises(ModuleError, match="no rule"):
        Module(strict="nonsense")
    with pytest.raises(ModuleError, match="status 1" if os.name == "nt" else "status -9"), Module() as module:
        module._process.kill()
        module._process.wait()


def test_a_module_that_nobody_stops_ends_all_the_same():
    module = Module()
    telnet, folder = module.telnet, module._folder
    del module
    gc.collect()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(telnet)
    assert not folder.exists()


def test_a_failure_shows_the_deviations_and_the_transcript(pytester, rmm):
    (pytester.mkdir("flights") / "a.ch10").write_bytes(rmm.read("1"))
    pytester.makeini("[pytest]\nrmm_media = flights")
    pytester.makepyfile(
        """
        import ftplib

        def test_fails(rmm):
            with ftplib.FTP() as ftp:
                ftp.connect(*rmm.ftp)
                ftp.delete("a")

        def test_passes(rmm):
            assert len(rmm.files()) == 1
        """
    )
    result = pytester.runpytest_inprocess("--junit-xml=out.xml")
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(["*rmm: deviations*", "deviation: ftp-forbidden-command*", "*ftp #1*DELE a -> 550"])
    assert "DELE a -&gt; 550" in Path("out.xml").read_text()
