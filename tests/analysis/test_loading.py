"""MODEL and --set, as typed."""

import pytest

import epigrad as eg
from epigrad.models.lookup import find_model, name_of
from epigrad.settings import parse_settings


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2.5", 2.5),
        (" 1e-6 ", 1e-6),
        ("1/4", 0.25),
        ("True", True),
        ("0.5,0.75, 2", [0.5, 0.75, 2]),
        ("[1,2]", [1, 2]),
        ("1,2;3,4", [[1, 2], [3, 4]]),
        ("days", "days"),
        ("1/0", "1/0"),
    ],
)
def test_a_value(text, value):
    assert parse_settings([f"some-name={text}"]) == {"some_name": value}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["network", "--set", "r0=-1"], "r0 must be at least 0, not -1"),
        (["network", "--set", "r0=nan"], "r0 must be finite"),
        (["network", "--set", "r0=two"], "r0 must be a number"),
        (["network", "--set", "r0"], "NAME=VALUE"),
        (["network", "--set", "r0=1", "--set", "r0=2"], "set twice"),
        (["network", "--set", "gama=1"], "Did you mean 'gamma'"),
        (["netwrk"], "Did you mean 'network'"),
        (["absent.py:Mine"], "no file absent.py"),
        (["absent.py"], "absent.py:Name"),
    ],
)
@pytest.mark.parametrize("command", ["simulate", "analyze"])
def test_bad_input_exits_with_2(cli, command, arguments, message):
    run = cli(command, *arguments)
    assert (run.code, run.stdout) == (2, "")
    assert message in run.stderr


def test_a_file_of_the_users_own(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text("import epigrad as eg\nclass Mine(eg.Model):\n    rate: float\nclass Other: ...\n")
    kind = find_model(f"{file}:Mine")
    assert find_model(name_of(kind)) is kind
    with pytest.raises(eg.InputError, match="Did you mean 'Mine'"):
        find_model(f"{file}:Mien")
    with pytest.raises(eg.InputError, match="is not a model"):
        find_model(f"{file}:Other")
    file.write_text("\nimport nothing_by_this_name\n")
    with pytest.raises(eg.InputError, match="line 2, could not be run"):
        find_model(f"{file}:Mine")
