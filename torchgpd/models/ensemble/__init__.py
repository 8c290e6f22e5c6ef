"""What a ``Surrogate`` is made of: its members, and how they are weighed. Start at ``members``."""
