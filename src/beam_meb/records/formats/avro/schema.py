"""Avro schemas as trees in which each named type is spelt out, and the Arrow types that they read as."""

import json
from collections.abc import Callable
from typing import Any

import pyarrow as pa

# {"type": name, ...} as in Avro's JSON, with full names. A union is {"type": "union", "branches": [...]},
# and a type inside itself is {"type": "recursion", "name": ...}.
Node = dict[str, Any]

NULL: Node = {"type": "null"}
NAMED = ("record", "enum", "fixed")
PRIMITIVES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "bytes": pa.binary(),
    "string": pa.string(),
}
_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
LOGICAL = {
    ("int", "date"): pa.date32(),
    ("int", "time-millis"): pa.time32("ms"),
    ("long", "time-micros"): pa.time64("us"),
    **{("long", f"timestamp-{name}"): pa.timestamp(unit, "UTC") for name, unit in _UNITS.items()},
    **{("long", f"local-timestamp-{name}"): pa.timestamp(unit) for name, unit in _UNITS.items()},
}
DECIMAL128_DIGITS, DECIMAL256_DIGITS = 38, 76


def expand(schema: Any) -> Node:
    """The tree of a file's schema. Anything but a record becomes one, which changes no byte of the data."""
    known: dict[str, Node] = {}
    node = _expand(schema, "", known)
    if node["type"] == "record":
        if json.dumps({"type": "recursion", "name": node["name"]}) in json.dumps(node):
            # Fields will be added to the row but not to its like inside it, so the two need different names.
            return _expand({**schema, "name": node["name"] + "Row"}, "", known)
        return node
    return {"type": "record", "name": "beam_meb.Row", "fields": [{"name": "value", "type": node}]}


def _expand(schema: Any, namespace: str, known: dict[str, Node]) -> Node:
    if isinstance(schema, list):
        return {"type": "union", "branches": [_expand(branch, namespace, known) for branch in schema]}
    if isinstance(schema, str):
        if schema in PRIMITIVES:
            return {"type": schema}
        return known.get(f"{namespace}.{schema}") or known[schema]
    node = {**schema, "type": "record"} if schema["type"] == "error" else dict(schema)
    if node["type"] not in (*NAMED, *PRIMITIVES, "array", "map"):
        return _expand(node["type"], namespace, known)
    if node["type"] not in NAMED:
        return with_children(node, lambda child: _expand(child, namespace, known))
    namespace = node.pop("namespace", namespace)
    if namespace and "." not in node["name"]:
        node["name"] = f"{namespace}.{node['name']}"
    name = node["name"]
    known[name] = {"type": "recursion", "name": name}
    known[name] = with_children(node, lambda child: _expand(child, name.rpartition(".")[0], known))
    return known[name]


def with_children(node: Node, change: Callable[[Any], Any]) -> Node:
    """A copy of the node with each type directly inside it changed."""
    match node["type"]:
        case "record":
            return {**node, "fields": [{**field, "type": change(field["type"])} for field in node["fields"]]}
        case "union":
            return {**node, "branches": [change(branch) for branch in node["branches"]]}
        case "array":
            return {**node, "items": change(node["items"])}
        case "map":
            return {**node, "values": change(node["values"])}
    return dict(node)


def collapse(root: Node, *, logical: bool = True) -> Any:
    """The tree as Avro's JSON again. Without `logical` types, fastavro gives values as they are stored."""
    defined: set[str] = set()

    def visit(node: Node, enclosing: str) -> Any:
        namespace = enclosing
        if node["type"] in (*NAMED, "recursion"):
            if node["name"] in defined:
                return node["name"]
            defined.add(node["name"])
            namespace, _, name = node["name"].rpartition(".")
            node = {**node, "name": name} | ({} if namespace == enclosing else {"namespace": namespace})
        plain = with_children(node, lambda child: visit(child, namespace))
        if not logical:
            plain.pop("logicalType", None)
        return plain["branches"] if node["type"] == "union" else plain["type"] if len(plain) == 1 else plain

    return visit(root, "")


def branches(node: Node) -> list[Node]:
    """The types that a value may have, other than null."""
    return [branch for branch in node.get("branches", [node]) if branch["type"] != "null"]


def is_nullable(node: Node) -> bool:
    return any(branch["type"] == "null" for branch in node.get("branches", [node]))


def arrow_field(name: str, node: Node) -> pa.Field:
    return pa.field(name, arrow_type(node), nullable=is_nullable(node))


def arrow_schema(record: Node) -> pa.Schema:
    return pa.schema([arrow_field(field["name"], field["type"]) for field in record["fields"]])


def arrow_type(node: Node) -> pa.DataType:
    """What Arrow cannot hold in one type (a recursion, a union of unlike types) reads as JSON text."""
    kind, logical = node["type"], node.get("logicalType")
    is_decimal = logical == "decimal" and kind in ("bytes", "fixed")
    if is_decimal and 0 < node.get("precision", 0) <= DECIMAL256_DIGITS:
        decimal = pa.decimal128 if node["precision"] <= DECIMAL128_DIGITS else pa.decimal256
        return decimal(node["precision"], node.get("scale", 0))
    match kind:
        case "record" if node["fields"]:
            return pa.struct(arrow_schema(node))
        case "array":
            return pa.list_(arrow_field("element", node["items"]))
        case "map":
            return pa.map_(pa.string(), arrow_field("value", node["values"]))
        case "fixed":
            return pa.binary(node["size"])
        case "union":
            return _union_type([arrow_type(branch) for branch in branches(node)])
    return LOGICAL.get((kind, str(logical))) or PRIMITIVES.get(kind, pa.string())


def _union_type(kinds: list[pa.DataType]) -> pa.DataType:
    if len(kinds) <= 1:
        return kinds[0] if kinds else pa.null()
    if all(map(pa.types.is_integer, kinds)):
        return pa.int64()
    return pa.float64() if set(kinds) <= {pa.int32(), pa.float32(), pa.float64()} else pa.string()


def merge(records: list[Node], unified: pa.Schema) -> Node:
    """One record for the `unified` columns of files whose schemas evolved, each field as some file has it."""
    versions: dict[str, list[Node]] = {}
    for record in records:
        for field in record["fields"]:
            versions.setdefault(field["name"], []).append(field)
    fields = []
    for wanted in unified:
        found = versions[wanted.name]
        field = next((f for f in found if arrow_type(f["type"]) == wanted.type), found[0])
        if field["type"]["type"] == "enum":  # symbols are only ever added
            field = max(found, key=lambda version: len(version["type"].get("symbols", ())))
        if wanted.nullable and not is_nullable(field["type"]):
            optional = {"type": "union", "branches": [NULL, *branches(field["type"])]}
            field = {**field, "type": optional, "default": None}
        fields.append(field)
    return {**records[0], "fields": fields}
