"""Where a certificate's date comes from: a time server, which is chrony, or the front panel."""

import time
from datetime import datetime

from doctor import complaints, token
from machines import wait_until
from station import OWN_ADDRESS, api, certified, secret_cartridge, time_server, wait_for_media

NO_CLOCK = "initcall_blacklist=cmos_init"


def wait_for_origin(origin, key):
    wait_until(f"the time is from {origin}", lambda: api("appliance", token=key)["time_origin"] == origin)


def is_now(text):
    return abs(datetime.fromisoformat(text).timestamp() - time.time()) < 120


def test_a_machine_with_no_clock_takes_the_time_from_the_leases_server_or_from_its_settings(
    appliance, leases, tmp_path
):
    appliance.boot([secret_cartridge(tmp_path / "a")], kernel=NO_CLOCK)
    wait_for_media()
    key = token(appliance)
    name = appliance.sh("grep -o 'rmm-[0-9a-f]*.local' /run/rmm/ready.json").removesuffix(".local")
    assert f"client provides name: {name}" in leases.read_text()

    api("appliance/clock", {"time": "2031-05-06T07:08:00Z"}, key)
    assert "the time was set from the front panel" in complaints(appliance, "warning")
    report, page = certified(1, key)
    assert report["time_origins"] == ["front-panel"] and report["issued"].startswith("2031-05-06T07:")
    assert "was set from its front panel" in page and "not to be trusted" not in page

    with time_server(tmp_path):
        appliance.sh("systemctl restart systemd-timesyncd")
        wait_for_origin("time-server", key)
        report, page = certified(2, key)
        assert report["time_origins"] == ["time-server"] and not report["clock_was_unset"] and is_now(report["issued"])
        assert "The station's clock" not in page and complaints(appliance, "warning") == ""

        # The settings win over the lease, whose server would answer.
        appliance.sh("""sed -i 's|^\\[clock\\]|&\\nservers = ["192.0.2.99"]|' /etc/rmm/rmm.toml""")
        appliance.power_off()
        appliance.boot(kernel=NO_CLOCK)
        wait_for_media("no USB disk")
        servers = "timedatectl show-timesync --value --property SystemNTPServers"
        wait_until("the time client has that server", lambda: appliance.sh(servers, status=None) == "192.0.2.99")
        assert "none of them has given the time yet" in complaints(appliance, "warning")
        appliance.sh(f"sed -i 's/192.0.2.99/{OWN_ADDRESS}/' /etc/rmm/rmm.toml; systemctl restart rmm")
        wait_for_origin("time-server", key)
        assert is_now(api("appliance", token=key)["time"])


def test_the_panel_sets_the_hardware_clock_too_and_reports_name_the_panel(appliance):
    appliance.boot()
    wait_for_media("no USB disk")
    key = token(appliance)
    assert api("appliance", token=key)["time_origin"] == "hardware-clock"
    assert api("appliance/clock", {"time": "2031-05-06T07:08:00Z"}, key)["time_origin"] == "front-panel"
    assert appliance.sh("cat /sys/class/rtc/rtc0/date") == "2031-05-06"
