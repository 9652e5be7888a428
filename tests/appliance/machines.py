"""QEMU guests with USB ports, on the TAP device of the tests' own network."""

import base64
import json
import os
import socket
import subprocess
import time
from pathlib import Path

GUESTS = Path(os.environ.get("RMM_GUESTS", ""))
NETWORK = ["-netdev", "tap,id=net,ifname=tap0,script=no,downscript=no"]
# QEMU's USB adapter puts 40 in the place of the first byte.
MAC = "40:54:00:00:00:50"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False, **options)
    assert done.returncode == 0, f"{command}:\n{done.stdout}{done.stderr}"
    return done.stdout


def wait_until(what, condition, seconds=120):
    """Gives the condition's value. A module that is starting or restarting does not answer, which is a no."""
    deadline, last = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if last := condition():
                return last
        except OSError as error:
            last = error
        time.sleep(0.3)
    raise AssertionError(f"gave up waiting until {what}: {last!r}")


class Machine:
    network = NETWORK

    def __init__(self, folder):
        self.folder, self.process, self.plugs = folder, None, 0

    def lines(self, name):
        stream = socket.socket(socket.AF_UNIX)
        wait_until(f"QEMU has made {name}", lambda: stream.connect_ex(str(self.folder / name)) == 0, 30)
        stream.settimeout(600)
        return stream.makefile("rw")

    def launch(self, *command):
        (self.folder / "qmp").unlink(missing_ok=True)
        common = ["-S", "-display", "none", "-no-reboot", "-qmp", f"unix:{self.folder}/qmp,server,nowait"]
        self.process = subprocess.Popen([*command, *common, *self.network], stdin=subprocess.DEVNULL)
        self.monitor = self.lines("qmp")
        self.monitor.readline()
        self.qmp("qmp_capabilities")

    def qmp(self, command, **arguments):
        print(json.dumps({"execute": command, "arguments": arguments}), file=self.monitor, flush=True)
        while "event" in (reply := json.loads(self.monitor.readline())):
            pass
        assert "return" in reply, reply
        return reply["return"]

    def plug(self, disk, serial="CART", rate=0):
        """Gives what `pull` takes. `rate` limits the disk to so many bytes a second."""
        self.plugs += 1
        name = f"usb{self.plugs}"
        drive = f"drive_add 0 if=none,id={name}-drive,format=raw,file={disk},throttling.bps-total={rate}"
        assert "OK" in self.qmp("human-monitor-command", **{"command-line": drive})
        self.qmp("device_add", driver="usb-storage", id=name, drive=f"{name}-drive", serial=serial)
        return name

    def pull(self, name):
        self.qmp("device_del", id=name)

    def sh(self, command, status=0):
        """For a guest that runs the agent."""
        print(base64.b64encode(command.encode()).decode(), file=self.agent, flush=True)
        code, _, said = self.agent.readline().partition(" ")
        said = base64.b64decode(said).decode(errors="replace")
        print(f"guest$ {command}\n{said[:4000]}")
        assert status is None or int(code) == status, f"`{command}` ends with {code}:\n{said}"
        return said

    def cut_power(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class Pc(Machine):
    """Debian with systemd, on a copy of the disk `base`."""

    def __init__(self, folder, base):
        super().__init__(folder)
        self.disk = folder / "root.qcow2"
        kind = "qcow2" if base.suffix == ".qcow2" else "raw"
        run("qemu-img", "create", "-f", "qcow2", "-F", kind, "-b", base, self.disk)

    def boot(self, *disks, kernel=""):
        """Each of `disks` has the arguments of `plug`."""
        (self.folder / "agent").unlink(missing_ok=True)
        kernel = f"root=LABEL=root ro console=ttyS0 net.ifnames=0 mitigations=off noresume quiet panic=-1 {kernel}"
        self.launch(
            *["qemu-system-x86_64", "-m", "1024", "-vga", "none", "-L", "/usr/share/seabios"],
            *["-L", f"{os.environ['RMM_TOOLS']}/qemu/usr/share/qemu", "-append", kernel],
            *["-kernel", GUESTS / "kernel", "-initrd", GUESTS / "initrd", "-drive", f"if=virtio,file={self.disk}"],
            *["-serial", f"file:{self.folder}/console", "-serial", f"unix:{self.folder}/agent,server,nowait"],
            *["-device", f"virtio-net-pci,netdev=net,romfile=,mac={MAC}", "-device", "qemu-xhci,p2=8,p3=8"],
        )
        self.agent, plugs = self.lines("agent"), [self.plug(*disk) for disk in disks]
        self.qmp("cont")
        assert self.agent.readline().endswith("ready\n")
        return plugs

    def power_off(self):
        self.sh("systemd-run --quiet --on-active=1 --timer-property AccuracySec=100ms systemctl poweroff")
        self.process.wait(120)
