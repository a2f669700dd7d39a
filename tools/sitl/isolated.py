"""`isolated.py SOCKET PORT PROGRAM...` runs a program in the new network namespace that this is started in.

It brings loopback up, opens a UDP port there, and hands that to the rig over the inherited socket.
"""

import fcntl
import os
import socket
import struct
import sys

_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1

if __name__ == "__main__":
    with socket.socket(fileno=int(sys.argv[1])) as rig, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as port:
        fcntl.ioctl(port, _SIOCSIFFLAGS, struct.pack("16sh22x", b"lo", _IFF_UP))
        port.bind(("127.0.0.1", int(sys.argv[2])))
        socket.send_fds(rig, [b"port"], [port.fileno()])
    os.execv(sys.argv[3], sys.argv[3:])
