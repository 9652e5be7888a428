import pytest
from guests import Guest
from station import recordings, sha256


@pytest.fixture
def pc():
    """With the real recordings in /tmp/v.img."""
    with Guest("amd64", "qemu-system-x86_64", "-vga", "none") as guest:
        names = " ".join(f"/recordings/{path.name}" for path in recordings())
        guest.sh(f"rmm image create /tmp/v.img --size 32MiB {names}")
        yield guest


@pytest.fixture
def real_sums():
    return {sha256(path) for path in recordings()}
