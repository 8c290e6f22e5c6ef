"""Files, frames and arrays to a ``Dataset``."""
