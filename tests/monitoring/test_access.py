import base64
import shutil
import ssl

import aiohttp
import pytest

from streamrul.errors import InputError
from tests.certificates import PASSWORD
from tests.monitoring.fleets import watching

SECRET = "pass:wörd"


async def get(watched, route, authorization=None, trusted=None):
    context = ssl.create_default_context(cafile=trusted) if trusted else True
    headers = {"Authorization": authorization} if authorization else {}
    async with aiohttp.ClientSession() as session:
        response = await session.get(watched.monitor.url + route, headers=headers, ssl=context)
        return response.status, await response.text(), response.headers


def basic(credentials):
    return f"Basic {base64.b64encode(credentials.encode()).decode()}"


async def test_all_but_the_probes_needs_the_password(tmp_path):
    (tmp_path / "password").write_bytes(f"{SECRET}\r\n".encode("utf-8-sig"))
    async with watching(username="me", password_file=tmp_path / "password") as watched:
        for route in ("", "metrics", "api/assets", "static/status.js"):
            assert (await get(watched, route, basic(f"me:{SECRET}")))[0] == 200
            for wrong in (None, basic("me:pass"), basic(f"you:{SECRET}"), "Basic é", "Basic a", "Bearer a"):
                status, _, headers = await get(watched, route, wrong)
                assert (status, headers["WWW-Authenticate"].split()[0]) == (401, "Basic")
        assert (await get(watched, "healthz"))[:2] == (200, "ok\n")
        assert (await get(watched, "readyz"))[:2] == (503, "log in to see why not\n")
        assert (await get(watched, "readyz", basic(f"me:{SECRET}")))[:2] == (503, "starting\n")


async def test_tls_takes_up_a_renewed_certificate(keys, tmp_path):
    def install(name, suffix):
        return shutil.copy(keys / f"{name}.{suffix}", tmp_path / suffix)

    files = {"tls_cert_file": install("server", "pem"), "tls_key_file": install("server", "key")}
    async with watching(**files, tls_key_password=PASSWORD) as watched:
        assert watched.monitor.url.startswith("https://")
        assert (await get(watched, "metrics", trusted=keys / "server.pem"))[0] == 200
        install("renewed", "pem")  # half done: the key does not fit yet
        assert (await get(watched, "metrics", trusted=keys / "server.pem"))[0] == 200
        install("renewed", "key")
        assert (await get(watched, "metrics", trusted=keys / "renewed.pem"))[0] == 200
        with pytest.raises(aiohttp.ClientConnectorCertificateError):
            await get(watched, "metrics", trusted=keys / "server.pem")


@pytest.mark.parametrize(
    ("http", "message"),
    [
        ({"password": SECRET}, "a password needs username"),
        ({"username": "me"}, "STREAMRUL_HTTP__PASSWORD"),
        ({"username": "a:b", "password": SECRET}, "colon"),
        ({"username": "me", "password": ""}, "the password is empty"),
        ({"username": "me", "password_file": "missing"}, "http.password_file: missing: No such file"),
        ({"tls_key_file": "a.key"}, "need tls_cert_file"),
        ({"tls_cert_file": __file__}, "http.tls_cert_file: .* is not PEM"),
    ],
)
async def test_settings_that_would_leave_the_port_open_are_refused(http, message):
    with pytest.raises(InputError, match=message) as refused:
        async with watching(**http):
            pass
    assert SECRET not in str(refused.value)
