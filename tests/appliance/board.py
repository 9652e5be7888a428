"""A card in QEMU's Pi 3. QEMU does the firmware's part: it loads what config.txt names."""

import os
import re
import socket

from machines import GUESTS, MAC, Machine, run, wait_until
from station import ADDRESS

PATIENCE = 900
QEMU = f"{os.environ.get('RMM_TOOLS')}/qemu-backports/usr/bin/qemu-system-aarch64"


class Pi(Machine):
    def __init__(self, folder):
        super().__init__(folder)
        self.card = folder / "card.img"
        self.fat = ["-i", f"{self.card}@@4M"]
        self.flash("card.img")

    def flash(self, image):
        run("cp", "--sparse=always", GUESTS / image, self.card)
        # QEMU takes only a power of two.
        run("truncate", "--size", "2G", self.card)

    def read(self, name):
        run("mcopy", "-n", *self.fat, f"::{name}", self.folder / name)
        return self.folder / name

    def write(self, name, contents):
        (self.folder / name).write_bytes(contents)
        run("mcopy", "-o", *self.fat, self.folder / name, "::")

    def notice(self, words):
        def has_them():
            text = self.read("rmm.txt").read_bytes().decode()
            return text if words in text else None

        return wait_until(f"rmm.txt says {words}", has_them, PATIENCE)

    def boot(self, *disks, clock=None):
        """With `clock`, a DS1338 on the header's I2C bus starts at that time."""
        config = self.read("config.txt").read_text()
        kernel, initrd = (self.read(re.search(rf"^{key}[= ](\S+)", config, re.M)[1]) for key in ("kernel", "initramfs"))
        # QEMU's watchdog does not count, and resets the board as soon as it is armed. And the wrong driver
        # would take its network adapter.
        quirks = "console=ttyS1 quiet systemd.watchdog_device=/dev/none modprobe.blacklist=cdc_subset"
        line = f"{self.read('cmdline.txt').read_text().strip()} {quirks}"
        self.launch(
            *[QEMU, "-M", "raspi3b", "-kernel", kernel, "-initrd", initrd, "-append", line],
            *["-dtb", self.read("bcm2837-rpi-3-b.dtb"), "-drive", f"if=sd,format=raw,file={self.card}"],
            *["-serial", "null", "-serial", f"file:{self.folder}/console", "-device", f"usb-net,netdev=net,mac={MAC}"],
            *(["-device", "ds1338,bus=i2c-bus.1,address=0x68", "-rtc", f"base={clock}"] if clock else []),
        )
        for disk in disks:
            self.plug(*disk)
        self.qmp("cont")


def ssh_key(folder):
    """Gives a new public key, and the options with which ssh and scp use it."""
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key")
    options = ["-F", "none", "-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null"]
    return (folder / "key.pub").read_text(), [*options, "-i", folder / "key"]


def wait_for_ssh():
    wait_until("SSH listens", lambda: socket.create_connection((ADDRESS, 22), 10).close() is None, 300)
