"""Passwords, certificates and keys that a table names. Errors give the key and the file, never a value."""

import contextlib
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from pydantic import SecretStr, model_validator

from streamrul.config.table import Table
from streamrul.errors import InputError


@contextlib.contextmanager
def _reading(key: str, path: Path | None) -> Iterator[None]:
    try:
        yield
    except ssl.SSLError:
        raise InputError(f"{key}: {path} is not PEM, or the key or its password does not fit") from None
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{key}: {path} is not UTF-8 text") from None


def read_secret(key: str, given: SecretStr | None, file: Path | None) -> str:
    """The value of `key`, or what the file that `key_file` names holds."""
    if file:
        with _reading(f"{key}_file", file):
            return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    return given.get_secret_value() if given else ""


def trusting(key: str, ca_file: Path | None) -> ssl.SSLContext:
    """A client's context that trusts the file's certificates, or else the system's."""
    with _reading(key, ca_file):
        return ssl.create_default_context(cafile=ca_file)


class WithCertificate(Table):
    """A table that may give the daemon a certificate of its own."""

    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    tls_key_password: SecretStr | None = None

    @model_validator(mode="after")
    def _check_certificate(self) -> Self:
        if not self.tls_cert_file and (self.tls_key_file or self.tls_key_password):
            raise ValueError("tls_key_file and tls_key_password need tls_cert_file")
        return self

    def add_certificate(self, context: ssl.SSLContext, table: str) -> ssl.SSLContext:
        if self.tls_key_file:
            with _reading(f"{table}.tls_key_file", self.tls_key_file):
                self.tls_key_file.open("rb").close()
        if self.tls_cert_file:
            # With no password at all, OpenSSL would ask for one at the terminal.
            password = self.tls_key_password.get_secret_value() if self.tls_key_password else ""
            with _reading(f"{table}.tls_cert_file", self.tls_cert_file):
                context.load_cert_chain(self.tls_cert_file, self.tls_key_file, password)
        return context
