"""Names, paths, locks, and files that others have open."""

import ctypes
import stat
import threading
from pathlib import Path
from urllib.request import Request, urlopen

import pytest
from helpers import contents, host, wait_until
from rmm_ch10 import Module, ModuleError


def test_names_that_windows_keeps_for_itself_are_saved_under_others(run):
    names = ["CON", "_CON", "nul.ch10", "aux", "Flight", "FLIGHT", "end.", "end", "sha256sums"]
    run("image", "create", "v.img", "--size", "16MiB", "--name", "PRN")
    with Module("v.img") as module:
        for name in names:
            url = "http://{}:{}/api/files/{}?token={}".format(*module.http, name, module.token)
            with urlopen(Request(url, f"the file {name}".encode(), method="PUT")) as reply:
                assert reply.status == 200
        for _ in range(2):
            run("download", host(module), "kept", "--keep-names", "--verify")
        run("download", host(module), "standard")
    saved = {path.name: path.read_text() for path in Path("kept").iterdir() if path.is_file()}
    del saved["SHA256SUMS"]
    assert sorted(saved.values()) == sorted(f"the file {name}" for name in names)
    assert (saved["_nul.ch10"], saved["end._"], saved["end"]) == ("the file nul.ch10", "the file end.", "the file end")
    assert len(contents("standard/_prn")) == len(names)


@pytest.mark.parametrize("name", ["NUL", "com1.ch10", "flight.", "flight ", "flight-12:30.ch10"])
def test_an_output_never_goes_to_a_device_or_under_another_name(run, folder, name):
    run("generate", name, "--duration", "1s", code=1)
    assert [path.name for path in folder.iterdir()] == ["temp"]


def test_a_report_with_a_forbidden_name_is_refused_before_the_sanitize(run):
    run("image", "create", "v.img", "--size", "2MiB")
    before = Path("v.img").read_bytes()
    assert "that name" in run("sanitize", "v.img", "--yes", "--report", "r-12:30.json", code=1)
    assert Path("v.img").read_bytes() == before


def test_a_backslash_makes_a_path(run):
    run("generate", "a.ch10", "--duration", "1s")
    run("image", "create", "v.img", "--size", "8MiB", "a.ch10")
    Path("a.ch10").rename("b.ch10")
    assert "b.ch10" in run("inspect", "v.img", ".\\b.ch10")
    run("sanitize", "v.img", "--yes", "--report", "reports\\")
    assert list(Path("reports").glob("*.json"))


def test_a_hidden_file_is_left_out(run):
    Path("flights").mkdir()
    run("generate", "flights/a.ch10", "--duration", "1s")
    Path("flights/desktop.ini").write_text("[.ShellClassInfo]")
    assert ctypes.windll.kernel32.SetFileAttributesW("flights\\desktop.ini", stat.FILE_ATTRIBUTE_HIDDEN)
    assert "it is hidden" in run("image", "create", "v.img", "flights")
    assert "desktop" not in run("image", "list", "v.img")


def test_a_verification_tells_of_a_program_that_may_be_writing(run):
    run("image", "create", "v.img", "--size", "2MiB")
    run("sanitize", "v.img", "--yes")
    assert "open for writing" not in run("verify", "v.img")
    with Path("v.img").open("r+b"):
        assert "open for writing in another program" in run("verify", "v.img")


def test_paths_of_over_260_characters_work(run, folder):
    deep = folder.joinpath(*["flight test week 52 of a long programme"] * 8)
    run("generate", "a.ch10", "--duration", "1s")
    with Module("a.ch10") as module:
        run("download", host(module), deep, "--keep-names", "--verify")
    run("image", "create", deep / "v.img", "--size", "8MiB", deep / "a.ch10")
    run("sanitize", deep / "v.img", "--yes", "--report", deep / "r.json")
    run("verify", deep / "v.img", "--report", deep / "r.json")
    assert Path(f"\\\\?\\{deep}\\a.ch10").read_bytes() == Path("a.ch10").read_bytes()


def test_wildcards_are_expanded_for_files_and_left_alone_for_a_modules_names(run):
    for name in ["one.ch10", "TWO.CH10"]:
        run("generate", name, "--duration", "1s")
    assert "TWO.CH10" in run("inspect", "*.ch10")
    run("image", "create", "v.img", "???.ch10")
    run("image", "extract", "v.img", "out", "--keep-names", "--name", "*.ch10")
    assert list(contents("out")) == ["one.ch10"]
    assert "*.c10" in run("inspect", "*.c10", code=1)


def test_one_module_has_an_image_and_its_state_and_others_may_still_look(run):
    run("image", "create", "v.img", "--size", "8MiB")
    run("image", "create", "w.img", "--size", "8MiB")
    with Module("v.img"):
        with pytest.raises(ModuleError, match="in use by another process"):
            Module("v.img")
        with pytest.raises(ModuleError, match="state folder .* is in use"):
            Module("w.img", flags=["--state", "v.img.state"])
        assert "in use" in run("sanitize", "v.img", "--yes", code=1)
        run("image", "check", "v.img")
    assert not list(Path("v.img.state").glob(".rmm-*"))


def test_a_served_file_cannot_change_and_one_that_is_being_written_is_refused(run):
    run("generate", "a.ch10", "--duration", "1s")
    with open("a.ch10", "ab"), pytest.raises(ModuleError, match="another program has it open for writing"):
        Module("a.ch10")
    with Module("a.ch10") as module:
        recording = module.read("a.ch10")
        with pytest.raises(PermissionError):
            open("a.ch10", "r+b")
    assert recording == Path("a.ch10").read_bytes()


def test_a_file_that_another_program_holds_is_waited_for_and_never_lost(run):
    run("generate", "a.ch10", "--duration", "1s")
    before = Path("a.ch10").read_bytes()
    again = ["generate", "a.ch10", "--duration", "1s", "--seed", "2", "--force"]
    with open("a.ch10", "rb") as held:
        assert "another program has it open" in run(*again, code=1)
        assert held.read() == before
        # A virus scanner lets go after a moment.
        threading.Timer(1, held.close).start()
        run(*again)
    assert Path("a.ch10").read_bytes() != before
    assert [path.name for path in Path().iterdir() if path.is_file()] == ["a.ch10"]


def test_an_open_image_and_an_open_setup_are_replaced(run):
    run("image", "create", "v.img", "--size", "8MiB")
    run("sanitize", "v.img", "--yes")
    run("image", "create", "v.img", "--size", "9MiB", "--force")
    assert Path("v.img").stat().st_size == 9 << 20
    with Module("v.img") as module:
        for text in ["G\\106:15;", "G\\106:17;"]:
            for command in [f".TMATS WRITE\r\n{text}\r\nEND", ".TMATS SAVE 3", ".TMATS GET 3"]:
                assert module.command(command) == ""
        assert module.command(".TMATS READ") == "G\\106:17;"
        assert [module.command(f".TMATS {verb} 3") for verb in ["DELETE", "GET", "SAVE"]] == ["", "E 05", ""]
    assert [path.name for path in Path("v.img.state").glob("*setup*")] == ["setup-03.tmats"]


def test_a_copy_that_has_changed_on_its_disk_keeps_the_cartridge_from_being_erased(run):
    run("generate", "a.ch10", "--duration", "1s")
    run("image", "create", "v.img", "a.ch10")
    with Module("v.img") as module:
        run("download", host(module), "out", "--keep-names")
        with open("out/a.ch10", "r+b") as copy:
            copy.seek(700_001)
            copy.write(b"changed")
        run("download", host(module), "out", "--keep-names", "--erase", "--yes", code=1)
        assert len(module.files()) == 1


def test_a_sanitize_of_a_folder_is_a_rehearsal_and_leaves_nothing_behind(run, folder):
    run("generate", "a.ch10", "--duration", "1s")
    before = Path("a.ch10").read_bytes()
    with Module("a.ch10") as module:
        assert module.command(".SANITIZE") == ""
        wait_until(lambda: not module.command(".STATUS").startswith("S 04"))
        assert module.status()["sanitize"]["banner"].startswith("REHEARSAL")
    assert Path("a.ch10").read_bytes() == before and list((folder / "temp").iterdir()) == []


def test_a_terabyte_takes_no_room(run):
    run("image", "create", "v.img", "--size", "1TiB")
    with Module("v.img") as module:
        assert module.status()["media"]["capacity"] == 1 << 40


@pytest.mark.parametrize(
    "command",
    [
        "serve --interface eth0",
        "serve --tap tap0",
        "serve --gadget network",
        "serve --sbp2 bus",
        "serve --serial COM3",
        "serve usb:auto",
        "command sbp2:bus .STATUS",
        "devices",
        "doctor",
        "setup",
        "sanitize \\\\.\\PhysicalDrive99 --yes",
    ],
)
def test_what_only_linux_has_is_refused_in_one_sentence(run, command):
    [line] = run(*command.split(), code=1).splitlines()
    assert "needs Linux" in line


def test_a_fabric_is_refused_as_a_flag(run):
    assert "needs Linux" in run("serve", "--fabric", "loopback", code=2)
