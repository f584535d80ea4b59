"""Messages to bytes and back: msgpack, with arrays as raw buffers.

The dataclasses are the schema. Decoding checks every field against its annotation and rejects a
field that the dataclass lacks, so nothing can ride along unseen.
"""

import threading
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from enum import StrEnum
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np

from airlink import control, messages
from airlink.arrays import Complex, Flags, Octets, Real
from airlink.values import from_plain, to_plain
from airlink.version import PROTOCOL

MAX_FRAME_BYTES = 256 << 20
_MAX_ITEMS = 1 << 15

_DTYPES: dict[Any, str] = {Complex: "<c16", Real: "<f8", Flags: "|b1", Octets: "|u1"}
# Each message's tag on the wire. Recordings hold the tags, so a class may be renamed but a tag never.
_MESSAGES: dict[str, type] = {
    "Hello": messages.Hello,
    "Welcome": messages.Welcome,
    "Order": messages.Order,
    "Reply": messages.Reply,
    "Failure": messages.Failure,
    "Beat": messages.Beat,
    "Hangup": messages.Hangup,
    "Bye": messages.Bye,
    "Describe": control.Describe,
    "Description": control.Description,
    "Configure": control.Configure,
    "Suspend": control.Suspend,
    "Begin": control.Begin,
    "Finish": control.Finish,
    "Done": control.Done,
    "Admit": control.Admit,
    "Absent": control.Absent,
    "Open": control.Open,
    "Closed": control.PhaseReport,
    "End": control.End,
    "Seal": control.RecordingDigest,
    "Channel": control.Channel,
}
_TAGS = {kind: tag for tag, kind in _MESSAGES.items()}

Convert = Callable[[Any], Any]
_PACKER, _PACKING = msgpack.Packer(), threading.Lock()  # making a packer costs more than a small message


class Malformed(ValueError):
    """The bytes are no valid message."""


class WrongVersion(Malformed):
    """The bytes are a message of another version of the protocol."""


def encode(message: object) -> bytes:
    kind: type = type(message)
    body = PROTOCOL, _TAGS[kind], _converters(kind)[0](message)
    with _PACKING:
        frame: bytes = _PACKER.pack(body)
    return frame


def decode(frame: bytes | memoryview) -> object:
    """The message in `frame`. Raises Malformed, and nothing else, whatever the bytes."""
    try:
        version, name, body = msgpack.unpackb(
            frame, use_list=False, max_array_len=_MAX_ITEMS, max_map_len=_MAX_ITEMS, max_ext_len=0
        )
    except Exception as error:  # msgpack raises more than it documents
        raise Malformed("not a message") from error
    if type(version) is not int or type(name) is not str:
        raise Malformed("not a message")
    if version != PROTOCOL:
        raise WrongVersion(f"the other side speaks protocol {version}, and this side {PROTOCOL}")
    if name not in _MESSAGES:
        raise Malformed(f"unknown message {name[:40]!r}")
    return _converters(_MESSAGES[name])[1](body)


def _same(value: Any) -> Any:
    return value


def _exactly(kind: type) -> Convert:
    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise Malformed(f"{type(value).__name__} in place of {kind.__name__}")
        return value

    return read


def _toml_value(value: Any) -> Any:
    try:
        return from_plain(value)
    except ValueError as error:
        raise Malformed(f"not an option's value: {error}") from None


def _one_of(kind: type[StrEnum]) -> Convert:
    def read(value: Any) -> Any:
        try:
            return kind(value)
        except ValueError:
            raise Malformed(f"not a {kind.__name__}") from None

    return read


@cache
def _converters(annotation: Any) -> tuple[Convert, Convert]:
    """The writer and the reader of one annotated type."""
    if annotation is Any:
        return to_plain, _toml_value
    if annotation in _DTYPES:
        return _array(_DTYPES[annotation])
    if isinstance(annotation, type) and is_dataclass(annotation):
        return _record(annotation)
    if isinstance(annotation, type) and issubclass(annotation, StrEnum):
        return str, _one_of(annotation)
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (UnionType, Union):
        write, read = _converters(next(a for a in arguments if a is not NoneType))
        return (lambda x: None if x is None else write(x)), (lambda x: None if x is None else read(x))
    as_tuple, as_dict, as_str = _exactly(tuple), _exactly(dict), _exactly(str)
    if origin is tuple:
        write, read = _converters(arguments[0])
        return (lambda xs: [write(x) for x in xs]), (lambda xs: tuple(map(read, as_tuple(xs))))
    if origin is dict:
        write, read = _converters(arguments[1])
        return (
            lambda xs: {key: write(x) for key, x in xs.items()},
            lambda xs: {as_str(key): read(x) for key, x in as_dict(xs).items()},
        )
    return (float if annotation is float else _same), _exactly(annotation)


def _array(code: str) -> tuple[Convert, Convert]:
    dtype = np.dtype(code)

    def write(array: Any) -> Any:
        return code, array.shape, np.ascontiguousarray(array, dtype).data

    def read(value: Any) -> Any:
        try:
            named, shape, data = value
            if named == code and type(data) is bytes and data:
                array = np.ndarray(shape, dtype, data)  # a view: it refuses a shape that outgrows the bytes
                if array.shape == shape and array.nbytes == len(data):
                    return array
        except (TypeError, ValueError):
            pass
        raise Malformed(f"not an array of {code} whose bytes match its shape")

    return write, read


def _record(kind: type) -> tuple[Convert, Convert]:
    """A dataclass as a map. A field that has its default may be left out."""
    hints = get_type_hints(kind)
    plain = {name: hint for name, hint in hints.items() if hint in (int, str, bool, bytes)}
    readers = {name: _converters(hint)[1] for name, hint in hints.items()}
    writers = [
        (f.name, _converters(hints[f.name])[0], {} if f.default_factory is dict else f.default)
        for f in fields(kind)
        if f.name not in plain
    ]
    required = {f.name for f in fields(kind) if f.default is MISSING and f.default_factory is MISSING}

    def write(record: Any) -> Any:
        body = {name: getattr(record, name) for name in plain}
        for name, convert, default in writers:
            value = getattr(record, name)
            if value is not default and (default != {} or value):
                body[name] = convert(value)
        return body

    def read(body: Any) -> Any:
        if type(body) is not dict:
            raise Malformed(f"{kind.__name__} is not a map")
        for name, value in body.items():
            if type(value) is not plain.get(name):
                if name not in readers:
                    raise Malformed(f"{kind.__name__} has the unknown field {name[:40]!r}")
                body[name] = readers[name](value)
        try:
            return kind(**body)
        except TypeError:
            raise Malformed(f"{kind.__name__} lacks the field {min(required - body.keys())!r}") from None

    return write, read
