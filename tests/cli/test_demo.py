import re
import sys

import pytest
from click.testing import CliRunner

from aecfx.cli import cli
from aecfx.files import read_audio
from aecfx.lab import metrics


@pytest.fixture(autouse=True)
def bare_install(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for package in ("pyroomacoustics", "matplotlib", "matplotlib.figure", "pesq", "sounddevice"):
        monkeypatch.setitem(sys.modules, package, None)


def demo(*arguments):
    return CliRunner().invoke(cli, ["demo", *arguments])


def test_the_files_bear_out_what_is_printed():
    result = demo()
    assert result.exit_code == 0, result.output
    (mic, rate_hz), (ref, _), (clean, _) = (
        read_audio(f"aecfx-demo/{name}.wav") for name in ("mic", "ref", "clean")
    )
    assert (len(mic), len(ref), clean.shape) == (1, 2, mic.shape)
    printed_db = [float(figure) for figure in re.findall(r"(-?[\d.]+) dB", result.stdout)]
    removed_db = metrics.erle_db(mic[:, : 7 * rate_hz], clean[:, : 7 * rate_hz])
    assert printed_db[0] == pytest.approx(min(removed_db, 45), abs=1)
    assert len(printed_db) == 3
    assert min(printed_db) > 15


def test_it_runs_twice_but_replaces_another_file_only_by_force(tmp_path):
    assert [demo("-o", "a/b").exit_code for _ in range(2)] == [0, 0]
    (mine := tmp_path / "a/b/clean.wav").write_bytes(b"mine")
    refused = demo("-o", "a/b")
    assert (refused.exit_code, mine.read_bytes()) == (2, b"mine")
    assert "--force" in refused.stderr
    assert demo("-o", "a/b", "--force").exit_code == 0
    assert mine.read_bytes().startswith(b"RIFF")


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    result = demo("-o", "taken")
    assert result.exit_code == 2
    assert "Cannot make the folder taken" in result.stderr
