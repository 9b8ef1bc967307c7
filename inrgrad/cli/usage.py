"""How much memory this process has used."""

import re
import sys
from pathlib import Path


def peak_memory() -> int:
    """The most bytes that were ever resident, Python and torch included."""
    if sys.platform == "linux":  # getrusage would count the process that started this one
        status = Path("/proc/self/status").read_bytes()
        if found := re.search(rb"VmHWM:\s*(\d+) kB", status):
            return 1024 * int(found[1])
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
