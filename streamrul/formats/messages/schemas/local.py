"""Schemas from a fleet's own files."""

import re
from pathlib import Path

import orjson

from streamrul.errors import InputError
from streamrul.formats.cells import BadValue
from streamrul.formats.messages.framing import SchemaId
from streamrul.formats.messages.schemas.base import MOST_REFERENCES, Effort, Reader, bad_schema
from streamrul.formats.messages.schemas.languages import reader_of

_IMPORTS = {
    "JSON": re.compile(r'"\$ref"\s*:\s*"([^"#:]+)["#]'),
    "PROTOBUF": re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)"""),
}


def load_schema(key: str, path: Path) -> tuple[Reader, SchemaId | None]:
    """Its reader and, for Avro, the fingerprint by which a message may name it."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        if path.suffix.lower() == ".avsc":
            return _avro(path, text)
        if path.suffix.lower() not in (".proto", ".json"):
            raise bad_schema("its name must end in .avsc, .proto or .json")
        language = "PROTOBUF" if path.suffix.lower() == ".proto" else "JSON"
        return reader_of(language, text, _references(path, text, language), Effort()), None
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{key}: {path} is not UTF-8 text") from None
    except ValueError as error:
        raise InputError(f"{key}: {path}: {error}") from None


def _avro(path: Path, text: str) -> tuple[Reader, SchemaId | None]:
    import fastavro.schema

    try:
        # This takes each type that the file does not define from FULL.NAME.avsc beside it.
        whole = fastavro.schema.load_schema(str(path))
        canonical = fastavro.schema.to_parsing_canonical_form(whole)
    except Exception:  # it is stricter than Java about defaults, which reading does not need
        try:
            return reader_of("AVRO", text, {}, Effort()), None
        except BadValue as error:
            hint = "; put it in a file of its full name, with .avsc, beside this one"
            raise bad_schema(f"{error}{hint if 'not defined' in str(error) else ''}") from None
    fingerprint = SchemaId("fingerprint", fastavro.schema.fingerprint(canonical, "CRC-64-AVRO"))
    return reader_of("AVRO", orjson.dumps(whole).decode(), {}, Effort()), fingerprint


def _references(path: Path, text: str, language: str) -> dict[str, str]:
    """An import is looked for beside the file that has it, and then in each folder above."""
    found: dict[str, str] = {}
    waiting = [(path, text)]
    while waiting and len(found) <= MOST_REFERENCES:
        path, text = waiting.pop()
        for name in _IMPORTS[language].findall(text):
            places = (folder / name for folder in path.absolute().parents)
            if name not in found and (place := next(filter(Path.is_file, places), None)):
                found[name] = place.read_text(encoding="utf-8-sig")
                waiting.append((place, found[name]))
    return found
