"""An OAuth server on loopback that grants client credentials, as JWTs signed by the openssl command."""

import base64
import http.server
import json
import re
import subprocess
import threading
import time
from urllib.parse import parse_qsl, unquote_plus

SECRET = "se:cr+et%/é horse"
AUDIENCE = "kafka"


def _encoded(part):
    raw = part if isinstance(part, bytes) else json.dumps(part).encode()
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def _openssl(*arguments, given=None):
    return subprocess.run(["openssl", *arguments], input=given, capture_output=True, check=True).stdout


class TokenServer(http.server.ThreadingHTTPServer):
    """Any client id will do, and is the subject. `answer` is a (status, body) to give instead."""

    def __init__(self, folder, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.lifetime, self.answer, self.forms = 3600, None, []
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}/token"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self._key, self.public_keys = folder / "signing.key", folder / "jwks.json"
        self._key.write_bytes(_openssl("genrsa", "2048"))
        [modulus] = re.findall("=(.+)", _openssl("rsa", "-in", self._key, "-noout", "-modulus").decode())
        key = {"kty": "RSA", "kid": "1", "alg": "RS256", "e": "AQAB", "n": _encoded(bytes.fromhex(modulus))}
        self.public_keys.write_text(json.dumps({"keys": [key]}))

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def signed(self, subject, audience=AUDIENCE):
        now = int(time.time())
        claims = {"iss": self.url, "sub": subject, "aud": audience, "iat": now, "exp": now + self.lifetime}
        text = f"{_encoded({'alg': 'RS256', 'kid': '1'})}.{_encoded(claims)}"
        return f"{text}.{_encoded(_openssl('dgst', '-sha256', '-sign', self._key, given=text.encode()))}"

    def grant(self, authorization, form):
        self.forms.append(form)
        client, secret = map(unquote_plus, base64.b64decode(authorization.split()[1]).decode().split(":"))
        if self.answer:
            return self.answer
        if secret != SECRET or form["grant_type"] != "client_credentials":
            return 401, {"error": "invalid_client", "error_description": f"{secret} is wrong"}
        token = self.signed(client, form.get("audience", AUDIENCE))
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.lifetime - 1}


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        status, body = self.server.grant(self.headers["Authorization"], form)
        self.send_response(status)
        self.send_header("Location", self.server.url)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *_):
        pass
