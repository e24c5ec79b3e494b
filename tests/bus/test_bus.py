import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.bus.messages import Capture, Play, pack_calibration
from testbed.bus.transport import Outbox, Reader, bind, checked_address, pushing
from tests.support import sockets, synthetic, wait_until


@pytest.fixture
def new_socket():
    with sockets() as make:
        yield make


@pytest.fixture
def pipe(new_socket, tmp_path):
    receiver, sender = new_socket(zmq.PULL), new_socket(zmq.PUSH)
    receiver.bind(f"ipc://{tmp_path}/pipe")
    sender.connect(f"ipc://{tmp_path}/pipe")
    receiver.rcvtimeo = 30_000
    return Outbox(sender), receiver


def test_a_message_is_a_json_header_and_raw_arrays(pipe):
    outbox, socket = pipe
    samples = np.arange(6, dtype=np.complex64).reshape(2, 3)
    outbox.send(Capture(7, 100, 1), (samples,))
    frames = socket.recv_multipart()
    header = json.loads(frames[0])
    assert (header["version"], header["number"], header["body"]["type"]) == (1, 0, "capture")
    assert frames[1] == samples.tobytes()
    message = Reader().read(frames)
    assert message.body == Capture(7, 100, 1)
    assert np.array_equal(message.arrays[0], samples)


def test_local_arrays_cross_by_shared_memory_that_is_never_overwritten_while_held(new_socket, tmp_path):
    receiver, reader = new_socket(zmq.PULL), Reader()
    receiver.bind(f"ipc://{tmp_path}/pipe")
    receiver.rcvtimeo = 30_000
    outbox = pushing(new_socket(zmq.PUSH), f"ipc://{tmp_path}/pipe", 10)

    def crossed(value):
        outbox.send(Play(value, 0), (np.full((2, 2**20), value, dtype=np.int32), np.arange(3.0)))
        frames = receiver.recv_multipart()
        large, small = reader.read(frames, local=True).arrays
        assert small.tolist() == [0, 1, 2]
        return len(frames) == 2, large[1]

    shared, held = zip(*map(crossed, range(7)), strict=True)
    # The first goes before the reader has opened the shared memory, and four fill it.
    assert shared == (False, True, True, True, True, False, False)
    assert [np.unique(array).tolist() for array in held] == [[value] for value in range(7)]
    del held
    assert all(crossed(value)[0] for value in range(7, 20))

    outbox.send(Play(20, 0), (np.zeros(2**16),))
    frames = receiver.recv_multipart()
    assert Reader(late_joiner=True).read(frames) is None
    other = tmp_path / "other"
    other.write_bytes(b"mine")
    header = json.loads(frames[0]) | {"shelf": str(other), "sender": "another"}
    assert (reader.read([json.dumps(header).encode()], local=True), other.read_bytes()) == (None, b"mine")


def test_gaps_repeats_and_other_versions_are_counted(pipe):
    outbox, socket = pipe
    for index in range(7):
        outbox.send(Play(index, 0))
    sent = [socket.recv_multipart() for _ in range(7)]
    sent[5] = [sent[5][0].replace(b'"version":1', b'"version":2')]
    reader = Reader()
    read = [reader.read(sent[index]) for index in (1, 1, 4, 3, 5, 6)]
    assert [message and message.body.round for message in read] == [1, None, 4, None, None, 6]
    assert (reader.lost, reader.rejected) == (4, 3)


def test_a_full_queue_drops_and_the_reader_counts_it(new_socket, tmp_path):
    sender, receiver = new_socket(zmq.PUSH), new_socket(zmq.PULL)
    sender.sndhwm, receiver.rcvtimeo = 3, 30_000
    sender.connect(f"ipc://{tmp_path}/late")
    outbox, reader = Outbox(sender), Reader()
    for index in range(10):
        outbox.send(Play(index, 0))
    receiver.bind(f"ipc://{tmp_path}/late")
    rounds = [reader.read(receiver.recv_multipart()).body.round for _ in range(3)]
    assert sender.poll(30_000, zmq.POLLOUT)
    outbox.send(Play(10, 0))
    assert ([*rounds, reader.read(receiver.recv_multipart()).body.round], reader.lost) == ([0, 1, 2, 10], 7)


@given(st.lists(st.binary(max_size=30), max_size=3), st.sampled_from(["<c8", "|O", "x"]), st.booleans())
def test_malformed_messages_are_dropped(frames, dtype, with_header):
    header = {"version": 1, "sender": "s", "number": 0, "body": {"type": "hello"}}
    header["arrays"] = [{"dtype": dtype, "shape": [5]}]
    reader = Reader()
    assert reader.read([json.dumps(header).encode()] * with_header + frames) is None
    assert reader.rejected == 1


@pytest.mark.parametrize("address", ["tcp://*:5570", "tcp://0.0.0.0:1", "tcp://192.0.2.1:1", "5570", "tcp://127.0.0.1"])
def test_only_checked_addresses_are_taken(address):
    with pytest.raises(testbed.InputError, match=r"needs keys|not an address"):
        checked_address(address, has_keys=False)


def test_a_slow_subscriber_gets_the_newest_and_never_the_same_twice(new_socket):
    socket = new_socket(zmq.XPUB)
    socket.rcvtimeo = 30_000
    port = socket.bind_to_random_port("tcp://127.0.0.1")
    calibration = testbed.estimate(testbed.Soundings(synthetic(4, 4)[0], np.arange(4)))
    with testbed.Subscriber(f"tcp://localhost:{port}") as subscriber:
        socket.recv()
        assert subscriber.latest() is None
        outbox = Outbox(socket)
        for index in range(200):
            body, arrays = pack_calibration(index, replace(calibration, rounds=index))
            outbox.send(body, arrays[: 2 if index == 50 else 3])
        wait_until(lambda: subscriber.latest() and subscriber.latest().rounds == 199)
        assert np.array_equal(subscriber.latest().coefficient, calibration.coefficient)
        assert subscriber.lost == 1
        with pytest.raises(TimeoutError):
            subscriber.wait(0.05)
        outbox.send(*pack_calibration(200, replace(calibration, rounds=200)))
        assert subscriber.wait(30).rounds == 200


def test_a_subscriber_counts_and_outlives_each_kind_of_bad_message(new_socket, tmp_path):
    socket, address = new_socket(zmq.XPUB), f"ipc://{tmp_path}/live"
    socket.rcvtimeo = 30_000
    socket.bind(address)
    body, arrays = pack_calibration(0, testbed.estimate(testbed.Soundings(synthetic(4, 4)[0], np.arange(4))))
    specs = [{"dtype": array.dtype.str, "shape": array.shape} for array in arrays]

    def message(number, **changes):
        header = {"version": 1, "sender": "s", "number": number, "body": msgspec.to_builtins(body), "arrays": specs}
        header["body"]["meta"]["rounds"] = number
        return [json.dumps(header | changes).encode(), *(array.tobytes() for array in arrays)]

    deep = message(6)[0].replace(b'"settings": []', b'"settings": [{"a": ' + b"[" * 10**5 + b"]" * 10**5 + b"}]")
    bad = [
        message(5),
        message(4),
        message(6, version=2),
        message(6, sender="s" * 1000),
        message(6)[:-1],
        [b"\xff"],
        [deep, *message(6)[1:]],
        [message(6)[0] + b" " * 2**26, *message(6)[1:]],
    ]
    with testbed.Subscriber(address) as subscriber:
        socket.recv()
        for frames in [message(5), *bad]:
            socket.send_multipart(frames)
        wait_until(lambda: subscriber.rejected == len(bad))
        assert subscriber.wait(30).rounds == 5
        socket.send_multipart(message(6))
        assert (subscriber.wait(30).rounds, subscriber.lost) == (6, 0)


def test_an_ipc_address_takes_the_place_of_neither_a_file_nor_a_live_socket(new_socket, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(testbed.InputError, match="is not a socket"):
        bind(new_socket(zmq.PUB), f"ipc://{tmp_path}/notes", "publish")
    assert (tmp_path / "notes").read_text() == "mine"
    bind(first := new_socket(zmq.PUB), f"ipc://{tmp_path}/live", "publish")
    with pytest.raises(testbed.InputError, match="Address already in use"):
        bind(new_socket(zmq.PUB), first.last_endpoint.decode(), "publish")
