"""The SINR at which a tenth of the blocks fail on AWGN, for each MCS of `channel_server/physics/nr.py`.

Only this file needs Sionna, which brings PyTorch. Install it apart, and run this in a checkout:

    python -m venv ~/sionna-env
    ~/sionna-env/bin/pip install sionna==2.2.0
    ~/sionna-env/bin/python -m benchmarks.nr_thresholds [MCS ...]

A block is one code block of 2,080 bits. It passes TS 38.212's LDPC code, rate matching (first transmission)
and bit interleaver, and Gray-mapped QAM. The receiver knows the channel and the noise, computes exact LLRs,
and runs 20 flooding iterations of sum-product decoding. Each MCS has its own seed, and one thread does all.
"""

import math
import sys
import time

import torch
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper

from channel_server.physics.nr import MCS

BLOCK_BITS = 2080  # fills base graph 2, whose circular buffer is then exactly five blocks long
ITERATIONS = 20
TARGET = 0.1
BATCH = 10
MOST_BLOCKS = 300  # at one SINR
SPAN = 64  # tenths of a dB above Shannon's SINR, in which to search


class Chain:
    def __init__(self, order, rate):
        sent = order * round(BLOCK_BITS / rate / order)
        # Sionna stops at a rate of 1/5. Below it, go round the buffer again, as the standard does.
        self.encoder = LDPC5GEncoder(BLOCK_BITS, min(sent, 5 * BLOCK_BITS))
        self.places = (torch.arange(sent) % self.encoder.n).reshape(order, -1).T.flatten()  # interleaved
        self.decoder = LDPC5GDecoder(self.encoder, cn_update="boxplus", num_iter=ITERATIONS)
        self.mapper = Mapper("qam", order)
        self.demapper = Demapper("app", "qam", order)

    def failures(self, sinr_db):
        """Of one batch."""
        noise = torch.as_tensor(10 ** (-sinr_db / 10))
        bits = BinarySource()([BATCH, BLOCK_BITS])
        heard = AWGN()(self.mapper(self.encoder(bits)[:, self.places]), noise)
        llr = torch.zeros(BATCH, self.encoder.n).index_add(1, self.places, self.demapper(heard, noise))
        return int((self.decoder(llr) != bits).any(dim=1).sum())

    def works(self, sinr_db):
        """Whether at most a tenth fail. It stops once the count is three standard deviations from that."""
        failed = 0
        for blocks in range(BATCH, MOST_BLOCKS + 1, BATCH):
            failed += self.failures(sinr_db)
            if abs(failed - TARGET * blocks) > 3 * math.sqrt(blocks * TARGET * (1 - TARGET)):
                break
        return failed <= TARGET * blocks


def threshold_db(order, rate):
    """The lowest multiple of 0.1 dB that works, by bisection."""
    chain = Chain(order, rate)
    low = math.floor(100 * math.log10(2 ** (order * rate) - 1))
    high = end = low + SPAN
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if chain.works(middle / 10) else (middle, high)
    if high == end:
        sys.exit(f"Too many blocks fail at every SINR below {end / 10} dB. Raise SPAN.")
    return high / 10


def main():
    torch.set_num_threads(1)
    config.device = "cpu"
    print("MCS  order  rate x 1024  measured, dB  in Airbed, dB")
    for index in map(int, sys.argv[1:] or range(len(MCS))):
        order, rate, stored = MCS[index]
        config.seed = index
        measured = threshold_db(order, rate)
        print(f"{index:3} {order:6} {rate * 1024:12g} {measured:13.1f} {stored:14.1f}", flush=True)
    print(f"{time.process_time() / 60:.1f} minutes of processor time")


if __name__ == "__main__":
    main()
