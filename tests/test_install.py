"""The binary installed outside the checkout, as `cargo package` and `cargo install --git` give it."""

import os
import shutil
import subprocess

import pytest

from peers.host import ROOT, cli


def run(*command, cwd):
    subprocess.run(
        ["nice", "-n", "19", *command],
        cwd=cwd,
        check=True,
        env=os.environ | {"CARGO_TARGET_DIR": str(ROOT / "target/install")},
    )


@pytest.mark.timeout(900)
def test_an_installed_binary_needs_no_file_from_the_repository(start, tmp_path):
    """One test, because the demo's ports are fixed."""
    source, empty = tmp_path / "source", tmp_path / "empty"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns("target", ".git", "corpus", ".*_cache"))
    run("git", "init", "--quiet", cwd=source)
    run("git", "add", ".", cwd=source)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "commit",
        "--quiet",
        "-m",
        "test",
        cwd=source,
    )
    run("cargo", "package", "--quiet", "--locked", "--no-verify", "--target-dir", tmp_path, cwd=source)
    [crate] = (tmp_path / "package").glob("*.crate")
    shutil.unpack_archive(crate, tmp_path, "gztar")

    install = ["cargo", "install", "--quiet", "--debug", "--locked", "--root"]
    run(*install, tmp_path / "packaged", "--path", tmp_path / crate.stem, cwd=tmp_path)
    run(*install, tmp_path / "cloned", "--git", source.as_uri(), "dnp3-host", cwd=tmp_path)
    shutil.rmtree(source)
    shutil.rmtree(tmp_path / crate.stem)

    for how in ["packaged", "cloned"]:
        binary = tmp_path / how / "bin/dnp3-host"
        empty.mkdir()
        demo = start(None, "--demo", binary=binary, cwd=empty)
        assert "double_bit_input" in cli("poll", "tcp://127.0.0.1:20000").stdout and demo.stop() == 0
        assert [subprocess.run([binary, "init"], cwd=empty).returncode for _ in range(2)] == [0, 1]
        assert (empty / "dnp3-host.yaml").read_text().startswith("# ")
        starter = start(empty / "dnp3-host.yaml", binary=binary)
        assert cli("operate", "tcp://127.0.0.1:20000", "0", "trip").returncode == 0 and starter.stop() == 0
        shutil.rmtree(empty)
