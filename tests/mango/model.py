"""Mango done the slow and obvious way, straight from a selector's JSON, and random input for it."""

import re
import unicodedata
from functools import cmp_to_key
from random import Random

import icu

COLLATOR = icu.Collator.createInstance(icu.Locale.getRoot())
TYPES = ["null", "boolean", "number", "string", "array", "object"]


def type_of(value):
    kinds = [type(None), bool, int | float, str, list, dict]
    return next(name for name, kind in zip(TYPES, kinds, strict=True) if isinstance(value, kind))


def compare(a, b, raw=False):
    order = [*(name for name in TYPES if name != "string"), "string"] if raw else TYPES
    if type_of(a) != type_of(b):
        return order.index(type_of(a)) - order.index(type_of(b))
    if isinstance(a, dict):
        return compare([list(pair) for pair in a.items()], [list(pair) for pair in b.items()])
    if isinstance(a, list):
        return next((c for x, y in zip(a, b, strict=False) if (c := compare(x, y))), len(a) - len(b))
    if isinstance(a, str) and not raw:
        return COLLATOR.compare(a, b)
    return 0 if a is None else (a > b) - (a < b)


def field_of(value, name):
    """("found", the value), ("absent", None) or ("unreachable", None)."""
    for step in name.split(".") if name else []:
        if isinstance(value, dict):
            if step not in value:
                return "absent", None
            value = value[step]
        elif isinstance(value, list) and step.isdigit() and int(step) < len(value):
            value = value[int(step)]
        else:
            return "unreachable", None
    return "found", value


def matches(selector, document):
    bare = selector
    while list(bare) == ["$not"]:
        bare = bare["$not"]
    if bare in ({"$and": []}, {"$or": []}, {"$nor": []}):
        return False
    return selector == {} or holds(selector, document, "", negate=False, inner=False)


def holds(selector, value, field, negate, inner):
    """Outside `$elemMatch` and its kin, a negated condition still needs its field."""
    if not isinstance(selector, dict) or not selector:
        selector = {"$eq": selector}
    if len(selector) > 1:
        selector = {"$and": [{key: each} for key, each in selector.items()]}
    [(key, argument)] = selector.items()
    if key == "$nor":
        key, argument = "$and", [{"$not": each} for each in argument]
    if key == "$not":
        if inner:
            return not holds(argument, value, field, False, inner)
        return holds(argument, value, field, not negate, inner)
    if key in ("$and", "$or"):
        results = [holds(each, value, field, negate, inner) for each in argument]
        return not results or (all(results) if (key == "$and") != negate else any(results))
    if not key.startswith("$"):
        return holds(argument, value, f"{field}.{key}" if field else key, negate, inner)
    state, found = field_of(value, field)
    if key == "$exists":
        return state == ("found" if argument != negate else "absent")
    return state == "found" and passes(key, argument, found, field == "_id") != negate


def passes(operator, argument, value, raw):
    def equal(a, b):
        return compare(a, b, raw) == 0

    def inner(each):
        return holds(argument, each, "", False, True)

    is_list, is_text = isinstance(value, list), isinstance(value, str)
    elements = value if is_list else [value]
    return {
        "$lt": lambda: compare(value, argument, raw) < 0,
        "$lte": lambda: compare(value, argument, raw) <= 0,
        "$gt": lambda: compare(value, argument, raw) > 0,
        "$gte": lambda: compare(value, argument, raw) >= 0,
        "$eq": lambda: equal(value, argument),
        "$ne": lambda: not equal(value, argument),
        "$in": lambda: any(equal(a, b) for a in elements for b in argument),
        "$nin": lambda: not any(equal(a, b) for a in elements for b in argument),
        "$all": lambda: (
            is_list
            and argument != []
            and (all(any(equal(a, b) for a in value) for b in argument) or equal([value], argument))
        ),
        "$type": lambda: type_of(value) == argument,
        "$size": lambda: is_list and len(value) == argument,
        "$mod": lambda: type(value) is int and remainder(value, argument[0]) == argument[1],
        "$regex": lambda: is_text and re.search(argument, value) is not None,
        "$beginsWith": lambda: is_text and begins(value, argument),
        "$elemMatch": lambda: is_list and any(map(inner, value)),
        "$allMatch": lambda: is_list and value != [] and all(map(inner, value)),
        "$keyMapMatch": lambda: isinstance(value, dict) and any(map(inner, value)),
    }[operator]()


def remainder(number, divisor):
    return abs(number) % abs(divisor) * (-1 if number < 0 else 1)


def begins(text, prefix):
    following = text[len(prefix) :][:1]
    return text.startswith(prefix) and not (prefix and following and unicodedata.combining(following))


def in_order(documents, fields, descending=False):
    """Those that have the fields, as an index on them orders them."""

    def key(document):
        return [field_of(document, name)[1] for name in fields]

    complete = [each for each in documents if all(field_of(each, name)[0] == "found" for name in fields)]
    complete.sort(key=lambda each: each["_id"])
    complete.sort(key=cmp_to_key(lambda a, b: compare(key(a), key(b))))
    return complete[::-1] if descending else complete


# Few values and fields, so that conditions often hold; chosen where orders and equalities disagree.
STRINGS = ["", "a", "A", "ab", "aB", "a\x01", "b", "e", "\u00e9", "e\u0301", "a\uffffz", "a\U0001f600", "~"]
STRINGS += ["\u0e40", "\u0e40\u0e01"]
SCALARS = [None, False, True, -3, 0, 1, 1.0, 1.5, 2, 3, 2**53 + 1, float(2**53), *STRINGS]
FIELDS = ["a", "a", "b", "b", "c", "a.b", "b.0", "_id"]
IDS = [
    first + second for first in ("a", "A", "b", "\u00e9", "~") for second in ("", "b", "B", "1", "\U0001f600")
]


def random_value(random: Random, depth=0):
    roll = random.random()
    if roll < 0.4:
        return random.choice([0, 1, 2, "a"])
    if roll < 0.75 or depth == 2:
        return random.choice(SCALARS)
    if roll < 0.9:
        return [random_value(random, depth + 1) for _ in range(random.randrange(3))]
    return {name: random_value(random, depth + 1) for name in random.sample("ab", random.randrange(3))}


def random_body(random: Random):
    return {name: random_value(random) for name in "abc" if random.random() < 0.85}


def random_test(random: Random, field, depth):
    def value():
        return random.choice(IDS) if field == "_id" and random.random() < 0.8 else random_value(random)

    common = ["$eq", "$eq", "$in", "$in", "$lt", "$lte", "$gt", "$gte", "$beginsWith"]
    rare = ["$ne", "$nin", "$all", "$exists", "$type", "$size", "$mod", "$regex"]
    nesting = ["$not", "$elemMatch", "$allMatch", "$keyMapMatch"] if depth < 3 else []
    operator = random.choice(common if random.random() < 0.65 else rare + nesting)
    if operator in ("$in", "$nin", "$all"):
        return {operator: [value() for _ in range(random.randrange(4))]}
    if operator in nesting:
        nested = operator != "$not" and random.random() < 0.3
        inner = random_selector(random, depth + 2) if nested else random_test(random, field, depth + 1)
        return {operator: inner}
    choices = {
        "$beginsWith": STRINGS,
        "$exists": [True, False],
        "$type": TYPES,
        "$size": [0, 1, 2],
        "$mod": [[2, 0], [2, 1], [-2, -1]],
        "$regex": ["^a", "b$", "(?i)^AB", "^.$"],
    }
    return {operator: random.choice(choices[operator]) if operator in choices else value()}


def random_selector(random: Random, depth=0):
    roll = random.random()
    if roll < 0.55 or depth >= 3:
        selector = {}
        for field in random.sample(FIELDS, random.choice([1, 1, 2])):
            selector[field] = random_test(random, field, depth)
            if random.random() < 0.15:
                selector[field] |= random_test(random, field, depth)
        return selector
    if roll < 0.6:
        return {"$not": random_selector(random, depth + 1)}
    operator = random.choice(["$or", "$or", "$or", "$and", "$and", "$nor"])
    size = random.choice([0, 1, 2, 2, 2, 2, 3, 3] if depth else [1, 2, 2, 3])
    return {operator: [random_selector(random, depth + 1) for _ in range(size)]}


def random_columns(random: Random):
    return list(dict.fromkeys(random.sample(FIELDS, random.choice([1, 1, 1, 2, 2, 3]))))


def random_query(random: Random):
    """A selector that more often than not has the shape that takes several ranges or indexes."""

    def branch():
        return {
            field: random_test(random, field, 3) for field in random.sample(FIELDS[:5], random.choice([1, 2]))
        }

    def alternatives():
        return {"$or": [branch() for _ in range(random.choice([2, 2, 3]))]}

    shapes = [
        alternatives,
        lambda: branch() | alternatives(),
        lambda: {"$and": [alternatives(), alternatives()]},
    ]
    return random.choice(shapes)() if random.random() < 0.6 else random_selector(random)
