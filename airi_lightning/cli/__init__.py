"""The `airi` command, one file a subcommand."""
