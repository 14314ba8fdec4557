"""Avro, Protobuf and JSON Schema, from a registry or from files. `unpacking` is the way in."""
