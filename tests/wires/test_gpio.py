"""Switches and lamps on the PL061 of QEMU's ARM board, under Linux's own driver. The test drives the pins."""

import pytest
from guests import Guest
from machines import wait_until
from station import SECRET, blank

# The controller's data register, with every line unmasked. Line 3 is the board's power button.
PINS = 0x0903_03FC
STATION = """[gpio]
switches = { erase = 0, declassify = 1, enable = 2 }
lamps = { erase = 4, declassify = 5, fault = 6 }"""
RECORDER = """[gpio]
switches = { active = "high", record = 0, bit = 1 }
lamps = { active = "high", record = 4, bit = 5, fault = 6 }"""


class Board(Guest):
    def __init__(self):
        pins = ["-qtest", "unix:{folder}/pins,server=on,wait=off", "-qtest-log", "none"]
        super().__init__(
            "arm64",
            "qemu-system-aarch64",
            "-M",
            "virt",
            "-cpu",
            "cortex-a53",
            "-accel",
            "tcg",
            *pins,
            "-device",
            "qemu-xhci",
        )
        self.pins, parts = self.lines("pins"), self.qmp("qom-list", path="/machine/unattached")
        self.chip = "/machine/unattached/" + next(it["name"] for it in parts if it["type"] == "child<pl061>")

    def ask(self, line):
        print(line, file=self.pins, flush=True)
        word, *value = self.pins.readline().split()
        assert word == "OK"
        return value

    def drive(self, level, *lines):
        for line in lines:
            self.ask(f"set_irq_in {self.chip} unnamed-gpio-in {line} {level}")

    def lamps(self):
        """The levels of lines 4, 5 and 6."""
        levels = int(self.ask(f"readl {PINS:#x}")[0], 16)
        return [levels >> line & 1 for line in (4, 5, 6)]

    def wait_for_lamps(self, *levels):
        wait_until(f"the lamps' lines are {levels}", lambda: self.lamps() == list(levels), 60)

    def presses(self):
        return self.sh("grep -o 'discrete [A-Za-z]*: [a-z]*' /tmp/rmm.jsonl", status=None).splitlines()


@pytest.fixture
def board():
    with Board() as guest:
        yield guest


def test_a_module_with_no_screen_sanitizes_any_disk_by_its_switches(board, tmp_path):
    disk = blank(tmp_path / "disk", 2, filled=True)
    board.sh("modprobe -a xhci_pci usb_storage sd_mod")
    board.drive(0, 0, 1, 2)
    board.serve("usb:any", STATION)
    board.wait_for_lamps(1, 1, 0)
    plug = board.plug(disk, rate=1 << 20)
    board.wait_for_lamps(1, 1, 1)
    # Every switch has been closed since the start. Then DECLASSIFY is pressed alone.
    assert "a switch is closed" in board.sh("sleep 1; cat /tmp/rmm.log")
    board.drive(1, 0, 1, 2)
    board.sh("sleep 1")
    board.drive(0, 1)
    board.sh("sleep 1")
    assert board.presses() == [] and SECRET in disk.read_bytes()

    board.drive(0, 2)
    board.wait_for_state(4)
    board.drive(1, 1, 2)
    for level in (0, 1, 0, 1):
        board.wait_for_lamps(1, level, 1)
    assert board.dot(".STATUS").startswith("S 04")
    board.wait_for_state(12)
    board.wait_for_lamps(1, 0, 1)
    assert board.presses() == ["discrete Declassify: done"] and SECRET not in disk.read_bytes()

    board.pull(plug)
    board.wait_for_lamps(1, 1, 0)
    board.plug(blank(tmp_path / "next", 2, filled=True), serial="NEXT")
    board.wait_for_lamps(1, 1, 1)
    board.drive(0, 0, 2)
    board.wait_for_lamps(0, 1, 1)
    board.stop()
    assert board.lamps() == [1, 1, 1]


def test_a_recorder_follows_its_wire_and_nothing_overrides_that(board):
    board.sh("rmm image create /tmp/v.img --size 64MiB")
    board.sh("echo 'gpio.lamps.fault = 8' >/tmp/wrong.toml")
    assert "it has no line 8" in board.sh("rmm serve --config /tmp/wrong.toml", status=1)
    board.drive(1, 0)
    board.serve("/tmp/v.img --profile recorder", RECORDER)
    board.wait_for_lamps(1, 0, 0)
    assert board.dot(".STOP", "127.0.0.1 10610") == "E 02"
    board.api("discretes", {"record": True})
    assert board.api("discretes", {"record": False})["switches"]["record"] and board.lamps() == [1, 0, 0]
    board.drive(0, 0)
    board.wait_for_lamps(0, 0, 0)

    board.api("faults", {"bit_fails": True})
    board.drive(1, 1)
    board.wait_for_lamps(0, 0, 1)
    assert board.presses()[-2:] == ["discrete Stop: done", "discrete Bit: done"]
    ports = "--telnet-port 0 --ftp-port 0 --iscsi-port 0 --slp-port 0 --http-port 0"
    assert 'in use by "rmm"' in board.sh(f"rmm serve --config /tmp/rmm.toml {ports}", status=1)
