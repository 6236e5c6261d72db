"""A read-only stand-in for Google Cloud Storage that counts downloads and injects faults."""

import collections
import contextlib
import json
import math
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

ROUTE = re.compile(r"(?P<download>/download)?/storage/v1/b/(?P<bucket>[^/]+)/o/(?P<key>.+)")
DATA_CHUNK = r"/\d+(\.\d+)+$"


@contextlib.contextmanager
def serve(folder):
    """Serve each subfolder of `folder` as a bucket, on a free loopback port."""
    with Server(Path(folder)) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
            thread.join()


@dataclass
class Fault:
    kind: str
    pattern: str
    times: float
    struck: collections.Counter = field(default_factory=collections.Counter)


class Server(ThreadingHTTPServer):
    """`downloads` counts the attempts to download each "bucket/key", failed ones too."""

    request_queue_size = 128

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder = folder
        self.downloads = collections.Counter()
        self.faults = []
        self.lock = threading.Lock()
        self.closing = threading.Event()

    @property
    def endpoint(self):
        return f"http://127.0.0.1:{self.server_port}"

    @property
    def storage_options(self):
        return {"token": "anon", "endpoint_url": self.endpoint}

    def chunk_downloads(self, containing=""):
        """The counts for data chunks alone, without metadata and coordinates."""
        with self.lock:
            return {
                key: count
                for key, count in self.downloads.items()
                if containing in key and re.search(DATA_CHUNK, key)
            }

    def inject(self, kind, pattern=DATA_CHUNK, times=1):
        """Spoil the next `times` downloads of each key that matches; None means all of them.

        `kind` is "truncate", "stall" or an HTTP status such as 503. A stall lasts until the
        server closes, so give the client a short `requests_timeout`. Faults queue up in the order
        given, and the `struck` counter of the one returned shows which keys it hit.
        """
        fault = Fault(str(kind), pattern, math.inf if times is None else times)
        with self.lock:
            self.faults.append(fault)
        return fault

    def reset(self):
        """Forget all counts and faults."""
        with self.lock:
            self.downloads.clear()
            self.faults.clear()

    def count_download(self, key):
        """Count a download, and return the kind of fault that it is due, if any."""
        with self.lock:
            self.downloads[key] += 1
            for fault in self.faults:
                if re.search(fault.pattern, key) and fault.struck[key] < fault.times:
                    fault.struck[key] += 1
                    return fault.kind
        return None


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        # A client that timed out or was killed is no fault of the server.
        with contextlib.suppress(ConnectionError):
            self.answer(ROUTE.fullmatch(urlsplit(self.path).path))

    def answer(self, route):
        if route is None:
            return self.fail(404)
        name = unquote(route["key"])
        key = f"{route['bucket']}/{name}"
        file = self.server.folder / key
        fault = self.server.count_download(key) if route["download"] else None
        if fault and fault.isdigit():
            return self.fail(int(fault))
        if ".." in Path(key).parts or not file.is_file():
            return self.fail(404)
        if route["download"]:
            return self.send(200, file.read_bytes(), fault)
        about = {"kind": "storage#object", "name": name, "size": str(file.stat().st_size)}
        return self.send(200, json.dumps(about).encode())

    def fail(self, status):
        error = {"code": status, "message": self.responses[status][0]}
        self.send(status, json.dumps({"error": error}).encode())

    def send(self, status, body, fault=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault else body)
        if fault == "stall":
            self.server.closing.wait()

    def log_message(self, *message):
        pass
