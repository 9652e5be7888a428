"""Sockets, and the commands that use them."""

import socket
import threading
from pathlib import Path

import pytest
from helpers import host, ready_file, start, wait_until
from rmm_ch10 import Module, ModuleError, find_program


def closed_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as unused:
        unused.bind(("127.0.0.1", 0))
        return unused.getsockname()[1]


def test_a_port_that_another_program_listens_on_is_not_taken():
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(ModuleError, match="cannot listen"):
        Module(flags=[f"--telnet-port={other.getsockname()[1]}"])


def test_closed_ports_and_long_datagrams_disturb_no_search(run, rmm):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(bytes(60_000), rmm.address("slp"))
    agents = [f"127.0.0.1:{closed_udp_port()}", f"[::1]:{closed_udp_port()}", "{}:{}".format(*rmm.address("slp"))]
    assert rmm.ready["serial"] in run("discover", *agents)
    assert "WARN" not in rmm.log()


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_a_stream_is_recorded_whole_while_it_is_passed_on_to_a_closed_port(run, scheme):
    run("generate", "a.ch10", "--duration", "2s")
    run("image", "create", "v.img", "--size", "64MiB")
    with Module("v.img", recorder=True) as module:
        assert module.command(f".PUBLISH START 127.0.0.1 {closed_udp_port()} ALL") == ""
        assert module.command(".RECORD take") == ""
        run("play", "a.ch10", "{}://{}:{}".format(scheme, *module.address("stream")))
        assert module.command(".STOP") == ""
        assert module.read("take") == Path("a.ch10").read_bytes()
        assert "WARN" not in module.log()


@pytest.mark.parametrize("wanted", [0, 10])
def test_play_fails_if_its_reader_leaves_early(run, wanted):
    # All of it fits into the socket's buffer.
    run("generate", "long.ch10", "--duration", "1s")
    run("cut", "long.ch10", "a.ch10", "--channels", "4")

    def read_a_little():
        with listener.accept()[0] as reader:
            reader.recv(wanted)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=read_a_little).start()
        run("play", "a.ch10", f"tcp://127.0.0.1:{listener.getsockname()[1]}", "--speed=full", code=1)


def test_play_takes_no_early_close_for_a_receipt(run):
    run("generate", "long.ch10", "--duration", "1s")
    run("cut", "long.ch10", "a.ch10", "--channels", "4")
    readers = []

    def close_one_way_and_stall():
        readers.append(listener.accept()[0])
        readers[0].shutdown(socket.SHUT_WR)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=close_one_way_and_stall).start()
        address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        assert "closed its side" in run("play", "a.ch10", address, "--speed=full", code=1)
        readers[0].close()


def test_a_capture_of_a_pcap_file_gives_the_recording_back(run):
    run("generate", "a.ch10", "--duration", "1s")
    run("play", "a.ch10", "a.pcap")
    run("capture", "a.pcap", "b.ch10")
    assert Path("b.ch10").read_bytes() == Path("a.ch10").read_bytes()


def test_a_module_passes_the_probe_and_is_sanitized_from_the_network(run):
    run("generate", "a.ch10", "--duration", "1s")
    run("image", "create", "v.img", "--size", "16MiB", "a.ch10")
    with Module("v.img") as module:
        assert ", 0 failed" in run("probe", host(module), f"--slp-port={module.address('slp')[1]}")
        run("sanitize", host(module), "--yes", "--report", "r.json")
        run("verify", host(module), "--report", "r.json")
    assert Path("local/rmm/station/station-key.pem").exists()


def test_a_bench_has_its_modules_and_a_reset_keeps_their_ports(run):
    Path("bench.toml").write_text("[[module]]\ncount = 2\n")
    bench = start([find_program(), "bench", "bench.toml", "--ready-file=ready.json"])
    try:
        for module in ready_file()["modules"]:
            address = (module["address"], module["telnet"])
            run("command", "{}:{}".format(*address), ".RESET")
            wait_until(lambda address=address: socket.socket().connect_ex(address) == 0)
            assert "S 01" in run("command", "{}:{}".format(*address), ".STATUS")
    finally:
        bench.kill()
        bench.wait()
