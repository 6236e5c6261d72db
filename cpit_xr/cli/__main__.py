"""Run the command as `python -m cpit_xr.cli`."""

from cpit_xr.cli.main import main

if __name__ == "__main__":
    main(prog_name="cpit-xr")
