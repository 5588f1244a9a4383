"""The seed of every run that is not given one."""

DEFAULT_SEED = 1
