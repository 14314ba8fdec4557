"""From a schema's text to its reader. fastavro and protobuf are an extra, so they are imported late."""

import importlib.util
from collections.abc import Callable

from streamrul.errors import InputError
from streamrul.formats.cells import BadValue
from streamrul.formats.messages.schemas.base import MOST_SCHEMA_BYTES, Effort, Reader, References, bad_schema
from streamrul.formats.messages.schemas.json_schema import JsonReader

_LEAST_EFFORT = 100  # an empty reader takes up as much memory as this many fields


def require_extra() -> None:
    for module in ("fastavro", "google", "google.protobuf"):
        if importlib.util.find_spec(module) is None:
            raise InputError("Avro and Protobuf need an extra: pip install 'streamrul[schemas]'")


def reader_of(language: str, text: str, references: References, effort: Effort) -> Reader:
    """Raises `BadValue`, whatever is wrong with the schema."""
    from streamrul.formats.messages.schemas.avro import AvroReader
    from streamrul.formats.messages.schemas.protobuf import ProtobufReader

    kinds: dict[str, Callable[..., Reader]] = {
        "AVRO": AvroReader,
        "PROTOBUF": ProtobufReader,
        "JSON": JsonReader,
    }
    if language not in kinds:
        raise bad_schema(f"{language!r} is not Avro, Protobuf or JSON Schema")
    size = sum(map(len, (text, *references.values())))
    if size > MOST_SCHEMA_BYTES:
        raise bad_schema(f"with its references it has more than {MOST_SCHEMA_BYTES} bytes")
    effort.spend(_LEAST_EFFORT + size // 1000)
    try:
        return kinds[language](text, references, effort)
    except (BadValue, MemoryError):
        raise
    except KeyError as error:
        raise bad_schema(f"a type or field lacks {error}") from None
    except Exception as error:  # the text is anyone's, and three libraries have their own ways to refuse it
        raise bad_schema(f"it is not valid: {error}") from None
