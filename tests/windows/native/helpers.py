import json
import subprocess
import time
from pathlib import Path

FREE_PORTS = [f"--{service}-port=0" for service in ("telnet", "ftp", "iscsi", "slp", "http")]


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def ready_file(path="ready.json"):
    def read():
        try:
            return Path(path).read_bytes()
        except (FileNotFoundError, PermissionError):
            return None

    return json.loads(wait_until(read))


def start(command, **options):
    quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(command, **{**quiet, **options})


def host(module):
    return "{}:{}".format(*module.telnet)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name != "SHA256SUMS"}
