"""Carrying the keys and reports over to a machine that is as new as a card that was flashed again."""

from conftest import pc
from doctor import complaints, token
from machines import run
from station import RMM, api, certified, dot, download, secret_cartridge, wait_for_media, wait_for_state


def test_a_new_machine_goes_on_with_the_key_and_the_chain_of_the_disk_that_it_serves(installed, tmp_path):
    disk = secret_cartridge(tmp_path / "a")
    with pc(installed) as old:
        old.boot([disk])
        wait_for_media()
        key, identity = token(old), dot(".IDENTIFY")
        first, _ = certified(1, key)
        public_key = download("reports/public-key.pem", key, tmp_path / "key.pem")
        backup = download("backup", key, tmp_path / "backup.tar")

    with pc(installed) as new:
        [plug] = new.boot([disk])
        wait_for_media()
        key = token(new)
        new.pull(plug)
        wait_for_media("no USB disk")
        assert "a disk that was pulled" in api("backup", backup.read_bytes(), key, "PUT")["error"]
        new.plug(disk)
        wait_for_media()
        assert dot(".IDENTIFY") != identity and api("reports", token=key)["files"] == []
        reply = api("backup", backup.read_bytes(), key, "PUT")
        assert (reply["restored"], reply["set_beside"], reply["warning"]) == (["disk-CART"], [], None)
        wait_for_state(12)
        assert dot(".IDENTIFY") == identity and complaints(new) == ""
        second, _ = certified(2, key)
        assert second["chain"]["number"] == first["chain"]["number"] + 1
        assert api("backup", backup.read_bytes(), key, "PUT")["already_here"] == ["disk-CART"]
        report = download("reports/run-0002-pass.json", key, tmp_path / "second.json")
        run(RMM, "verify", "--report", report, "--public-key", public_key)
