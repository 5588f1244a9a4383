"""A file per command, each with a function `command`; `cli.main` finds them by listing."""
