"""Testing ground-station software against rmm. Install the wheel rmm-ch10 and pytest, and run `pytest`."""

import ftplib

import pytest
from rmm_ch10 import Module

# Every test gets a module that offers only what the standard demands, with the demo volume.
pytestmark = pytest.mark.rmm(strict=True)


def download(host: str, port: int, name: str, *, then_delete: bool = False) -> bytes:
    """The software under test. Put yours here."""
    data = bytearray()
    for _ in range(3):
        with ftplib.FTP(timeout=30) as ftp:
            ftp.connect(host, port)
            ftp.login("IRIG:CH10", "RMM:FTP")
            try:
                if data:
                    ftp.sendcmd(f"REST {len(data)}")
            except ftplib.error_perm:
                # A module need not have REST.
                data.clear()
            try:
                ftp.retrbinary(f"RETR {name}", data.extend)
            except ConnectionResetError:
                ftp.close()
                continue
            if then_delete:
                ftp.delete(name)
            return bytes(data)
    raise ConnectionError("the download kept breaking")


def test_a_download_survives_a_cut_and_breaks_no_rule(rmm: Module) -> None:
    rmm.set_faults(drop_after_bytes=100_000)
    assert download(*rmm.ftp, "3") == rmm.read("3")
    assert any("dropped by a fault" in event.text for event in rmm.transcript())
    assert rmm.deviations() == []


@pytest.mark.rmm(strict=False)
def test_it_resumes_where_the_module_can(rmm: Module) -> None:
    rmm.set_faults(drop_after_bytes=100_000)
    assert download(*rmm.ftp, "3") == rmm.read("3")
    assert [(note.detail.split()[0], note.granted) for note in rmm.notes()] == [("REST", True)]


def test_a_pulled_cartridge_is_an_error(rmm: Module) -> None:
    rmm.set_faults(pulled=True)
    with pytest.raises(ftplib.error_temp):
        download(*rmm.ftp, "3")


def test_the_module_says_what_the_station_did_wrong(rmm: Module) -> None:
    with pytest.raises(ftplib.error_perm):
        download(*rmm.ftp, "1", then_delete=True)
    assert [(it.clause, it.detail) for it in rmm.deviations()] == [("10.9.3.4", "DELE 1")]
