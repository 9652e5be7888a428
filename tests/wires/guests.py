"""Small guests with no network, and modules inside them."""

import json
import os
import tempfile
from pathlib import Path

from machines import GUESTS, Machine, wait_until

BACKSTORES = "/sys/kernel/config/target/core/user_4575"


class Guest(Machine):
    network = ("-nic", "none")

    def __init__(self, architecture, *command):
        # The path of a socket must be short.
        super().__init__(Path(tempfile.mkdtemp(dir=GUESTS)))
        console = "ttyS0" if architecture == "amd64" else "ttyAMA0"
        self.launch(
            *[part.format(folder=self.folder) for part in command],
            *["-m", "1024", "-L", "/usr/share/seabios", "-L", f"{os.environ['RMM_TOOLS']}/qemu/usr/share/qemu"],
            *["-kernel", GUESTS / f"{architecture}.kernel", "-initrd", GUESTS / f"{architecture}.initramfs"],
            *["-append", f"console={console} mitigations=off quiet panic=-1", "-serial", f"file:{self.folder}/console"],
            *["-chardev", f"socket,id=agent,path={self.folder}/agent,server=on,wait=off"],
            *["-device", "virtio-serial-pci", "-device", "virtconsole,chardev=agent"],
        )
        self.agent = self.lines("agent")
        self.qmp("cont")
        assert self.agent.readline().endswith("ready\n"), (self.folder / "console").read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            said = self.sh(
                "tail -n 15 /tmp/*.log || true; dmesg | tail -n 25; dmesg | grep -cE 'BUG:|Oops|WARNING:'", None
            )
            assert said.split()[-1] == "0", "the kernel has complained"
        finally:
            self.cut_power()

    def until(self, condition, seconds=60):
        wait = "[ $(date +%s) -lt $end ] || { cat /tmp/tried; false; }; sleep 0.3"
        self.sh(f"end=$(($(date +%s) + {seconds})); until ({condition}) >/tmp/tried 2>&1; do {wait}; done")

    def serve(self, arguments, config="", name="rmm"):
        """Gives the ready file, with the process as `pid`."""
        self.sh(f"rm -f /tmp/{name}.json /tmp/{name}.exit; cat >/tmp/{name}.toml <<'END'\n{config}\nEND")
        files = f"--config /tmp/{name}.toml --ready-file /tmp/{name}.json --transcript /tmp/{name}.jsonl"
        run = f"rmm serve {arguments} {files} & echo $! >/tmp/{name}.pid; wait $!; echo $? >/tmp/{name}.exit"
        self.sh(f"RMM_HTTP_TOKEN={TOKEN} sh -c '{run}' >/tmp/{name}.log 2>&1 &")
        self.until(f"[ -e /tmp/{name}.json ] || [ -e /tmp/{name}.exit ]")
        return json.loads(self.sh(f"cat /tmp/{name}.json")) | {"pid": self.sh(f"cat /tmp/{name}.pid")}

    def stop(self, name="rmm"):
        self.sh(f"kill $(cat /tmp/{name}.pid)")
        self.until(f"[ -s /tmp/{name}.exit ]")
        assert self.sh(f"cat /tmp/{name}.exit") == "0"

    def dot(self, command, at="127.0.0.1 923"):
        return self.sh(f"printf '%s\\r\\n' '{command}' | nc {at}").strip("*\r\n")

    def wait_for_state(self, code, at="127.0.0.1 923"):
        wait_until(f"the state is {code}", lambda: self.dot(".STATUS", at).startswith(f"S {code:02}"), 200)

    def api(self, path, body=None):
        data = "" if body is None else f"--post-data '{json.dumps(body)}'"
        return json.loads(
            self.sh(f"wget -qO- --header 'Authorization: Bearer {TOKEN}' {data} 127.0.0.1:8923/api/{path}")
        )

    def dot_over_scsi(self, unit, command):
        """By sg3-utils: a SEND, and a RECEIVE."""
        length = len(command) + 2
        send = f"printf '%s\\r\\n' '{command}' | sg_raw -s {length} {unit} 0a 00 00 00 {length:02x} 00"
        return self.sh(
            f"({send} && sg_raw -r 4096 -o /tmp/reply {unit} 08 00 00 10 00 00) >&2 2>/dev/null; cat /tmp/reply"
        )

    def sums(self, disk):
        """Of each file on the volume, by our host's tool through the kernel's disk driver."""
        listed = self.sh(f"rm -rf /tmp/out; rmm image extract {disk} /tmp/out >/dev/null 2>&1; sha256sum /tmp/out/*/*")
        return {line.split()[0] for line in listed.splitlines()}

    def sessions(self):
        return [(it["service"], it["peer"]) for it in self.api("sessions")["sessions"]]

    def is_same(self, disk, image):
        """Past the kernel's cache."""
        self.sh(f"dd if={disk} bs=1M iflag=direct | cmp - {image}")


TOKEN = "a-token-for-the-tests"
