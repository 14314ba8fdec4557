"""A loopback proxy for a test broker: it cuts connections, calls a hook mid-commit, asks for TLS or SASL."""

import base64
import contextlib
import hashlib
import hmac
import socket
import struct
import threading

PRODUCE, METADATA, FIND_COORDINATOR, SASL_HANDSHAKE, API_VERSIONS, END_TXN, SASL_AUTHENTICATE = (
    0,
    3,
    10,
    17,
    18,
    26,
    36,
)
_HOST = "127.0.0.1"
_AUTHENTICATION_FAILED, _UNSUPPORTED_MECHANISM = 58, 33


def _receive(connection, size):
    data = bytearray(size)
    view = memoryview(data)
    while view:
        count = connection.recv_into(view)
        if not count:
            raise ConnectionError
        view = view[count:]
    return bytes(data)


def _read_frame(connection):
    return _receive(connection, struct.unpack(">i", _receive(connection, 4))[0])


def _write_frame(connection, frame):
    connection.sendall(struct.pack(">i", len(frame)) + frame)


def _string(text):
    return struct.pack(">h", len(text)) + text.encode()


def _plain(first, user, password):
    return b"" if first.split(b"\0")[1:] == [user.encode(), password.encode()] else None


class _Scram:
    """The server's side of RFC 5802."""

    def __init__(self, digest, user, password):
        self._digest, self._user, self._transcript = digest, user, None
        self._salted = hashlib.pbkdf2_hmac(digest, password.encode(), b"salt", 4096)

    def answer(self, message):
        """The reply, or None for a refusal; and whether the exchange is over."""
        if self._transcript is None:
            bare = message.split(b",", 2)[2]
            fields = dict(field.split(b"=", 1) for field in bare.split(b","))
            reply = b"r=" + fields[b"r"] + b"server,s=" + base64.b64encode(b"salt") + b",i=4096"
            self._transcript = bare + b"," + reply
            return (reply if fields[b"n"] == self._user.encode() else None), False
        final, proof = message.rsplit(b",p=", 1)
        signed = self._transcript + b"," + final
        key = hmac.digest(self._salted, b"Client Key", self._digest)
        signature = hmac.digest(hashlib.new(self._digest, key).digest(), signed, self._digest)
        if base64.b64decode(proof) != bytes(a ^ b for a, b in zip(key, signature, strict=True)):
            return None, True
        server_key = hmac.digest(self._salted, b"Server Key", self._digest)
        return b"v=" + base64.b64encode(hmac.digest(server_key, signed, self._digest)), True


class Proxy:
    """`hook(api_key, answered)` runs before a request is passed on, and again before its answer is."""

    def __init__(self, broker_port, tls=None, sasl=None):
        self.hook = None
        self._broker_port, self._tls, self._sasl = broker_port, tls, sasl  # sasl: (mechanism, user, password)
        self._listener = socket.create_server((_HOST, 0))
        self._port = self._listener.getsockname()[1]
        self._connections = set()
        self.ports = {broker_port: self._port}  # what it tells clients, in place of each broker's port
        self.bootstrap = f"{_HOST}:{self._port}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def cut(self):
        for connection in list(self._connections):
            with contextlib.suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._listener.accept()[:1], daemon=True).start()

    def _serve(self, client):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            stack.enter_context(client)
            if self._tls:
                client = stack.enter_context(self._tls.wrap_socket(client, server_side=True))
            broker = stack.enter_context(socket.create_connection((_HOST, self._broker_port)))
            for connection in (client, broker):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._connections.add(client)
            stack.callback(self._connections.discard, client)
            while self._sasl and not self._log_in(client, broker):
                pass
            while True:
                self._relay(_read_frame(client), client, broker)

    def _relay(self, request, client, broker):
        """One request at a time, as a broker answers them."""
        [api_key] = struct.unpack_from(">h", request)
        if hook := self.hook:
            hook(api_key, False)
        _write_frame(broker, request)
        answer = _read_frame(broker)
        if api_key in (METADATA, FIND_COORDINATOR):
            for ports in self.ports.items():
                answer = answer.replace(*(_HOST.encode() + struct.pack(">i", port) for port in ports))
        if hook := self.hook:
            hook(api_key, True)
        _write_frame(client, answer)

    def _log_in(self, client, broker):
        mechanism, user, password = self._sasl
        request = _read_frame(client)
        api_key, _, correlation, id_size = struct.unpack_from(">hhih", request)
        if api_key == API_VERSIONS:
            self._relay(request, client, broker)
            return False
        if api_key != SASL_HANDSHAKE:
            raise ConnectionError
        code = 0 if request[10 + id_size :] == _string(mechanism) else _UNSUPPORTED_MECHANISM
        _write_frame(client, struct.pack(">ihi", correlation, code, 1) + _string(mechanism))
        scram, over = _Scram("sha512" if "512" in mechanism else "sha256", user, password), False
        while not over:
            request = _read_frame(client)
            _, version, correlation, id_size = struct.unpack_from(">hhih", request)
            message = request[14 + id_size :]
            reply, over = (
                (_plain(message, user, password), True) if mechanism == "PLAIN" else scram.answer(message)
            )
            head = struct.pack(">ih", correlation, _AUTHENTICATION_FAILED if reply is None else 0) + _string(
                ""
            )
            _write_frame(
                client, head + struct.pack(">i", len(reply or b"")) + (reply or b"") + bytes(8 * version)
            )
            if reply is None:
                raise ConnectionError
        return True


class Proxies(contextlib.ExitStack):
    """One for each node of a `KafkaCluster`."""

    def __init__(self, cluster):
        super().__init__()
        self._all = [self.enter_context(Proxy(node.ports["PLAINTEXT"])) for node in cluster.nodes.values()]
        self.bootstrap = ",".join(proxy.bootstrap for proxy in self._all)
        ports = {theirs: ours for proxy in self._all for theirs, ours in proxy.ports.items()}
        for proxy in self._all:
            proxy.ports = ports

    def set_hook(self, hook):
        for proxy in self._all:
            proxy.hook = hook

    def cut(self):
        for proxy in self._all:
            proxy.cut()
