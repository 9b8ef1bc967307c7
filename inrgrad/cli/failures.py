"""Which errors are the user's to mend, and their words."""

import re

# What bad input, a full disk or a missing optional package raise.
_EXPECTED = (ValueError, TypeError, OSError, MemoryError, FloatingPointError, ImportError)
# The library's messages name its arguments. The lookarounds leave the names of files alone.
_ARGUMENT = re.compile(
    r"(?<!\S)(memory_limit|prior_weight|remove_rings|overwrite=True)(?=[,;]?(\s|$))"
)


def explanation(error: Exception) -> str | None:
    """What to tell the user, or None for a bug, which keeps its traceback."""
    text = str(error)
    # torch's allocators raise RuntimeError, and Python's a MemoryError with no text.
    refused = "out of memory" in text or "can't allocate memory" in text
    if (isinstance(error, RuntimeError) and refused) or (
        isinstance(error, MemoryError) and not text
    ):
        return "out of memory; set --memory-limit, or use fewer voxels or views"
    if not isinstance(error, _EXPECTED):
        return None
    return _ARGUMENT.sub(lambda name: f"--{name[0].removesuffix('=True').replace('_', '-')}", text)
