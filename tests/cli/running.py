"""Run the command in this process."""

from click.testing import CliRunner

from cpit_xr.cli.main import main


def invoke(*arguments):
    return CliRunner().invoke(main, [str(word) for word in arguments], catch_exceptions=False)


def succeed(*arguments):
    result = invoke(*arguments)
    assert result.exit_code == 0, result.output
    return result


def refusal(*arguments):
    """Return the one line with which the command fails."""
    result = invoke(*arguments)
    assert result.exit_code != 0, result.output
    (line,) = result.stderr.splitlines()
    assert line.startswith("Error: ")
    return line


def storage_arguments(options):
    return [f"--storage-option={key}={value}" for key, value in options.items()]
