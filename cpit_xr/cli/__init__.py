"""The `cpit-xr` command: one file for each subcommand, which parses and forwards."""
