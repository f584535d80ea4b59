"""Baseline: one iteration's bytes between 41 processes and a hub, over pyzmq with CURVE.

It sends as few messages as Airbed does, with no arithmetic, framing or checks. It prints the median
milliseconds per iteration.
"""

import multiprocessing
import statistics
import time

import zmq

B = 25
K = 16
M = 4
N = 2
TAU = 32
ENTRY = 16
ITERATIONS = 150
# For each phase: who acts, the bytes that each gets first, and the bytes that it sends.
PHASES = [
    ("bs", 2 * M * TAU * ENTRY, M * (TAU + K) * ENTRY),
    ("ue", N * TAU * ENTRY, N * (TAU + 1) * ENTRY),
    ("ue", 1, N * TAU * ENTRY),
]


def node(name, ports, hub_key):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
        socket.curve_serverkey = hub_key
        socket.routing_id = name.encode()
        socket.rcvtimeo = 60_000
        socket.connect(f"tcp://127.0.0.1:{ports.get(timeout=60)}")
        socket.send(b"")
        answers = {gets: bytes(sends) for _, gets, sends in PHASES}
        while order := socket.recv():
            socket.send(answers[len(order)])


def main():
    public, secret = zmq.curve_keypair()
    names = {"bs": [f"bs-{b}" for b in range(B)], "ue": [f"ue-{k}" for k in range(K)]}
    fork = multiprocessing.get_context("fork")
    ports = fork.Queue()
    nodes = [
        fork.Process(target=node, args=(n, ports, public), daemon=True) for n in names["bs"] + names["ue"]
    ]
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
        phases = [([name.encode() for name in names[role]], bytes(gets)) for role, gets, _ in PHASES]
        times = []
        more = int(zmq.SNDMORE)
        for _ in range(ITERATIONS):
            began = time.perf_counter()
            for senders, order in phases:
                for route in senders:
                    hub.send(route, more)
                    hub.send(order)
                for _ in senders:
                    hub.recv()
                    hub.recv()
            times.append(time.perf_counter() - began)
        for route in routes:
            hub.send_multipart([route, b""])
    for process in nodes:
        process.join(10)
    print(statistics.median(times) * 1000)


if __name__ == "__main__":
    main()
