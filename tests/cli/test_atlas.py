import hashlib
import io
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from mcshore_bids.cli.tools import main
from mcshore_bids.io.atlases import jhu, jhu_install
from tests.atlas_files import hide_atlases, jhu_like, save

NAMES = ["JHU-ICBM-FA-2mm.nii.gz", "JHU-ICBM-labels-1mm.nii.gz"]
PINNED = jhu_install._PINNED


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """A loopback server of stand-in files, which the pinned addresses then point to."""
    hide_atlases(monkeypatch, tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            self.server.requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as httpd:
        httpd.requests, httpd.url = [], f"http://127.0.0.1:{httpd.server_port}"
        pinned = []
        for file in PINNED:
            digest = hashlib.sha256(save(tmp_path / "host" / file.name, jhu_like()).read_bytes())
            url = f"{httpd.url}/host/{file.name}"
            pinned.append(replace(file, url=url, sha256=digest.hexdigest()))
        monkeypatch.setattr(jhu_install, "_PINNED", pinned)
        threading.Thread(target=httpd.serve_forever, args=[0.01], daemon=True).start()
        yield httpd
        httpd.shutdown()


def installed(folder):
    return sorted(path.name for path in folder.rglob("*.nii.gz"))


def test_install_shows_the_licence_and_fills_the_cache(server, monkeypatch, capsys):
    assert main(["atlas", "status"]) == 0
    assert "not found. Run `mcshore atlas install`" in capsys.readouterr().out
    assert not server.requests

    monkeypatch.setattr("sys.stdin", io.StringIO("yes\n"))
    assert main(["atlas", "install"]) == 0
    assert "non-commercial" in capsys.readouterr().out
    assert installed(jhu.cache_folder()) == NAMES
    assert main(["atlas", "status"]) == 0
    assert "(48 labels)" in capsys.readouterr().out


@pytest.mark.parametrize("answer", ["", "\n", "no\n"])
def test_nothing_is_fetched_without_consent(server, monkeypatch, capsys, answer):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    assert main(["atlas", "install"]) == 2
    assert "--accept-licence" in capsys.readouterr().err
    assert not server.requests


def test_a_second_install_fetches_only_what_is_damaged(server):
    assert main(["atlas", "install", "-y"]) == 0
    (jhu.cache_folder() / "JHU" / NAMES[0]).write_bytes(b"cut")
    server.requests.clear()
    assert main(["atlas", "install", "-y"]) == 0
    assert server.requests == [f"/host/{NAMES[0]}"]


@pytest.mark.parametrize("from_folder", [True, False])
def test_from_a_mirror_into_a_folder(server, tmp_path, from_folder):
    mirror, folder = (tmp_path / "host").rename(tmp_path / "mirror"), tmp_path / "opt" / "atlases"
    source = str(mirror) if from_folder else f"{server.url}/mirror/"
    options = ["--accept-licence", "--source", source, "--atlas-dir", str(folder)]
    assert main(["atlas", "install", *options]) == 0
    assert installed(folder) == NAMES
    assert not jhu.cache_folder().exists()
    # An image is built by one user and run by another.
    assert (folder / "JHU" / NAMES[0]).stat().st_mode == (mirror / NAMES[0]).stat().st_mode
    assert "non-commercial" in (folder / "JHU/LICENCE.txt").read_text()


@pytest.mark.parametrize(("content", "cause"), [(b"other", "checksum"), (None, "404")])
def test_one_bad_file_installs_nothing(tmp_path, capsys, content, cause):
    path = tmp_path / "host" / NAMES[0]
    path.unlink()
    if content:
        path.write_bytes(content)
    assert main(["atlas", "install", "-y"]) == 2
    assert cause in capsys.readouterr().err
    assert not jhu.cache_folder().exists()


def test_the_pinned_checksums_are_those_of_the_real_files(test_data, monkeypatch):
    monkeypatch.setattr(jhu_install, "_PINNED", [replace(file, url="") for file in PINNED])
    assert main(["atlas", "install", "-y", "--source", str(test_data / "atlases")]) == 0
    assert installed(jhu.cache_folder()) == NAMES
