"""The ground station's side: it is outside the guest, and uses other people's clients where there are any."""

import hashlib
import json
import os
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

from machines import run, wait_until

RMM = Path(__file__).resolve().parents[2] / "target/release/rmm"
OWN_ADDRESS, ADDRESS = "192.0.2.1", "192.0.2.50"
SECRET = b"a secret flight\n"


def recordings():
    found = sorted(it for it in Path(os.environ["RMM_RECORDINGS"]).iterdir() if it.suffix in (".c10", ".ch10"))
    assert found
    return found


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def blank(path, mib=32, filled=False):
    path.write_bytes(SECRET * (mib << 16) if filled else b"")
    os.truncate(path, mib << 20)
    return path


def cartridge(path, *files, mib=32):
    run(RMM, "image", "create", path, "--size", f"{mib}MiB", "--name", path.stem, *files)
    return path


def secret_cartridge(path, mib=16):
    return cartridge(path, blank(path.with_name(f"{path.stem}-secret"), mib - 4, filled=True), mib=mib)


def api(path, body=None, token="", method=None):
    """Gives the reply, also a refusal's."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    request = Request(f"http://{ADDRESS}:8923/api/{path}", data, {"Authorization": f"Bearer {token}"}, method=method)
    try:
        with build_opener(ProxyHandler({})).open(request, timeout=5 if data is None else 120) as response:
            return json.load(response)
    except HTTPError as refusal:
        return json.load(refusal)


def download(path, key, file):
    run("curl", "-fsS", "--noproxy", "*", "--oauth2-bearer", key, "-o", file, f"http://{ADDRESS}:8923/api/{path}")
    return file


def wait_for_media(why_not=None, seconds=120):
    """Until the media is ready, or is not for a reason that has these words."""

    def is_so():
        status = api("status")
        found = status["media"]["why_not"]
        print(f"S {status['state']:02}: {found}")
        return status if (found is None if why_not is None else why_not in (found or "")) else None

    return wait_until(f"the media is {why_not or 'ready'}", is_so, seconds)


def wait_for_state(code, seconds=300):
    wait_until(f"the state is {code}", lambda: api("status")["state"] == code, seconds)


def certified(run_number, key):
    """Sanitizes the disk, and gives that run's report and the text of its certificate."""
    name = f"run-{run_number:04}-pass"
    assert dot(".SANITIZE") == ""
    wait_until("it has passed", lambda: f"{name}.html" in api("reports", token=key)["files"], 900)
    wait_for_state(12)
    page = run("curl", "-fsS", "--noproxy", "*", f"http://{ADDRESS}:8923/api/reports/{name}.html?token={key}")
    return api(f"reports/{name}.json", token=key), page


@contextmanager
def time_server(folder):
    """chrony, which serves this machine's time and never sets it."""
    settings = [f"bindaddress {OWN_ADDRESS}", "allow", "local stratum 3", "cmdport 0", "bindcmdaddress /"]
    with subprocess.Popen(["chronyd", "-x", "-d", "-u", "root", f"pidfile {folder}/chronyd.pid", *settings]) as server:
        try:
            yield
        finally:
            server.terminate()


def dot(command, port=923):
    with socket.create_connection((ADDRESS, port), 30) as telnet:
        telnet.sendall(command.encode() + b"\r\n")
        reply = b""
        while reply.count(b"*") < 2 and (more := telnet.recv(4096)):
            reply += more
    return reply.decode().strip("*\r\n")


def ftp(name=""):
    """A file, or the names of all. `None` if curl fails."""
    url = f"ftp://IRIG%3ACH10:RMM%3AFTP@{ADDRESS}:921/{name}"
    curl = ["curl", "-sS", "--noproxy", "*", "--max-time", "200", *([] if name else ["--list-only"]), url]
    done = subprocess.run(curl, capture_output=True, check=False)
    return done.stdout if done.returncode == 0 else None
