"""Usage: under_seccomp.py PROFILE PROGRAM [ARGUMENT...]

Runs a program under a container's seccomp profile, compiled by libseccomp as a runtime does it.
A call that the profile leaves out kills the process, so that no test can overlook one."""

import ctypes
import json
import os
import resource
import sys

KILL_PROCESS = 0x80000000
ACTIONS = {"SCMP_ACT_ALLOW": 0x7FFF0000, "SCMP_ACT_ERRNO": 0x00050000}
OPERATORS = {"SCMP_CMP_EQ": 4, "SCMP_CMP_MASKED_EQ": 7}
UNKNOWN_CALL = -1


class Comparison(ctypes.Structure):
    _fields_ = [
        ("index", ctypes.c_uint),
        ("operator", ctypes.c_int),
        ("first", ctypes.c_uint64),
        ("second", ctypes.c_uint64),
    ]


library = ctypes.CDLL("libseccomp.so.2")
library.seccomp_init.restype = ctypes.c_void_p
context = ctypes.c_void_p(library.seccomp_init(ctypes.c_uint32(KILL_PROCESS)))

with open(sys.argv[1]) as file:
    profile = json.load(file)
for rule in profile["syscalls"]:
    action = ctypes.c_uint32(ACTIONS[rule["action"]] | rule.get("errnoRet", 0))
    tests = [
        Comparison(arg["index"], OPERATORS[arg["op"]], arg["value"], arg.get("valueTwo", 0))
        for arg in rule.get("args", [])
    ]
    array = (Comparison * len(tests))(*tests)
    for name in rule["names"]:
        call = library.seccomp_syscall_resolve_name(name.encode())
        assert call != UNKNOWN_CALL, name
        assert library.seccomp_rule_add_array(context, action, call, len(tests), array) == 0, name

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
assert library.seccomp_load(context) == 0
os.execvp(sys.argv[2], sys.argv[2:])
