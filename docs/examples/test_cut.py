import subprocess

import pytest


@pytest.mark.rmm("recordings")
def test_a_download_survives_a_cut(rmm, tmp_path):
    rmm.set_faults(drop_after_bytes=100_000)
    subprocess.run(["rmm", "download", "ftp://{}:{}".format(*rmm.ftp), tmp_path, "--keep-names"], check=True)
    assert all((tmp_path / file.name).read_bytes() == rmm.read(file.name) for file in rmm.files())
