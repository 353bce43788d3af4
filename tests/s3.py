"""An S3 endpoint for tests and benchmarks: ``python -m tests.s3 HOST PORT [DELAY]``."""

import json
import logging
import sys
import threading
import time
from urllib.parse import urlsplit

SECRET = "dummy-secret"


def configuration(url):
    """The environment in which fsspec uses the endpoint at `url`, and asks nobody else."""
    local = {"endpoint_url": url, "key": "dummy", "secret": SECRET}
    local["client_kwargs"] = {"region_name": "eu-west-1"}
    return {
        "FSSPEC_S3": json.dumps(local),
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": urlsplit(url).hostname,
    }


class Endpoint:
    """It counts `requests` and the bytes `sent`, and answers each after `delay` seconds.

    ``fault(method, path)`` may give the status of an error to answer with.
    """

    def __init__(self, host, port=0, delay=0.0):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.requests, self.sent, self.delay, self.fault = 0, 0, delay, lambda *_: None
        self._app = DomainDispatcherApplication(create_backend_app)
        self.server = make_server(host, port, self._answer, threaded=True)
        self.url = f"http://{host}:{self.server.port}"

    def _answer(self, environ, start):
        if environ["PATH_INFO"] == "/_requests":
            start("200 OK", [])
            yield str(self.requests).encode()
            return
        self.requests += 1
        time.sleep(self.delay)
        if status := self.fault(environ["REQUEST_METHOD"], environ["PATH_INFO"]):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start(status, [("Content-Length", "0")])
            return
        for part in self._app(environ, start):
            self.sent += len(part)
            yield part

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.02,)).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()


def _hold_objects_in_memory():
    """moto copies a whole object for each range of it, which no real store does."""
    from moto.s3.models import FakeKey

    def content(key, read=FakeKey.value.fget):
        if "held" not in vars(key):
            key.held = read(key)
        return key.held

    FakeKey.value = FakeKey.value.getter(content)


if __name__ == "__main__":
    _hold_objects_in_memory()
    endpoint = Endpoint(sys.argv[1], int(sys.argv[2]), *map(float, sys.argv[3:]))
    print(endpoint.url, flush=True)
    endpoint.server.serve_forever()
