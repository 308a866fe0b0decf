import json

import pytest
from click.testing import CliRunner

import aecfx
from aecfx.chain import loads
from aecfx.cli import cli

SLOW_FILE = '''
from sample_plugins import Calling, Delay, aecfx

class Slow(aecfx.Effect):
    """[red]Late\\x1b[2J without saying so."""
    name = "slow"

    def open(self, setup):
        return Calling(Delay(setup.channels, 3))
'''


def run(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def slow_file(tmp_path, monkeypatch):
    monkeypatch.setattr("aecfx.host.registry._catalogue", None)
    (tmp_path / "slow.py").write_text(SLOW_FILE)
    return tmp_path / "slow.py"


def test_plugins_are_listed_as_text(slow_file):
    rows = {
        row.split()[0]: row for row in run("plugins", "--plugin", slow_file).stdout.splitlines()
    }
    assert rows["kalman"].split()[1:3] == ["canceller", "aecfx"]
    assert "pedalboard.Reverb" in rows
    assert "[red]Late\\x1b[2J" in rows["slow"]


def test_one_plugin_is_shown_with_its_parameters():
    assert "number, 80 to 48000" in run("plugins", "Band-Split").stdout
    shown = json.loads(run("plugins", "kalman", "--json").stdout)
    defaults = {row["parameter"]: row["default"] for row in shown["parameters"]}
    assert (shown["side"], defaults) == ("capture", aecfx.create("kalman").model_dump(mode="json"))


def test_the_check_ends_with_1_on_a_failure(slow_file):
    assert run("plugins", "--check", "mix").exit_code == 0
    result = run("plugins", "--check", "--plugin", slow_file)
    assert result.exit_code == 1
    assert (result.stdout.count("FAIL"), result.stdout.count("pass")) == (1, 8)
    found = json.loads(run("plugins", "--check", "slow", "--plugin", slow_file, "--json").stdout)
    assert "3 frame(s) later" in found["slow"]["latency"]


def test_presets_are_listed_and_printed_in_full():
    listed = {
        row["name"]: row["description"] for row in json.loads(run("presets", "--json").stdout)
    }
    assert listed["linear"] == aecfx.load("linear").description
    assert listed["linear"] in run("presets").stdout
    printed = loads(run("presets", "linear", "--set", "kalman.tail_ms=400").stdout)
    assert [plugin.tail_ms for plugin in printed.capture if plugin.name == "kalman"] == [400]


def test_the_schema_knows_a_loaded_file(slow_file):
    schema = json.loads(run("presets", "--schema", "--plugin", slow_file).stdout)
    assert "slow" in schema["$defs"]["plugin"]["properties"]["plugin"]["enum"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["plugins", "kalmann"], "The nearest is 'kalman'"),
        (["plugins", "--plugin", "none.py"], "no plugin file"),
        (["plugins", "kalman", "--markdown"], "whole page"),
        (["presets", "liner"], "The nearest is 'linear'"),
        (["presets", "--set", "kalman.tail_ms=1"], "Name one"),
        (["presets", "linear", "--schema"], "One schema"),
    ],
)
def test_wrong_use_ends_with_2(arguments, words):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


def test_the_reference_page_has_each_parameter_with_its_default_and_range():
    page = run("plugins", "--markdown").stdout
    assert "- `tail_ms` (`1000`; number, 20 to 2000): The longest" in page.partition("## kalman")[2]
