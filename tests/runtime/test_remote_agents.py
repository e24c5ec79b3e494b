"""Agents started by hand, and their keys, on loopback with simulated radios."""

import signal
import socket
import stat
from pathlib import Path

import pytest
import zmq

import testbed
from testbed.bus.keys import read_key, write_keys
from testbed.bus.messages import Hello
from testbed.bus.transport import Outbox
from tests.support import SMALL_LAB, command, entries, finish, sockets, started, wait_until

KEYS = ("--key", "roof.key_secret", "--controller-key", "controller.key")


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def address(tmp_path, monkeypatch):
    """In a folder with keys, `open.yaml` which uses none, and `lab.yaml` which allows `roof`."""
    monkeypatch.chdir(tmp_path)
    for name in ("controller", "roof", "stranger"):
        write_keys(tmp_path / name)
    listen = free_address()
    text = SMALL_LAB.replace("driver: sim", "driver: sim, agent: roof") + f"network:\n  listen: {listen}\n"
    Path("open.yaml").write_text(text)
    Path("lab.yaml").write_text(text + "  key: controller.key_secret\n  allowed_keys: [roof.key]\n")
    return listen


@pytest.mark.thorough
def test_an_agent_started_first_serves_one_run_after_another(address):
    with started("agent", "roof", "--controller", address, "--json") as agent:
        assert command("run", "open.yaml", "--out", "first", "--json").json["status"] == "pass"
        assert command("check", "open.yaml", "--json").json["status"] == "pass"
        agent.send_signal(signal.SIGINT)
        result = finish(agent)
    assert (result.returncode, result.json["status"], result.stderr.count("Radios released")) == (0, "pass", 2)


def test_only_allowed_keys_get_in(address):
    publish = free_address()
    with (
        started("run", "lab.yaml", "--rounds", 0, "--out", "out", "--publish", publish, "--json") as run,
        testbed.Subscriber(publish, key="roof.key_secret", controller_key="controller.key") as allowed,
        testbed.Subscriber(publish, key="stranger.key_secret", controller_key="controller.key") as stranger,
        testbed.Subscriber(publish) as keyless,
    ):
        for keys, reason in (
            (("--key", "stranger.key_secret", "--controller-key", "controller.key"), "does not allow this key"),
            ((), "handshake with the controller failed"),
        ):
            refused = command("agent", "roof", "--controller", address, *keys)
            assert (refused.returncode, reason in refused.stderr, "Opened" in refused.stderr) == (2, True, False)
        with (
            started("agent", "attic", "--controller", address, *KEYS),
            started("agent", "roof", "--controller", address, *KEYS),
        ):
            wait_until(lambda: len(entries(Path("out"))) > 20)
            assert allowed.wait(30).status == "pass"
            assert (stranger.latest(), keyless.latest()) == (None, None)
            run.terminate()
            result = finish(run)
    assert (result.json["status"], "Ignoring agent attic" in result.stderr) == ("pass", True)


@pytest.mark.parametrize("impostor_key", ["stranger.key_secret", None])
def test_an_agent_takes_no_command_from_a_controller_without_the_key(address, impostor_key):
    with sockets() as new_socket:
        impostor = new_socket(zmq.ROUTER)
        if impostor_key:
            impostor.curve_secretkey, impostor.curve_server = read_key(impostor_key, secret=True).encode(), True
        impostor.router_mandatory = True
        impostor.bind(address)
        refused = command("agent", "roof", "--controller", address, *KEYS)
        assert (refused.returncode, "handshake" in refused.stderr, impostor.poll(0)) == (2, True, 0)
        with pytest.raises(zmq.ZMQError, match="unreachable"):
            Outbox(impostor, b"roof").send(Hello())


def test_the_run_voids_a_killed_agents_radios_and_waits_for_it(address):
    out = Path("out")
    with started("run", "lab.yaml", "--rounds", 0, "--out", out, "--json") as run:
        with started("agent", "roof", "--controller", address, *KEYS):
            wait_until(lambda: len(entries(out)) > 5)
        wait_until(lambda: entries(out)[-1]["verdict"] == "fail")
        void = testbed.load_calibration(out / "results" / f"{entries(out)[-1]['round']:09d}.npz")
        assert [finding.code for finding in void.findings] == ["offline"]
        with started("agent", "roof", "--controller", address, *KEYS):
            wait_until(lambda: sum(entry["restarts"] == [1, 1, 1] for entry in entries(out)) > 8)
            run.terminate()
            summary = finish(run).json
    first = next(entry["round"] for entry in entries(out) if entry["restarts"] == [1, 1, 1] and entry["verdict"])
    assert testbed.load_calibration(out / "results" / f"{first:09d}.npz").rounds == 1
    assert "radio-restarted" in [finding["code"] for finding in summary["findings"]]
    assert summary["truth"]["phase_error_deg"] < 1


def test_keys_are_private_and_never_replaced_unasked(tmp_path):
    written = command("keys", tmp_path / "keys" / "roof", "--json").json
    secret = read_key(written["secret"], secret=True)
    assert zmq.curve_public(secret.encode()).decode() == read_key(written["output"])
    assert secret not in Path(written["output"]).read_text()
    assert stat.S_IMODE(Path(written["secret"]).stat().st_mode) == 0o600
    assert command("keys", tmp_path / "keys" / "roof").returncode == 2
    assert read_key(written["secret"], secret=True) == secret


@pytest.mark.parametrize(
    ("name", "old", "new", "reason"),
    [
        ("open.yaml", "127.0.0.1", "0.0.0.0", "open.yaml:15: network.listen: tcp://0.0.0.0"),
        ("open.yaml", "rounds: 5", "publish: tcp://*:5570", "open.yaml:11: publish: tcp://*:5570 reaches beyond"),
        ("lab.yaml", "roof.key", "absent.key", "lab.yaml:17: network.allowed_keys[0]: Cannot read the key"),
        ("lab.yaml", "controller.key_secret", "controller.key", "holds no secret key"),
        ("lab.yaml", "roof.key", "open.yaml", "holds no public key"),
        ("lab.yaml", "  allowed_keys: [roof.key]", "", "Give both key and allowed_keys"),
    ],
)
def test_a_network_that_is_not_guarded_is_refused(address, name, old, new, reason):
    Path(name).write_text(Path(name).read_text().replace(old, new))
    result = command("run", name)
    assert (result.returncode, reason in result.stderr) == (2, True), result.stderr


def test_bad_messages_to_a_run_are_counted_and_change_nothing(address):
    Path("local.yaml").write_text(SMALL_LAB + f"network: {{listen: '{address}'}}\n")
    hello = b'{"version":%d,"sender":"s","number":%d,"body":{"type":"hello"},"arrays":[]}'
    with started("run", "local.yaml", "--rounds", 0, "--out", "out", "--json") as run, sockets() as new_socket:
        (peer := new_socket(zmq.DEALER)).connect(address)
        for frame in (hello % (1, 5), hello % (1, 5), hello % (1, 4), hello % (2, 6), b"{", b""):
            peer.send(frame)
        wait_until(lambda: len(entries(Path("out"))) > 30)
        run.terminate()
        summary = finish(run).json
    assert (summary["messages_rejected"], summary["rounds_discarded"]) == (5, 0)
    assert [finding["code"] for finding in summary["findings"]] == ["messages-rejected"]
