"""A schema registry with Confluent's API, and what has been learned from it.

Only the registry's own word that there is no such schema is a message's fault. Any other trouble is
`RegistryDown`, and the caller must wait: a dead letter would make the output depend on timing.
"""

import asyncio
import base64
import re
import time
from collections.abc import Collection
from typing import Any, NamedTuple
from urllib.parse import quote

import aiohttp
import orjson
from yarl import URL

from streamrul.config.schemas import RegistryConfig
from streamrul.config.secrets import read_secret, trusting
from streamrul.errors import InputError
from streamrul.formats.cells import BadValue
from streamrul.formats.messages.framing import SchemaId
from streamrul.formats.messages.schemas.base import (
    MOST_REFERENCES,
    MOST_SCHEMA_BYTES,
    MOST_TYPES,
    Effort,
    Reader,
    RegistryDown,
    bad_schema,
)
from streamrul.formats.messages.schemas.languages import reader_of, require_extra

REQUEST_SECONDS = 10.0
SECOND_ASK_SECONDS = 0.5  # a registry's follower hears of a new schema a moment after its producer does
REFUSAL_SECONDS = 60.0  # for which a missing or bad schema is remembered, so that junk is no flood
_MOST_REFUSALS = 100_000
_MOST_TYPES_KEPT = 5 * MOST_TYPES
_AT_ONCE = 8
_NO_SUCH = (40401, 40402, 40403)  # subject, version, schema
_APICURIO = re.compile(r"(.*/apis)/ccompat/v\d+")


class _Missing(Exception):
    pass


class _Text(NamedTuple):
    language: str
    text: str
    references: dict[str, str]  # each one's path at the registry, by name


class Registry:
    def __init__(self, config: RegistryConfig) -> None:
        require_extra()
        self._config, self._urls = config, config.urls
        self._tls = config.add_certificate(trusting("registry.tls_ca_file", config.tls_ca_file), "registry")
        self._headers()
        self._readers: dict[SchemaId, tuple[Reader, int]] = {}  # with its size
        self._types_kept = 0
        self._refusals: dict[SchemaId, tuple[BadValue, float]] = {}  # until when

    def known(self, schema: SchemaId) -> Reader | BadValue | None:
        """What is known without asking. Any thread may call this."""
        if kept := self._readers.get(schema):
            return kept[0]
        refusal = self._refusals.get(schema)
        return refusal[0] if refusal and time.monotonic() < refusal[1] else None

    async def learn(self, schemas: Collection[SchemaId]) -> dict[SchemaId, Reader | BadValue]:
        """An answer for each, or `RegistryDown`. Of several addresses, the last that answered comes first."""
        for url in self._urls:
            try:
                async with self._session() as session:
                    answers = await self._learn_from(_Visit(session, url), schemas)
            except RegistryDown as error:
                trouble = error
            else:
                self._urls = [url, *(other for other in self._urls if other != url)]
                return answers
        raise trouble

    async def check(self) -> None:
        """Raises `RegistryDown` unless every address answers as a registry."""
        async with self._session() as session:
            for url in self._urls:
                await _Visit(session, url).check()

    def _session(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self._tls),
            headers=self._headers(),
            timeout=aiohttp.ClientTimeout(REQUEST_SECONDS),
            auto_decompress=False,
        )

    def _headers(self) -> dict[str, str]:
        """A secret's file is read each time, so that it can be replaced while the daemon runs."""
        config = self._config
        headers = {"Accept": "application/vnd.schemaregistry.v1+json, */*", "Accept-Encoding": "identity"}
        try:
            password = read_secret("registry.password", config.password, config.password_file)
            token = read_secret("registry.token", config.token, config.token_file).strip()
        except InputError as error:
            raise RegistryDown(str(error)) from None
        if not (token.isascii() and token.isprintable()):
            raise RegistryDown("registry.token must be one line of ASCII text")
        if config.username is not None:
            pair = f"{config.username}:{password}".encode(errors="surrogateescape")
            headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        return headers | ({"Authorization": f"Bearer {token}"} if token else {})

    async def _learn_from(
        self, visit: "_Visit", schemas: Collection[SchemaId]
    ) -> dict[SchemaId, Reader | BadValue]:
        answers: dict[SchemaId, Reader | BadValue] = {}
        missing: list[SchemaId] = []

        async def work(waiting: list[SchemaId], is_last_try: bool) -> None:
            while waiting:
                schema = waiting.pop()
                try:
                    answers[schema] = self.known(schema) or await self._fetch(visit, schema)
                except BadValue as error:
                    if is_last_try:
                        answers[schema] = self._refuse(schema, error)
                    else:
                        missing.append(schema)

        for waiting, is_last_try in ((list(schemas), False), (missing, True)):
            if is_last_try and waiting:
                await asyncio.sleep(SECOND_ASK_SECONDS)
            try:
                async with asyncio.TaskGroup() as workers:
                    for _ in range(_AT_ONCE):
                        workers.create_task(work(waiting, is_last_try))
            except* RegistryDown as troubles:
                raise troubles.exceptions[0] from None
        return answers

    async def _fetch(self, visit: "_Visit", schema: SchemaId) -> Reader:
        root, references = await visit.download(schema)
        effort = Effort()
        reader = await asyncio.to_thread(reader_of, root.language, root.text, references, effort)
        if schema not in self._readers:
            self._readers[schema] = reader, effort.spent
            self._types_kept += effort.spent
        while self._types_kept > _MOST_TYPES_KEPT:
            self._types_kept -= self._readers.pop(next(iter(self._readers)))[1]
        return reader

    def _refuse(self, schema: SchemaId, error: BadValue) -> BadValue:
        if len(self._refusals) >= _MOST_REFUSALS:
            self._refusals.clear()
        refusal = BadValue(error.reason, f"the schema with {schema}: {error}")
        self._refusals[schema] = refusal, time.monotonic() + REFUSAL_SECONDS
        return refusal


class _Visit:
    """Every request goes to the configured address: names only fill in steps of a path, and no redirect or
    proxy is followed."""

    def __init__(self, session: aiohttp.ClientSession, url: str) -> None:
        self._session, self._url = session, url
        self._is_a_registry = False

    async def download(self, schema: SchemaId) -> tuple[_Text, dict[str, str]]:
        """Its text, and that of each of its references."""
        try:
            root = await self._root(schema)
        except _Missing:
            raise BadValue("unknown_schema", "the registry has none") from None
        texts: dict[str, str] = {}
        waiting, size = list(root.references.items()), len(root.text)
        while waiting:
            name, path = waiting.pop(0)
            if name in texts:
                continue
            if len(texts) == MOST_REFERENCES or size > MOST_SCHEMA_BYTES:
                raise bad_schema(f"it has over {MOST_REFERENCES} references or {MOST_SCHEMA_BYTES} bytes")
            try:
                found = await (self._artifact if schema.kind == "global id" else self._schema)(path)
            except _Missing:
                raise BadValue("unknown_schema", f"the registry lacks its reference {name!r:.200}") from None
            texts[name], size = found.text, size + len(found.text)
            waiting += found.references.items()
        return root, texts

    async def check(self) -> None:
        url = f"{self._url}/schemas/types"
        status, body = await self._request(url)
        if status != 200 or type(_parsed(body)) is not list:
            raise self._down(url, status)
        self._is_a_registry = True

    async def _root(self, schema: SchemaId) -> _Text:
        if schema.kind == "global id":
            if not (apicurio := _APICURIO.fullmatch(self._url)):
                raise BadValue(
                    "unknown_schema", "that needs Apicurio, with /apis/ccompat/v6 or so in registry.url"
                )
            return await self._artifact(f"{apicurio[1]}/registry/v2/ids/globalIds/{schema.name}")
        if schema.kind == "id" and int(schema.name) >= 2**31:
            raise _Missing
        return await self._schema(f"{self._url}/schemas/{schema.kind.lower()}s/{schema.name}")

    async def _schema(self, url: str) -> _Text:
        answer = _parsed(await self._get(url))
        if type(answer) is not dict or type(answer.get("schema")) is not str:
            raise self._down(url, 200)
        # A subject may have been deleted while schemas still refer to it.
        pattern = f"{self._url}/subjects/{{}}/versions/{{}}?deleted=true"
        references = _paths(answer.get("references"), pattern, "subject", "version")
        return _Text(str(answer.get("schemaType") or "AVRO"), answer["schema"], references)

    async def _artifact(self, url: str) -> _Text:
        """By Apicurio's own API, as its global ids are not the ids of Confluent's."""
        text = (await self._get(url)).decode(errors="replace")
        listed = _parsed(await self._get(f"{url}/references"))
        if type(listed) is not list:
            raise self._down(url, 200)
        pattern = (
            f"{self._url.rpartition('/ccompat/')[0]}/registry/v2/groups/{{}}/artifacts/{{}}/versions/{{}}"
        )
        references = _paths(listed, pattern, "groupId", "artifactId", "version")
        return _Text(_language_of(text), text, references)

    async def _get(self, url: str) -> bytes:
        status, body = await self._request(url)
        if status == 200:
            return body
        answer = _parsed(body)
        if status not in (400, 404, 422) or type(answer) is not dict or "error_code" not in answer:
            raise self._down(url, status)  # as a proxy answers, with nothing behind it
        if answer["error_code"] not in _NO_SUCH and not self._is_a_registry:
            await self.check()  # an old registry does not know the route, or else the address is wrong
        raise _Missing

    async def _request(self, url: str) -> tuple[int, bytes]:
        try:
            async with self._session.get(URL(url, encoded=True), allow_redirects=False) as response:
                body = bytearray()
                async for piece in response.content.iter_any():
                    body += piece
                    if len(body) > 2 * MOST_SCHEMA_BYTES:  # as a JSON string, it has escapes
                        if response.status != 200:
                            break
                        raise bad_schema(f"it has more than {MOST_SCHEMA_BYTES} bytes")
                return response.status, bytes(body)
        except aiohttp.ClientConnectorCertificateError:
            cause = "has a certificate that is not trusted; see registry.tls_ca_file"
        except TimeoutError:
            cause = f"has not answered in {REQUEST_SECONDS:g} s"
        except (aiohttp.ClientError, OSError) as error:
            cause = f"cannot be reached: {getattr(error, 'strerror', None) or type(error).__name__}"
        raise RegistryDown(f"the schema registry at {self._url} {cause}")

    def _down(self, url: str, status: int) -> RegistryDown:
        if status in (401, 403):
            advice = "; see registry.username and registry.token"
        elif status >= 500 or status in (408, 429):
            advice = ""
        else:
            advice = (
                f", {'a redirect' if 300 <= status < 400 else 'not as a registry would'}; see registry.url"
            )
        return RegistryDown(f"the schema registry answers {url:.300} with status {status}{advice}")


def _parsed(body: bytes | str) -> Any:
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        return None


def _paths(references: Any, pattern: str, *keys: str) -> dict[str, str]:
    def step(name: Any) -> str:
        if len(text := str("default" if name is None else name)) > 1000 or not text.strip("."):
            raise bad_schema(f"it refers to {text!r:.60}, which names nothing")
        return quote(text, safe="")

    if type(references or []) is not list or any(type(it) is not dict for it in references or []):
        raise bad_schema("its references are not a list of objects")
    return {
        str(it.get("name")): pattern.format(*(step(it.get(key)) for key in keys)) for it in references or []
    }


def _language_of(text: str) -> str:
    schema = _parsed(text)
    if schema is None:
        return "PROTOBUF"
    is_json = type(schema) is dict and (schema.keys() & {"$schema", "properties"} and "fields" not in schema)
    return "JSON" if is_json else "AVRO"
