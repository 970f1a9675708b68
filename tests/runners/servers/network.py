"""A network that has loopback and nothing else.

Prism and Beam's job server, expansion service and LOOPBACK workers listen on every interface, and have no
flag against it. In a network of their own nobody can reach them, and they can reach no real service.
"""

import ctypes
import fcntl
import os
import socket
import struct
import sys

CLONE_NEWNET = 0x40000000  # <sched.h>
SIOCSIFFLAGS = 0x8914  # <linux/sockios.h>
IFF_UP = 0x1  # <net/if.h>


def isolate():
    """Move this thread, and the threads and processes that it starts from now on, off the network."""
    if [name for _, name in socket.if_nameindex()] == ["lo"]:
        return
    if sys.platform != "linux":
        raise OSError("network namespaces need Linux")
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise OSError(os.strerror(ctypes.get_errno()))
    with socket.socket() as control:
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
