"""Files, frames and arrays to a ``Dataset``. It imports nothing, as ``tables`` needs no torch."""
