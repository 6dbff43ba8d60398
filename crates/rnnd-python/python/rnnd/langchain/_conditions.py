"""A metadata filter as a condition in SQL. All of the caller's text becomes parameters."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Condition = tuple[str, list[Any]]

ORDERS = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
NEGATIONS = {"$ne": "$eq", "$neq": "$eq", "$nin": "$in"}
OPERATORS = ", ".join(["$eq", "$in", "$exists", *ORDERS, *NEGATIONS])


def plain(value: Any) -> Any:
    """For `json.dumps`: NumPy's values as Python's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise ValueError(f"metadata must be JSON, and a {type(value).__name__} is not")


def stored(value: Any) -> Any:
    """A field's value as SQLite compares it. A list, a mapping or a huge number is its JSON, in bytes."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | float) or isinstance(value, int) and -(1 << 63) <= value < 1 << 63:
        return value
    return json.dumps(value, sort_keys=True, default=plain).encode()


def joined(word: str, parts: Sequence[Condition]) -> Condition:
    if not parts:
        return ("1" if word == "AND" else "0"), []
    return "(" + f" {word} ".join(sql for sql, _ in parts) + ")", [value for _, values in parts for value in values]


def negated(condition: Condition) -> Condition:
    return f"NOT {condition[0]}", condition[1]


def condition_of(filter: Any) -> Condition:
    """Whether the document `number` passes."""
    if not isinstance(filter, Mapping):
        raise ValueError(f"a filter must be a dict, but is {filter!r}")
    return joined("AND", [entry(name, wanted) for name, wanted in filter.items()])


def entry(name: Any, wanted: Any) -> Condition:
    if name in ("$and", "$or"):
        return joined(name[1:].upper(), [condition_of(part) for part in listed(name, wanted)])
    if name == "$not":
        return negated(condition_of(wanted))
    if not isinstance(name, str) or name.startswith("$"):
        raise ValueError(f"a filter has the names of fields, $and, $or and $not, but this has {name!r}")
    if isinstance(wanted, Mapping) and wanted:
        return joined("AND", [comparison(name, operator, value) for operator, value in wanted.items()])
    return comparison(name, "$in" if isinstance(wanted, list | tuple | set) else "$eq", wanted)


def listed(operator: str, values: Any) -> list[Any]:
    if not isinstance(values, list | tuple | set | np.ndarray):
        raise ValueError(f"{operator} takes a list, but has {values!r}")
    return list(values)


def comparison(name: str, operator: str, value: Any) -> Condition:
    def has(test: str, *values: Any) -> Condition:
        return f"number IN (SELECT number FROM fields WHERE name = ? AND {test})", [name, *values]

    if operator in NEGATIONS:
        return negated(comparison(name, NEGATIONS[operator], value))
    if operator == "$eq":
        return has("value IS ?", stored(value))
    if operator == "$exists":
        return has("1") if value else negated(has("1"))
    if operator == "$in":
        values = [stored(item) for item in listed(operator, value)]
        # One parameter holds any number of these.
        simple = [item for item in values if isinstance(item, int) or isinstance(item, str) and "\0" not in item]
        others = [has("value IS ?", item) for item in set(values) - set(simple)]
        return joined("OR", [has("value IN (SELECT value FROM json_each(?))", json.dumps(simple)), *others])
    if operator not in ORDERS:
        raise ValueError(f"there is no operator {operator!r} for the field {name!r}; choose from {OPERATORS}")
    if not isinstance(stored(value), str | int | float):
        raise ValueError(f"{operator} takes a number or text, but has {value!r}")
    # SQLite would rank all text above all numbers.
    kinds = "'text'" if isinstance(value, str) else "'integer', 'real'"
    return has(f"value {ORDERS[operator]} ? AND typeof(value) IN ({kinds})", stored(value))
