"""Baseline: one iteration's bytes between 41 processes and a hub.

It sends as few messages as Airbed does, with no arithmetic, framing or checks. It prints the median
milliseconds per iteration.
"""

from hub import BSS, MORE, UES, hub_of, median_ms

K = len(UES)
M = 4
N = 2
TAU = 32
ENTRY = 16
# For each phase: who acts, the bytes that each gets first, and the bytes that it sends.
PHASES = [
    (BSS, bytes(2 * M * TAU * ENTRY), M * (TAU + K) * ENTRY),
    (UES, bytes(N * TAU * ENTRY), N * (TAU + 1) * ENTRY),
    (UES, bytes(1), N * TAU * ENTRY),
]


def answer(name, socket):
    answers = {len(gets): bytes(sends) for _, gets, sends in PHASES}
    while order := socket.recv():
        socket.send(answers[len(order)])


def iterate(hub):
    for senders, order, _ in PHASES:
        for route in senders:
            hub.send(route, MORE)
            hub.send(order)
        for _ in senders:
            hub.recv()
            hub.recv()


if __name__ == "__main__":
    with hub_of(answer) as hub:
        print(median_ms(lambda: iterate(hub)))
