"""A simulated SCPI instrument on a loopback socket: a fibre aligner whose best position drifts.

    python bench.py [PORT]

It knows *IDN?, OUTP ON|OFF, the piezo voltages PIEZ:X and PIEZ:Y (0 to 10 V, with queries) and
MEAS:POW?, the coupled light in mW.
"""

import contextlib
import math
import random
import socket
import socketserver
import sys
import time


class Aligner:
    def __init__(self, clock=time.monotonic):
        self.settings = {"PIEZ:X": 0.0, "PIEZ:Y": 0.0}
        self.output = False
        self.clock, self.began = clock, clock()
        self.random = random.Random(1)

    def best(self):
        """The mounts warm and cool, which takes the best voltages round a circle in a minute."""
        angle = 2 * math.pi * (self.clock() - self.began) / 60
        return 5 + 1.5 * math.cos(angle), 5 + 1.5 * math.sin(angle)

    def answer(self, line):
        """The reply to one command, or None."""
        header, _, argument = line.partition(" ")
        if header == "*IDN?":
            return "asktell,simulated aligner,0,1.0"
        if header == "MEAS:POW?":
            if not self.output:
                return "+9.91E+37"  # SCPI's NaN
            miss = math.dist((self.settings["PIEZ:X"], self.settings["PIEZ:Y"]), self.best())
            return f"{math.exp(-(miss**2) / 8) + self.random.gauss(0, 0.002):+.6E}"
        if header == "OUTP":
            self.output = argument in ("ON", "1")
        elif header in self.settings:
            self.settings[header] = round(min(max(float(argument), 0), 10), 3)  # 1 mV steps
        elif header.removesuffix("?") in self.settings:
            return f"{self.settings[header[:-1]]:+.6E}"
        return None


class Connection(socketserver.StreamRequestHandler):
    def handle(self):
        with contextlib.suppress(ConnectionError):
            for line in self.rfile:
                if hasattr(socket, "TCP_QUICKACK"):  # or a query after a write waits 40 ms
                    self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                if (reply := self.server.instrument.answer(line.decode().strip())) is not None:
                    self.wfile.write(reply.encode() + b"\n")


class Bench(socketserver.TCPServer):
    """Serves one client at a time, as most instruments do. Port 0 takes any free one."""

    allow_reuse_address = True

    def __init__(self, instrument, port=0):
        super().__init__(("127.0.0.1", port), Connection)
        self.instrument = instrument
        self.resource = f"TCPIP::127.0.0.1::{self.server_address[1]}::SOCKET"


if __name__ == "__main__":
    with Bench(Aligner(), int(sys.argv[1]) if len(sys.argv) > 1 else 5025) as bench:
        print(f"listening as {bench.resource}", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            bench.serve_forever()
