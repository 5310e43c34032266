"""The public surface that the code declares, as facts of the form `subject: statement`.

Each fact is small enough to stay true when its subject grows: a parameter's position, its keyword
and its default are three facts. `surface_output` adds what shows only when Earmark runs, and
`releases` compares the facts with those of earlier releases.
"""

import ast
import dataclasses
import inspect
import re
from enum import Enum
from functools import cache, cached_property
from typing import Annotated, Literal, get_args, get_origin, get_type_hints

import pyarrow as pa
import typer
from pydantic import BaseModel

import earmark
from earmark import beam
from earmark.cli.main import EXIT_INTERRUPTED, app
from earmark.hashing.schemes.registry import SCHEME_NAMES, SIZE_NAMES
from earmark.lookup.service.settings import Refusal
from earmark.schemas import tables
from support.infra import TOP, command_named


def declared_facts():
    catalog_tables = [one for one in vars(tables).values() if isinstance(one, pa.Schema)]
    facts = {
        *python_facts(public_names()),
        *command_line_facts(),
        *policy_facts("policy file", earmark.Policy),
        *source_facts(),
        *(f"schemes: has {name}" for name in (*SCHEME_NAMES, *SIZE_NAMES)),
        *(f"http errors: has {code} with status {n}" for code, n in _first_statuses().items()),
        f"exit status: is {EXIT_INTERRUPTED} after Ctrl-C",
    }
    for schema in catalog_tables:
        facts.update(column_facts(f"catalog {schema.metadata[b'earmark.table'].decode()}", schema))
    return facts


def _first_statuses():
    """A status without a code of its own falls back on that of 400, so the lowest is kept."""
    return {Refusal(status, "").code: status for status in reversed(range(400, 600))}


def _shown(default):
    """A default as text that depends on neither the machine nor fields that are added later."""
    if isinstance(default, Enum):
        return repr(default.value)
    if isinstance(default, float) and default.is_integer():
        return repr(int(default))
    if isinstance(default, BaseModel) or dataclasses.is_dataclass(default):
        plain = type(default)()
        changed = [name for name in _fields(type(default)) if _differs(default, plain, name)]
        settings = ", ".join(f"{name}={_shown(getattr(default, name))}" for name in changed)
        return f"an object with {settings or 'its defaults'}"
    return "a function" if callable(default) else repr(default)


def _differs(one, other, name):
    return getattr(one, name) != getattr(other, name)


# Python


def public_names():
    modules = earmark, beam
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def python_facts(public):
    """`public` maps each dotted name to its function or class."""
    names = {thing: name for name, thing in public.items()}
    for name, thing in public.items():
        module, _, last = name.rpartition(".")
        yield f"python {module}: has {last}"
        describe = _class_facts if inspect.isclass(thing) else _function_facts
        yield from describe(f"python {name}", thing, names)


def _function_facts(subject, function, names):
    yield f"{subject}: is callable"
    yield from _parameter_facts(subject, inspect.signature(function))
    yield from _value_facts(f"{subject}()", _returned(function), names)


def _returned(function):
    """Only this annotation is evaluated, since the others may name types that are not imported."""
    function = inspect.unwrap(function)
    annotation = function.__annotations__.get("return")
    if isinstance(annotation, str):
        return eval(annotation, {"pa": pa, **function.__globals__})
    return annotation


def _parameter_facts(subject, signature):
    parameters = [one for one in signature.parameters.values() if one.name != "self"]
    for position, one in enumerate(parameters, 1):
        if one.kind == one.VAR_POSITIONAL:
            yield f"{subject}: takes any number of arguments from position {position}"
        elif one.kind == one.VAR_KEYWORD:
            yield f"{subject}: takes any keyword"
        else:
            if one.kind != one.KEYWORD_ONLY:
                yield f"{subject}: takes {one.name} at position {position}"
            if one.kind != one.POSITIONAL_ONLY:
                yield f"{subject}: takes {one.name} by keyword"
            if one.default is one.empty:
                yield f"{subject}: requires {one.name}"
            else:
                yield f"{subject}: defaults {one.name} to {_shown(one.default)}"


def _class_facts(subject, kind, names):
    yield f"{subject}: is a class"
    own = _own_classes(kind)
    parents = {parent for one in own for parent in one.__bases__}
    for base in kind.__mro__[1:-1]:
        if base in names:
            yield f"{subject}: derives from {names[base]}"
        elif base not in own and (base in parents or base.__module__ == "builtins"):
            yield f"{subject}: derives from {base.__name__}"
    if issubclass(kind, Enum):
        for name, member in kind.__members__.items():
            yield f"{subject}: has {name} = {member.value!r}"
    elif issubclass(kind, BaseModel) or any("__init__" in vars(one) for one in own):
        signature = inspect.signature(kind)
        yield from _parameter_facts(subject, signature)
        if issubclass(kind, Exception):  # Its attributes exist only on an instance.
            error = kind(*(None for one in signature.parameters.values() if _is_needed(one)))
            yield from (f"{subject}: has {name}" for name in vars(error) if name[0] != "_")
    yield from _attribute_facts(subject, kind, names)
    for name, member in _members(kind).items():
        if inspect.isroutine(member):
            yield from _function_facts(f"{subject}.{name}", member, names)


def _is_needed(parameter):
    return parameter.default is parameter.empty and parameter.kind != parameter.KEYWORD_ONLY


def _own_classes(kind):
    """The class and those of its bases that come from the same package."""
    package = kind.__module__.partition(".")[0]
    return [one for one in kind.__mro__ if one.__module__.partition(".")[0] == package]


def _members(kind):
    """Without what a library's base class dictates, such as a Beam transform's `expand`."""
    own = _own_classes(kind)
    foreign = {name for one in kind.__mro__ if one not in own for name in vars(one)}
    found = {name for one in own for name in vars(one) if name[0] != "_"} - foreign
    return {name: getattr(kind, name) for name in found}


def _fields(kind):
    """The annotation of each field, by name."""
    if issubclass(kind, BaseModel):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    if dataclasses.is_dataclass(kind):
        hints = get_type_hints(kind)
        return {field.name: hints[field.name] for field in dataclasses.fields(kind)}
    return get_type_hints(kind) if issubclass(kind, tuple) else {}


def _attribute_facts(subject, kind, names):
    attributes = _fields(kind)
    for name, member in _members(kind).items():
        if isinstance(member, property | cached_property):
            attributes[name] = _returned(getattr(member, "fget", None) or member.func)
    for name, annotation in attributes.items():
        if name[0] != "_":
            yield f"{subject}: has {name}"
            yield from _value_facts(f"{subject}.{name}", annotation, names)
    for position, name in enumerate(getattr(kind, "_fields", ()), 1):
        yield f"{subject}: has {name} at position {position}"


def _value_facts(subject, annotation, names):
    """What a caller can read from a result.

    A class that is not exported, such as what `status` returns, is listed under the way to reach
    it. So it may be renamed or built differently, but has to keep its attributes.
    """
    for part in _parts(annotation):
        if isinstance(part, str):
            yield f"{subject}: may be {_shown(part)}"
        elif inspect.isclass(part) and part in names:
            yield f"{subject}: gives {names[part]}"
        elif inspect.isclass(part) and part.__module__.startswith("earmark."):
            yield from _attribute_facts(subject, part, names)
            if hasattr(part, "to_json"):
                yield f"{subject}: has to_json"


def _parts(annotation):
    """The classes and literal values inside an annotation such as `tuple[Match, ...] | None`."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return list(arguments)
    if origin is None:
        return [annotation]
    inner = arguments[:1] if origin is Annotated else arguments
    return [part for one in inner for part in _parts(one)]


def _choices(annotation):
    for part in _parts(annotation):
        if isinstance(part, str):
            yield part
        elif inspect.isclass(part) and issubclass(part, Enum):
            yield from part


# The command line


def command_line_facts():
    root = typer.main.get_command(app)
    context = root.context_class(root, **root.context_settings)
    yield from command_facts("command earmark", root, context)
    for name in root.list_commands(context):
        yield f"command earmark: has {name}"
        command = command_named(name)
        yield from command_facts(f"command {name}", command, root.context_class(command, context))


def command_facts(subject, command, context):
    hints, position = get_type_hints(inspect.unwrap(command.callback)), 0
    for one in command.get_params(context):
        if one.param_type_name == "argument":
            position += 1
            name = re.search(r"\w+", one.metavar or one.name)[0].upper()
            yield f"{subject}: takes {name} at position {position}"
        else:
            name, spellings = max(one.opts, key=len), [*one.opts, *one.secondary_opts]
            form = "as a switch" if one.is_flag else "with a value"
            yield from (f"{subject}: takes {flag} {form}" for flag in spellings)
        if one.required:
            yield f"{subject}: requires {name}"
        else:
            yield f"{subject}: defaults {name} to {_shown(one.default)}"
        if one.multiple or one.nargs == -1:
            yield f"{subject}: takes several of {name}"
        for choice in _choices(hints.get(one.name)):
            yield f"{subject}: accepts {_shown(choice)} for {name}"
        for variable in [one.envvar] if isinstance(one.envvar, str) else one.envvar or ():
            yield f"{subject}: reads {name} from {variable}"


# Files


def policy_facts(subject, model):
    for name, field in model.model_fields.items():
        key = field.validation_alias or name
        yield f"{subject}: has {key}"
        if field.is_required():
            yield f"{subject}: requires {key}"
        else:
            default = field.get_default(call_default_factory=True)
            yield f"{subject}: defaults {key} to {_shown(default)}"
        for choice in _choices(field.annotation):
            yield f"{subject}: accepts {_shown(choice)} for {key}"
        for part in _parts(field.annotation):
            if inspect.isclass(part) and issubclass(part, BaseModel):
                yield from policy_facts(f"{subject} [{key}]", part)


def column_facts(table, schema):
    for field in schema:
        for path, kind in _leaf_types(field.name, field.type):
            yield f"table {table}: has {path} as {kind}"


def _leaf_types(path, kind):
    """Nested types are taken apart, so that a struct may gain a field."""
    if pa.types.is_map(kind):
        return [(path, f"map of {kind.key_type} to {kind.item_type}")]
    if pa.types.is_list(kind):
        return _leaf_types(f"{path}[]", kind.value_type)
    if pa.types.is_struct(kind):
        return [leaf for one in kind for leaf in _leaf_types(f"{path}.{one.name}", one.type)]
    return [(path, kind)]


# Names that exist only as strings in the source


@cache
def source_facts():
    """Environment variables, loggers, and the error codes that the service assigns to `code`."""
    package = TOP / "earmark"  # Its folders are the command line and links to the layers.
    facts = set()
    for path in (path for folder in package.iterdir() for path in folder.glob("**/*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            match node:
                case ast.Constant(str(text)) if re.fullmatch("EARMARK_[A-Z_]+", text):
                    facts.add(f"environment: has {text}")
                case ast.Call(ast.Attribute(attr="getLogger"), [ast.Constant(str(name))]):
                    if name.startswith("earmark"):
                        facts.add(f"loggers: has {name}")
                case ast.Assign([ast.Name("code")], ast.Constant(str(code))) | ast.Assign(
                    [ast.Tuple([ast.Name("code"), *_])],
                    ast.Tuple([ast.Constant(str(code)), *_]),
                ) if "service" in path.relative_to(package).parts:
                    facts.add(f"http errors: has {code}")
    return frozenset(facts)
