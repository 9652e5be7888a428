"""Consoles, stopping, and the programs that `rmm qualify` starts."""

import ctypes
import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import FREE_PORTS, start, wait_until
from rmm_ch10 import Client, Module, find_program

CTRL_C, CTRL_BREAK, CLOSED_CONSOLE = range(3)
STATION = Path(__file__).parents[2] / "qualify/station/station.py"
PLACES = ["{host}", "{telnet}", "{iscsi}", "{iqn}", "{out}"]


def interrupt(command, event, pattern):
    """Runs `command`, gives it `event` once a file fits `pattern`, and returns its exit code.

    A console gives an event by starting a thread at CtrlRoutine. No call makes it give that of its own closing.
    """
    kernel32 = ctypes.WinDLL("kernel32")
    routine = ctypes.cast(ctypes.WinDLL("kernelbase").CtrlRoutine, ctypes.c_void_p)
    # A process ignores Ctrl-C if its parent does.
    kernel32.SetConsoleCtrlHandler(None, False)
    process = start(command)
    try:
        wait_until(lambda: list(Path().glob(pattern)))
        handle = ctypes.c_void_p(int(process._handle))
        assert kernel32.CreateRemoteThread(handle, None, ctypes.c_size_t(0), routine, ctypes.c_void_p(event), 0, None)
        return process.wait(30)
    finally:
        process.kill()


@pytest.mark.parametrize("event", [CTRL_C, CTRL_BREAK, CLOSED_CONSOLE])
def test_a_module_stops_in_good_order(folder, event):
    serve = [find_program(), "serve", *FREE_PORTS, "--ready-file=ready.json", "--junit=run.xml"]
    assert interrupt(serve, event, "ready.json") == 0
    assert Path("run.xml").exists() and not Path("ready.json").exists()
    assert list((folder / "temp").iterdir()) == []


@pytest.mark.parametrize("event", [CTRL_C, CLOSED_CONSOLE])
def test_no_half_written_file_is_left(folder, event):
    assert interrupt([find_program(), "generate", "a.ch10", "--duration", "20m"], event, ".rmm-part-*") == 0xC000013A
    assert [path.name for path in folder.iterdir()] == ["temp"]


def test_the_fixture_stops_a_module_in_good_order(folder):
    with Module(flags=["--junit=run.xml"]):
        pass
    assert Path("run.xml").exists()


def verdicts(run, *arguments, code):
    printed = run("qualify", "--json", *arguments, code=code)
    report = json.JSONDecoder().raw_decode(printed)[0]
    return {it["name"]: (it["verdict"], it["reason"]) for it in report["scenarios"]}


@pytest.mark.parametrize(
    ("bug", "scenario", "verdict"),
    [
        ("lists_only_once", "added-before-erase", "lost"),
        ("ignores_residual", "scsi-short-read", "lost"),
        ("busy_is_good", "scsi-busy-midway", "fail"),
    ],
)
def test_qualify_judges_a_station_for_windows(run, bug, scenario, verdict):
    for planted, expected, code in [("none", "pass", 0), (bug, verdict, 1)]:
        found = verdicts(run, "--only", scenario, "--", sys.executable, STATION, planted, "iscsi", *PLACES, code=code)
        assert found[scenario][0] == expected


def test_qualify_passes_rmm_download_in_every_scenario(run):
    download = [
        find_program(),
        "download",
        "--erase",
        "--yes",
        "--retries=5",
        "--wire=iscsi",
        "{host}:{telnet}",
        "{out}",
    ]
    found = verdicts(run, "--wire=iscsi", "--skip=size-past-32-bits", "--", *download, code=0)
    assert sum(verdict == "pass" for verdict, _ in found.values()) > 120


def test_qualify_tells_a_crash_and_ends_what_a_station_has_left_running(run):
    leftover = """
import os, pathlib, socket, time
listener = socket.create_server(("127.0.0.1", 0))
pathlib.Path("port.new").write_text(str(listener.getsockname()[1]))
os.rename("port.new", "port")
time.sleep(100)
"""
    station = f"""
import ctypes, os, socket, subprocess, sys, time
socket.create_connection(("127.0.0.1", int(os.environ["RMM_TELNET"])))
subprocess.Popen([sys.executable, "-c", {leftover!r}], creationflags=subprocess.DETACHED_PROCESS)
while not os.path.exists("port"):
    time.sleep(0.02)
ctypes.windll.kernel32.ExitProcess(0xC0000005)
"""
    found = verdicts(run, "--only=ordinary", "--", sys.executable, "-c", station, code=1)
    assert "It crashed (exception 0xC0000005)" in found["ordinary"][1]
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", int(Path("port").read_text())))


def is_wine():
    return hasattr(ctypes.windll.ntdll, "wine_get_version")


@pytest.mark.skipif(not is_wine(), reason="it changes the user's browser, and takes the standard ports")
@pytest.mark.parametrize(("dropped", "names"), [([], ["1", "2", "3"]), (["flights"], ["a.ch10"])])
def test_a_click_or_a_drop_serves_and_opens_the_panel(run, folder, dropped, names):
    import winreg

    Path("flights").mkdir()
    run("generate", "flights/a.ch10", "--duration", "1s")
    browser = f"import sys, pathlib; pathlib.Path(r'{folder}', 'link').write_text(sys.argv[1])"
    winreg.SetValue(
        winreg.HKEY_CLASSES_ROOT, r"http\shell\open\command", winreg.REG_SZ, f'"{sys.executable}" -c "{browser}" "%1"'
    )
    # As Explorer does, this gives the program a console of its own, and nothing else.
    module = subprocess.Popen(
        [find_program(), *[folder / it for it in dropped]], creationflags=subprocess.CREATE_NO_WINDOW
    )
    try:
        link = wait_until(lambda: Path("link").exists() and Path("link").read_text())
        assert [file.name for file in Client(link).files()] == names
    finally:
        module.kill()
        module.wait()


def test_a_start_from_a_program_with_no_arguments_only_gives_the_usage(run):
    assert "Usage:" in run(code=2)
