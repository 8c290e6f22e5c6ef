"""A trust-region search on a model of the runs near the best one."""
