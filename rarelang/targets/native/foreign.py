"""Addresses of scalar functions in the C library and in SciPy, for operations that have no vector form here."""

from __future__ import annotations

import ctypes
import ctypes.util
import functools
import importlib
import re
import sys

_IN_C_LIBRARY = {"arctan": "atan", "arctan2": "atan2"} | {
    name: name for name in ("pow", "sin", "cos", "tan", "tanh", "log10", "fmod")
}


@functools.cache
def address_of(op: str, arity: int) -> int:
    if op in _IN_C_LIBRARY:
        library = ctypes.CDLL("ucrtbase") if sys.platform == "win32" else ctypes.CDLL(None)
        return ctypes.cast(getattr(library, _IN_C_LIBRARY[op]), ctypes.c_void_p).value or 0
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    open_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    for key, capsule in importlib.import_module("scipy.special.cython_special").__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_[0-9_]+)?{op}", key):
            signature = name_of(capsule)
            if signature.decode().startswith(f"double ({'double, ' * arity}int"):
                return open_capsule(capsule, signature)
    raise LookupError(f"SciPy offers no {op} of {arity} real arguments")
