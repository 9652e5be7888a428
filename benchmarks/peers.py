"""The servers that we measure against, each on a free port of loopback."""

import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import RMM, run, running, wait_until


@dataclass
class Peer:
    pid: int
    url: str


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def tgt(image: Path, folder: Path) -> Iterator[Peer]:
    port, name, control = free_port(), "iqn.2024-01.example:tgt", str(os.getpid() % 30000 + 1)
    command = ["tgtd", "--foreground", "--control-port", control, "--iscsi", f"portal=127.0.0.1:{port}"]
    with running(command, folder / "tgt.log") as process:
        admin = ["tgtadm", "--control-port", control, "--lld", "iscsi"]
        show = [*admin, "--mode", "target", "--op", "show"]
        wait_until("tgt runs", lambda: subprocess.run(show, capture_output=True, check=False).returncode == 0)
        run(*admin, "--tid", "1", "--mode", "target", "--op", "new", "--targetname", name)
        run(*admin, "--tid", "1", "--mode", "logicalunit", "--op", "new", "--lun", "1", "--backing-store", image)
        run(*admin, "--tid", "1", "--mode", "target", "--op", "bind", "--initiator-address", "127.0.0.1")
        yield Peer(process.pid, f"iscsi://127.0.0.1:{port}/{name}/1")


@contextmanager
def vsftpd(file: Path, folder: Path) -> Iterator[Peer]:
    port, settings = free_port(), folder / "vsftpd.conf"
    settings.write_text(
        f"listen=YES\nlisten_address=127.0.0.1\nlisten_port={port}\nanonymous_enable=YES\nanon_root={file.parent}\n"
        "ftp_username=nobody\nrun_as_launching_user=YES\nseccomp_sandbox=NO\nisolate=NO\nisolate_network=NO\n"
    )
    with running(["vsftpd", settings], folder / "vsftpd.log") as process:
        wait_until("vsftpd listens", lambda: listens(port))
        yield Peer(process.pid, f"ftp://127.0.0.1:{port}/{file.name}")


@contextmanager
def libunftp(file: Path, folder: Path) -> Iterator[Peer]:
    port = free_port()
    with running([RMM.parent / "examples/libunftp", file.parent, str(port)], folder / "libunftp.log") as process:
        wait_until("libunftp listens", lambda: listens(port))
        yield Peer(process.pid, f"ftp://127.0.0.1:{port}/{file.name}")
