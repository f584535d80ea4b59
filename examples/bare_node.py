"""A base station (BS) of the scheme `local-mmse`, written from docs/protocol.md with nothing of Airbed.

It needs pyzmq, msgpack and NumPy. It refuses a run with another scheme, random or reused pilots, a random
start or a data phase. These commands run it as bs-0, and give the same rates as built-in nodes do:

    airbed keys --scheme local-mmse --bs 2 --ues 2 --host 'rest=air,orchestrator,bs-1,ue-*'
    airbed air --keys keys/rest --bind 127.0.0.1:5750 &
    airbed node --keys keys/rest --air 127.0.0.1:5750 &
    python examples/bare_node.py keys/bs-0/bs-0.key 127.0.0.1:5750 &
    airbed orchestrate --keys keys/rest --air 127.0.0.1:5750 --scheme local-mmse --bs 2 --ues 2 --seed 1
"""

import json
import os
import sys
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq

JOIN_WAIT_S = 120
# The fields of `setup` that this BS uses or can do without. Any other must be empty, zero or false.
SUPPORTED = {
    *("scheme", "scheme_digest", "bs_antennas", "ue_antennas", "ue_streams", "bs_power", "ue_power"),
    *("bs_noise", "ue_noise", "weights", "pilot_length", "perfect_csi", "step", "realisations", "doppler"),
}


def decode_array(array):
    dtype, shape, data = array
    return np.frombuffer(data, dtype).reshape(shape)


def encode_array(array):
    return ["<c16", array.shape, array.astype("<c16").tobytes()]


def check_setup(setup, name):
    if not name.startswith("bs-"):
        raise ValueError(f"This program is a BS, but was given the key of {name}.")
    if setup["scheme"] != "local-mmse":
        raise ValueError(f"This BS supports only the scheme local-mmse, not {setup['scheme']}.")
    for field, value in setup.items():
        if value and field not in SUPPORTED:
            raise ValueError(f"This BS does not support a run that sets {field}.")


def orthogonal_pilots(streams, length):
    tones = []
    for ue, count in enumerate(streams):
        further = len(streams) + len(tones) - ue
        tones += [ue, *range(further, further + count - 1)]
    return np.exp(-2j * np.pi * np.outer(np.arange(length), tones) / length)


def find_multiplier(c, g, limit):
    if np.all(g > 0) and np.sum(c / g**2) <= limit:
        return 0
    low = 0
    high = np.sqrt(c.sum() / limit)
    for _ in range(100):
        middle = (low + high) / 2
        if np.sum(c / (g + middle) ** 2) > limit:
            low = middle
        else:
            high = middle
    return high


def solve_within_power(A, R, limit):
    e, U = np.linalg.eigh(A)
    C = U.conj().T @ R
    c = np.sum(abs(C) ** 2, axis=1)
    g = e + max(0, -e.min())
    keep = (g > 1e-13 * abs(e).max()) | (c > 1e-26 * c.sum())  # The other rows are rounding error.
    mu = find_multiplier(c[keep], g[keep], limit)
    return U[:, keep] @ (C[keep] / (g[keep] + mu)[:, None])


def answer_order(setup, order, W):
    """Update W [D, M, ΣS] in place and return the reply. After check_setup, the phase can only be `dl`."""
    slot = order["slot"]
    tau = setup["pilot_length"]
    P = orthogonal_pilots(setup["ue_streams"], tau)
    blocks = {(block["iteration"], block["phase"]): block for block in order.get("blocks", [])}
    sounding = blocks.get((0, "sounding"))
    uplink = blocks.get((slot["iteration"] - 1, "ul1"))
    if sounding and slot["iteration"] == 0:
        F = decode_array(sounding["Y"]) @ P
        W[:] = np.sqrt(setup["bs_power"]) * F / np.linalg.norm(F, axis=(1, 2), keepdims=True)
    elif uplink:
        noise = 0 if setup["perfect_csi"] else setup["bs_noise"]
        step = 1 if setup.get("step") is None else setup["step"]
        weights = np.repeat(setup["weights"], setup["ue_streams"])
        betas = decode_array(uplink["beta"])
        for drop, Y in enumerate(decode_array(uplink["Y"])):
            beta = betas[drop]
            Y1 = Y / np.sqrt(beta)
            A = Y1 @ Y1.conj().T / tau - noise / beta * np.eye(len(Y))
            R = Y1 @ P * np.sqrt(weights) / tau
            W[drop] = (1 - step) * W[drop] + step * solve_within_power(A, R, setup["bs_power"])
    return {"slot": slot, "X": encode_array(W @ P.conj().T), "feedback": encode_array(W)}


def connect(key, address, hello):
    socket = zmq.Context.instance().socket(zmq.DEALER)
    socket.curve_publickey = key["public"].encode()
    socket.curve_secretkey = key["secret"].encode()
    socket.curve_serverkey = key["air"].encode()
    socket.linger = 500
    socket.sndhwm = 10  # Else the Hellos pile up for an air that starts late, which counts them as a flood.
    socket.connect(f"tcp://{address}")
    send(socket, "Hello", hello)
    return socket


def send(socket, tag, fields):
    if socket.poll(1000, zmq.POLLOUT):  # With a full queue, send() would wait for ever.
        socket.send(msgpack.packb([1, tag, fields]))


def receive(socket, hello, wait_s):
    deadline = time.monotonic() + wait_s
    while not socket.poll(1000):
        if time.monotonic() > deadline:
            raise TimeoutError(f"The air has not answered for {wait_s:g} s. Check the address and the key.")
        send(socket, "Hello", hello)
    _version, tag, fields = msgpack.unpackb(socket.recv())
    return tag, fields


def run_node(key, address):
    hello = {"name": key["name"], "version": "", "instance": os.urandom(16), "welcomed": False}
    socket = connect(key, address, hello)
    timeout_s = JOIN_WAIT_S
    tag = None
    try:
        while True:
            tag, fields = receive(socket, hello, 10 * timeout_s if tag == "Hangup" else timeout_s)
            if tag == "Welcome":
                setup = fields["setup"]
                check_setup(setup, key["name"])
                hello["welcomed"] = True
                timeout_s = max(fields["timeout_s"], 1)  # A shorter wait would end before the first Hello.
                reply = None
            elif tag == "Order":
                if reply is None or reply["slot"]["drop"] != fields["slot"]["drop"]:
                    antennas = setup["bs_antennas"][int(key["name"].removeprefix("bs-"))]
                    W = np.zeros((fields["drops"], antennas, sum(setup["ue_streams"])), complex)
                if reply is None or reply["slot"] != fields["slot"]:  # A repeat must not update W twice.
                    reply = answer_order(setup, fields, W)
                send(socket, "Reply", reply)
            elif tag == "Hangup":
                socket.close()
                socket = connect(key, address, hello)
            elif tag == "Bye":
                return fields.get("reason") or None
    except Exception as error:
        # If this BS only left, the run would go on without it and give other rates.
        send(socket, "Failure", {"text": str(error)})
        return str(error)
    finally:
        socket.close()
        socket.context.term()  # The linger, which lets a Failure get out, applies here.


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("Usage: python bare_node.py KEY_FILE HOST:PORT")
    np.seterr(divide="raise", invalid="raise")  # The air would refuse a NaN and go on without telling us.
    sys.exit(run_node(json.loads(Path(sys.argv[1]).read_bytes()), sys.argv[2]))
