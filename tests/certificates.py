"""Self-signed certificates, for the `keys` fixture."""

import ssl
import subprocess

PASSWORD = "correct horse"
_NAMES = {
    "server": "IP:127.0.0.1",
    "renewed": "IP:127.0.0.1",
    "stranger": "DNS:other.invalid",
    "client": "DNS:client.invalid",  # its key is locked
}


def write_keys(folder):
    for name, address in _NAMES.items():
        lock = ["-passout", f"pass:{PASSWORD}"] if name == "client" else ["-nodes"]
        request = (
            f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -days 2 -subj /CN={name} "
            f"-addext subjectAltName={address} -keyout {name}.key -out {name}.pem"
        )
        subprocess.run([*request.split(), *lock], cwd=folder, check=True, capture_output=True)
    return folder


def server_tls(keys, name="server", mutual=False):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(keys / f"{name}.pem", keys / f"{name}.key")
    if mutual:
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(keys / "client.pem")
    return context
