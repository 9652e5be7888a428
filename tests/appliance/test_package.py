"""Installing, `rmm setup`, an upgrade and a purge, on a stock Debian."""

from doctor import complaints, token
from machines import wait_until
from station import ADDRESS, api, cartridge, dot, ftp, recordings, secret_cartridge, wait_for_media, wait_for_state

FILES = "find /etc /usr /var/lib -xdev ! -type d ! -path '/var/lib/dpkg/*' | sort"
# The network managers write resolv.conf themselves.
SETTINGS = "find /etc ! -name resolv.conf '(' -type f -exec md5sum {} + -o -type l -print ')' | sort"
MANAGERS = {
    "NetworkManager": "true",
    "ifupdown": """systemctl disable --now NetworkManager; ip -4 address flush dev eth0
        printf 'auto lo eth0\\niface lo inet loopback\\niface eth0 inet dhcp\\n' >/etc/network/interfaces; ifup eth0""",
    "systemd-networkd": """ifdown eth0; : >/etc/network/interfaces
        printf '[Match]\\nName=e*\\n[Network]\\nDHCP=ipv4\\n' >/etc/systemd/network/50.network
        systemctl enable --now systemd-networkd""",
    "dhcpcd": """systemctl disable --now systemd-networkd.socket systemd-networkd; ip -4 address flush dev eth0
        echo 'interface wlan0' >>/etc/dhcpcd.conf; systemctl enable --now dhcpcd""",
}


def has_lease(guest):
    wait_until("the machine has its own lease", lambda: ADDRESS in guest.sh("ip -4 address show label eth0"))


def test_setup_takes_the_port_from_each_manager_and_gives_it_back(stock, tmp_path):
    flight = recordings()[0]
    stock.boot([cartridge(tmp_path / "early", flight)])
    stock.sh("dpkg --install /root/rmm.deb")
    assert "it is not started: Run `sudo rmm setup`" in complaints(stock)
    for manager, switch in MANAGERS.items():
        stock.sh(switch)
        has_lease(stock)
        before = stock.sh(SETTINGS)
        assert manager.replace("ifupdown", "ifdown") in stock.sh("rmm setup --dry-run")
        assert "nothing was changed" in stock.sh("echo no | rmm setup", status=1)
        assert stock.sh(SETTINGS) == before
        stock.sh("echo yes | rmm setup")
        # This disk was plugged in before the package came.
        wait_for_media()
        assert ftp(flight.name) == flight.read_bytes()
        stock.power_off()
        stock.boot([tmp_path / "early"])
        wait_for_media()
        assert "No problem was found" in stock.sh("systemctl is-system-running --wait; rmm doctor")
        assert "set up already" in stock.sh("rmm setup --yes", status=1)
        stock.sh("rmm setup --undo --yes")
        has_lease(stock)
        assert stock.sh(SETTINGS) == before and ftp() is None


def test_a_setup_that_fails_gives_the_port_back(stock):
    stock.boot()
    stock.sh("dpkg --install /root/rmm.deb; sed -i '1i media = \"/var/lib/rmm/none.img\"' /etc/rmm/rmm.toml")
    before = stock.sh(SETTINGS)
    said = stock.sh("rmm setup --yes", status=1)
    assert "none.img does not exist" in said and "The set-up is undone." in said
    has_lease(stock)
    assert stock.sh(SETTINGS) == before


def test_an_upgrade_keeps_the_releases_state_and_a_purge_leaves_only_that(stock, tmp_path):
    stock.boot()
    has_lease(stock)
    files, accounts = set(stock.sh(FILES).split("\n")), stock.sh("cat /etc/passwd /etc/group")
    stock.sh("dpkg --install /root/released.deb; systemctl stop NetworkManager; ip -4 address flush dev eth0")
    stock.plug(secret_cartridge(tmp_path / "old"))
    stock.sh('sed -i \'1i media = "usb:46f4:0001:CART"\\ninterface = "eth0"\' /etc/rmm/rmm.toml')
    stock.sh("systemctl enable --now rmm")
    wait_until("the release serves", ftp)
    assert (dot(".RMMIP 192.0.2.77/24"), dot(".SANITIZE")) == ("RMMIP 192.0.2.77/24", "")
    wait_until("the release's sanitize passes", lambda: dot(".STATUS").startswith("S 12"), 300)
    known, state = [dot(it) for it in (".IDENTIFY", ".RMMIP", ".STATUS")], "/var/lib/rmm/disk-CART"
    kept = f"cd {state}; sha256sum token.json *key.json reports/*"
    sums = stock.sh(kept)

    stock.sh("dpkg --force-confold --install /root/rmm.deb")
    assert [dot(it) for it in (".IDENTIFY", ".RMMIP", ".STATUS")] == known and stock.sh(kept) == sums
    stock.sh(f"rmm verify --report {state}/reports/run-0001-pass.json --state {state}")
    # The release's configuration, which the upgrade keeps, already has the panel on the module's address.
    assert "no station can reach the front panel" not in complaints(stock, "warning")
    stock.sh("systemctl start NetworkManager; rmm setup --yes")
    wait_for_state(12)
    assert "run-0001-pass.html" in api("reports", token=token(stock))["files"]

    assert "/var/lib/rmm is kept" in stock.sh("dpkg --purge rmm")
    has_lease(stock)
    # The network manager and the tools for accounts and for units keep notes of their own.
    others = ("/var/lib/rmm/", "/etc/resolv.conf", "/var/lib/NetworkManager/", "/var/lib/systemd/timers/")
    left = [it for it in set(stock.sh(FILES).split("\n")) - files if not it.startswith(others) and it[-1] != "-"]
    assert left == [] and stock.sh(kept) == sums and stock.sh("cat /etc/passwd /etc/group") == accounts
    assert stock.sh("stat -c %G /dev/sda; test ! -e /etc/rmm; ! grep rmm /var/lib/dpkg/statoverride") == "disk"
