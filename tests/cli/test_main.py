import subprocess
import sys

import pytest

import cpit_xr
from cpit_xr.cli.main import COMMANDS
from tests.cli.running import invoke, refusal, succeed

HELP_THEN_MODULES = """
import sys
from cpit_xr.cli.main import main

main(["fit", "--help"], standalone_mode=False)
print([name for name in ("numba", "distributed", "zarr", "gcsfs", "scipy") if name in sys.modules])
"""


def test_help_loads_no_heavy_library():
    run = subprocess.run([sys.executable, "-c", HELP_THEN_MODULES], capture_output=True, text=True)
    assert "--preset" in run.stdout, run.stderr
    assert run.stdout.splitlines()[-1] == "[]"


def test_version_and_the_list_of_commands():
    assert cpit_xr.__version__ in succeed("--version").stdout
    assert all(command.name in invoke().output for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
def test_every_command_can_use_a_cluster(command):
    assert {"workers", "scheduler"} <= {option.name for option in command.params}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fti", "No such command"),
        ("--verbose", "No such option"),
        ("fit pairs.nc", "Missing option '-o'"),
        ("fit pairs.nc -o m.nc --workers 0", "--workers"),
        ("fit pairs.nc -o m.nc --workers 2 --scheduler tcp://127.0.0.1:9", "takes no --workers"),
        ("fit pairs.nc -o m.nc --memory-limit 1GB", "needs --workers"),
        ("fit pairs.nc -o m.nc --workers 2 --memory-limit lots", "'--memory-limit'"),
        ("fit pairs.nc -o m.nc --storage-option anon", "KEY=VALUE"),
    ],
)
def test_a_mistyped_command_gets_one_line(arguments, message, folder):
    assert message in refusal(*arguments.split())


def test_a_traceback_is_there_on_request(folder):
    with pytest.raises(FileNotFoundError):
        invoke("--traceback", "fit", "absent.nc", "-o", "m.nc")
