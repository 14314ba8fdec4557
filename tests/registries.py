"""Schema registries on loopback: Apicurio itself, and a mock of Confluent's API that can be made to fail."""

import contextlib
import subprocess
import tarfile
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import orjson

from streamrul.daemon.kafka.local_broker import free_port
from tests.java import JAVA, artifact, locked
from tests.waiting import wait_until

APICURIO = "2.3.1.Final"


class MockRegistry:
    """Set `failure` to (status, body, headers) for every answer, or to "hang"."""

    def __init__(self, tls=None, authorization=None):
        self.failure, self.authorization = None, authorization
        self.requests = []
        self.schemas, self._subjects = [], {}
        self._tls, self._server, self._port = tls, None, free_port()
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self._port}"

    def register(self, schema, kind=None, references=(), subject=None):
        """Returns its id. `references` are (name, subject) pairs."""
        text = schema if isinstance(schema, str) else orjson.dumps(schema).decode()
        listed = [{"name": name, "subject": subject, "version": 1} for name, subject in references]
        entry = {"schema": text} | ({"schemaType": kind} if kind else {}) | {"references": listed}
        return self._add(subject or f"subject-{len(self.schemas)}", entry)["id"]

    def _add(self, subject, posted):
        entry = {key: posted[key] for key in ("schema", "schemaType", "references") if posted.get(key)}
        if entry not in self.schemas:
            self.schemas.append(entry)
        versions, number = self._subjects.setdefault(subject, []), self.schemas.index(entry) + 1
        if number not in versions:
            versions.append(number)
        return self._described(number) | {"subject": subject, "version": versions.index(number) + 1}

    def _described(self, number):
        return self.schemas[number - 1] | {"id": number, "guid": str(uuid.UUID(int=number))}

    def _answer(self, steps, posted):
        match steps:
            case ["subjects", subject, *_] if posted:
                return 200, self._add(subject, posted)
            case ["schemas", "types"]:
                return 200, ["AVRO", "JSON", "PROTOBUF"]
            case ["schemas", "ids" | "guids" as kind, name]:
                number = int(name) if kind == "ids" else uuid.UUID(name).int
                if 0 < number <= len(self.schemas):
                    return 200, self._described(number)
                return 404, {"error_code": 40403, "message": "Schema not found"}
            case ["subjects", subject, "versions", version]:
                if subject in self._subjects:
                    return 200, self._described(self._subjects[subject][int(version) - 1])
                return 404, {"error_code": 40401, "message": "Subject not found"}
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def start(self):
        registry, stopped = self, threading.Event()

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                registry.requests.append(self.path)
                posted = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                if registry.failure == "hang":
                    stopped.wait()
                    return
                if registry.failure:
                    status, body, headers = registry.failure
                elif self.headers.get("Authorization") != registry.authorization:
                    status, body, headers = 401, b'{"error_code":401,"message":"Unauthorized"}', {}
                else:
                    steps = list(map(unquote, urlsplit(self.path).path.split("/")[1:]))
                    status, answer = registry._answer(steps, posted and orjson.loads(posted))
                    body, headers = orjson.dumps(answer), {"Content-Type": "application/json"}
                self.send_response(status)
                for name, value in (headers | {"Content-Length": len(body)}).items():
                    self.send_header(name, value)
                self.end_headers()
                with contextlib.suppress(OSError):
                    self.wfile.write(body)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 64

        self._server, self._stopped = Server(("127.0.0.1", self._port), Handler), stopped
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def stop(self, *_):
        if self._server:
            self._stopped.set()
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    __enter__, __exit__ = start, stop


@contextlib.contextmanager
def apicurio(folder):
    """Yields the address under which it has registry/v2 and ccompat/v6."""
    archive = artifact(f"io.apicurio:apicurio-registry-app:{APICURIO}:tar.gz:all")
    with locked(home := archive.with_name("unpacked")):
        if not home.is_dir():
            with tarfile.open(archive) as packed:
                packed.extractall(home.with_suffix(".partial"), filter="data")
            home.with_suffix(".partial").rename(home)
    port, log_file = free_port(), folder / "apicurio.log"
    settings = ["-Xmx400m", "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    command = [*JAVA, *settings, "-jar", next(home.glob("*-runner.jar"))]
    with log_file.open("wb") as log, subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process:

        def listens():
            assert process.poll() is None, log_file.read_text()[-3000:]
            return "Listening on" in log_file.read_text()

        try:
            wait_until(listens, "Apicurio to start", interval=0.2)
            yield f"http://127.0.0.1:{port}/apis"
        finally:
            process.kill()
