"""What the baselines over sockets share: the paper's 41 node processes and a hub, over pyzmq with CURVE."""

import multiprocessing
import statistics
import time
from contextlib import contextmanager

import zmq

BSS = [f"bs-{b}".encode() for b in range(25)]
UES = [f"ue-{k}".encode() for k in range(16)]
ITERATIONS = 150
MORE = int(zmq.SNDMORE)


def node(work, name, ports, hub_key):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
        socket.curve_serverkey = hub_key
        socket.routing_id = name
        socket.rcvtimeo = 60_000
        socket.connect(f"tcp://127.0.0.1:{ports.get(timeout=60)}")
        socket.send(b"")
        work(name, socket)


@contextmanager
def hub_of(work):
    """The hub's socket, once all nodes have joined. Each runs work(name, socket) until it gets no bytes."""
    public, secret = zmq.curve_keypair()
    fork = multiprocessing.get_context("fork")
    ports = fork.Queue()
    nodes = [fork.Process(target=node, args=(work, n, ports, public), daemon=True) for n in BSS + UES]
    for process in nodes:
        process.start()
    with zmq.Context() as context, context.socket(zmq.ROUTER) as hub:
        hub.curve_server = True
        hub.curve_secretkey = secret
        hub.rcvtimeo = 60_000
        hub.linger = 2000
        port = hub.bind_to_random_port("tcp://127.0.0.1")
        for _ in nodes:
            ports.put(port)
        routes = [hub.recv_multipart()[0] for _ in nodes]
        yield hub
        for route in routes:
            hub.send_multipart([route, b""])
    for process in nodes:
        process.join(10)


def median_ms(iterate):
    times = []
    for _ in range(ITERATIONS):
        began = time.perf_counter()
        iterate()
        times.append(time.perf_counter() - began)
    return statistics.median(times) * 1000
