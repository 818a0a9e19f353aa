"""Usage: without_io_uring.py [--only CALL] ERROR PROGRAM [ARGUMENT...]

Runs a program under a seccomp filter that fails io_uring's system calls with ERROR, such as EPERM,
as a container runtime's default profile does."""

import ctypes
import errno
import os
import struct
import sys

PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER = 22, 38, 2
LOAD_WORD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
ALLOW, FAIL_WITH = 0x7FFF0000, 0x00050000
CALLS = {"setup": 425, "enter": 426, "register": 427}  # on x86-64 and ARM alike

words, denied = sys.argv[1:], CALLS.values()
if words[0] == "--only":
    words, denied = words[2:], [CALLS[words[1]]]

steps = [(LOAD_WORD, 0, 0, 0)]  # the call's number
for call in denied:
    steps += [(JUMP_IF_EQUAL, 0, 1, call), (RETURN, 0, 0, FAIL_WITH | getattr(errno, words[0]))]
steps.append((RETURN, 0, 0, ALLOW))
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
header = ctypes.create_string_buffer(struct.pack("HP", len(steps), ctypes.addressof(code)))

prctl = ctypes.CDLL(None).prctl
prctl.argtypes = [ctypes.c_int] + [ctypes.c_ulong] * 4
assert prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
assert prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, ctypes.addressof(header), 0, 0) == 0

os.execvp(words[1], words[1:])
