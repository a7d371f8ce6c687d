"""Stores on S3 and behind HTTP. The servers run in this process, on loopback, with dummy keys."""

import contextlib
import functools
import http.server
import itertools
import logging
import os
import socket
import threading
import traceback
import warnings

import aiohttp
import pytest
import xarray as xr
import zarr
from store_helpers import tree

import treecorr_xr as tc
from treecorr_xr._io.store import locks, storage

s3fs = pytest.importorskip("s3fs")
ODD_NAMES = ["a/b", "area #1", "ok?", "50%", "%2F", "a+b&c=[µm]*"]
DENIED = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
BUCKETS = (f"bucket{k}" for k in itertools.count())


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Leave botocore nothing to look for, and refuse any address but loopback before it is used."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "1",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    elsewhere = []

    def guarded(function, host_of):
        def call(*args, **options):
            if host_of(*args) != "127.0.0.1":
                elsewhere.append(args)
                raise OSError("not loopback")
            return function(*args, **options)

        return call

    monkeypatch.setattr(socket, "getaddrinfo", guarded(socket.getaddrinfo, lambda host, *_: host))
    connect = guarded(socket.socket.connect, lambda _, address: address[0])
    monkeypatch.setattr(socket.socket, "connect", connect)
    yield
    assert elsewhere == []


@contextlib.contextmanager
def serving(server):
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


class S3:
    """moto, behind a link that can drop and a policy that can refuse."""

    def __init__(self):
        from moto.server import create_backend_app

        self.moto = create_backend_app("s3")
        self.reset()

    def reset(self):
        self.refused = ()  # HTTP methods
        self.at_commit = None  # what the link does when the root's zarr.json is written
        self.down = False

    def __call__(self, environ, respond):
        method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        if method in self.refused:
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            respond("403 Forbidden", [("Content-Length", str(len(DENIED)))])
            return [DENIED]
        event = self.at_commit if method == "PUT" and path.endswith(".zarr/zarr.json") else None
        if not (self.down or event == "loses the request"):
            if event in (None, "drops after the answer"):
                self.down = event is not None
                return self.moto(environ, respond)
            list(self.moto(environ, lambda *args: None))
            self.down = event == "drops before the answer"
        environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        raise ConnectionError


@pytest.fixture(scope="module")
def server():
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with serving(make_server("127.0.0.1", 0, app := S3(), threaded=True)) as app.endpoint:
        yield app


@pytest.fixture
def s3(server):
    server.reset()
    server.options = {"key": "dummy", "secret": "dummy", "endpoint_url": server.endpoint}
    server.moto.test_client().put(f"/{(bucket := next(BUCKETS))}")
    server.url = f"s3://{bucket}/cells.zarr"
    server.write = lambda ds, **how: ds.treecorr.to_zarr(
        server.url, storage_options=server.options, **how
    )
    server.read = lambda **how: tc.open_zarr(
        server.url, storage_options=server.options, **how
    ).load()
    return server


def with_odd_names(label):
    ds = tree(label)
    return ds.assign({name: ds.x + k for k, name in enumerate(ODD_NAMES)})


def test_write_append_select_and_replace_on_s3(s3):
    a, b = (tree(label).rename(x="ok?", y="a/b #1") for label in "ab")
    s3.write(a)
    s3.write(b, append=True)
    xr.testing.assert_identical(s3.read(), tc.concat([a, b]))
    assert s3.read(lineages="b").node.values.tolist() == list(range(11, 22))
    s3.write(tree("c"), overwrite=True)
    xr.testing.assert_identical(s3.read(), tree("c"))
    assert not {"ok?", "a%2Fb #1"} & set(storage.open_storage(s3.url, s3.options).children())


BARE = tree("a").drop_vars(["lineage", "y"])


@pytest.mark.parametrize(
    ("event", "nodes", "said"),
    [
        ("drops after the answer", 22, "warning: The data are stored in s3://"),
        ("loses the answer", 22, ""),
        ("loses the request", 11, "error: Cannot write files in s3://"),
        ("drops before the answer", 22, "if they are, the store has 22 nodes."),
    ],
)
def test_a_link_that_fails_at_the_commit(s3, event, nodes, said):
    s3.write(BARE)
    s3.at_commit = event
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.TreeCorrWarning)
        try:
            s3.write(BARE, append=True)
            message = "".join(
                f"warning: {w.message}" for w in caught if w.category is tc.TreeCorrWarning
            )
        except OSError as error:
            message = f"error: {error}"
    assert said in message and bool(said) == bool(message)
    s3.reset()
    assert s3.read().sizes["node"] == nodes


@pytest.mark.parametrize(
    ("refused", "right"),
    [(("DELETE", "POST"), "DeleteObject"), (("PUT",), "PutObject"), (("GET",), "ListBucket")],
)
def test_a_missing_right_is_named_and_leaves_no_lock(s3, refused, right):
    s3.refused = refused
    with pytest.raises(PermissionError, match=f"s3:{right}"):
        s3.write(tree("b"), append=True)
    s3.reset()
    assert storage.open_storage(s3.url, s3.options).children() == []


def test_a_store_that_ignores_deletions_is_not_waited_for(monkeypatch):
    class Forgetful(zarr.storage.MemoryStore):
        async def delete(self, key):
            pass

    tree("a").treecorr.to_zarr(store := Forgetful())
    monkeypatch.setattr(locks, "LEASE", 0.05)
    with pytest.raises(PermissionError, match="right to delete"):
        tree("b").treecorr.to_zarr(store, append=True)


def test_a_bucket_that_does_not_exist(s3):
    s3.url = "s3://absent/cells.zarr"
    with pytest.raises(FileNotFoundError, match="bucket does not exist"):
        s3.write(tree("a"))
    with pytest.raises(FileNotFoundError, match="s3://absent"):
        s3.read()


def test_an_endpoint_out_of_reach_is_one_line(command, monkeypatch, tmp_path):
    tree("a").treecorr.to_zarr(source := tmp_path / "a.zarr")
    with serving(stopped := http.server.HTTPServer(("127.0.0.1", 0), Files)) as endpoint:
        pass
    with socket.socket() as deaf:  # No other program may take the port of the stopped server.
        deaf.bind(stopped.server_address)
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        s3fs.S3FileSystem.clear_instance_cache()
        url = "s3://bucket/cells.zarr"
        for args in (("info", url), ("convert", source, url), ("info", f"{endpoint}/cells.zarr")):
            status, _, err = command(*args)
            assert status == 1 and len(err.splitlines()) == 1
            assert f"files in {args[-1]}: " in err and "127.0.0.1" in err
        with pytest.raises(OSError, match="Check the address") as caught:
            tc.open_zarr(url)
    assert caught.value.__context__ is None


class Files(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture
def web(tmp_path):
    handler = functools.partial(Files, directory=tmp_path)
    with serving(http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)) as address:
        yield address


@pytest.mark.parametrize("prefix", ["", "simplecache::"])
def test_any_name_is_found_over_http(tmp_path, web, prefix):
    with_odd_names("a").treecorr.to_zarr(tmp_path / "cells.zarr")
    found = tc.open_zarr(f"{prefix}{web}/cells.zarr", lineages="a")
    xr.testing.assert_identical(found.load(), with_odd_names("a"))
    with pytest.raises(PermissionError, match="read-only"):
        tree("b").treecorr.to_zarr(f"{prefix}{web}/cells.zarr", append=True)


def test_objects_among_the_storage_options(tmp_path, web, s3):
    from aiobotocore.session import AioSession

    tree("a").treecorr.to_zarr(tmp_path / "cells.zarr")
    options = {"client_kwargs": {"timeout": aiohttp.ClientTimeout(total=60)}}
    served = tc.open_zarr(f"{web}/cells.zarr", storage_options=options)
    s3.options["session"] = AioSession()
    s3.write(served)
    xr.testing.assert_identical(s3.read(), tree("a"))


@pytest.mark.parametrize("password", ["INVENTED", "IN%40VENTED", "IN/VEN@TED", "IN VENTED"])
def test_no_credential_reaches_any_output(tmp_path, web, password):
    tree("a").treecorr.to_zarr(tmp_path / "cells.zarr")
    memory = f"memory://ann:{password}@{tmp_path.name}/cells.zarr"
    tree("a").treecorr.to_zarr(memory)
    ds = xr.open_dataset(memory, engine="treecorr")
    outputs = [repr(ds), repr(ds.encoding), repr(dict(tc.open_zarr(memory).x.data.dask))]
    failing = [
        lambda: tree("a").treecorr.to_zarr(memory),
        lambda: tree("a").treecorr.to_zarr(memory, append=True),
        lambda: tc.open_zarr(memory, lineages="b"),
        lambda: tc.read(f"{memory}/absent"),
        lambda: tc.read(f"unknown://ann:{password}@host/cells.zarr"),
    ]
    if "/" not in password:  # With a "/", an HTTP client would take "ann" for the host.
        url = web.replace("://", f"://ann:{password}@")
        failing += [
            lambda: tc.read(f"{url}/absent.zarr"),
            lambda: tc.read(f"{web}/absent.zarr?token=INVENTED"),
            lambda: tc.read(f"zip://::{url}/absent.zip"),
            lambda: tree("b").treecorr.to_zarr(f"{url}/cells.zarr", append=True),
        ]
    for call in failing:
        with pytest.raises((OSError, ValueError)) as caught:
            call()
        error = caught.value
        while error is not None:
            outputs += [repr(error), *traceback.format_exception_only(error)]
            error = error.__context__
    assert [text for text in outputs if "TED" in text] == []


def test_a_secret_option_that_a_backend_quotes_is_hidden(monkeypatch):
    def refuse(self, path):
        raise RuntimeError("the token INVENTED has expired")

    monkeypatch.setattr("fsspec.implementations.memory.MemoryFileSystem.cat_file", refuse)
    with pytest.raises(OSError, match=r"the token \*\*\* has expired") as caught:
        tc.open_zarr("memory://cells.zarr", storage_options={"token": "INVENTED"})
    assert caught.value.__context__ is None
