"""A program written against a release keeps working: every call in ``released.txt`` is still valid.

``python tests/test_compatibility.py`` prints today's record. Append its new lines at a release.
"""

import inspect
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest
import typer

import bayesdyn as bd
from bayesdyn import _commands, cli, registry

RECORD = Path(__file__).with_name("released.txt")
NEVER_CONSTRUCTED = ("Fit", "Model", "Process", "process", "PanelBlocks", "AutocovarianceSums")
P = inspect.Parameter


def resolve(name):
    """``RankCopula.process.ranks`` is a method of that model's process; ``RankCopula.fit.ml`` its estimator."""
    first, *rest = re.sub(r"\.process\.", ".process_type.", re.sub(r"\.fit\.", ".estimate_", name)).split(".")
    if rest[:1] == ["ops"]:
        import_module(f"bayesdyn.{first}.ops")
    return reduce(getattr, rest, getattr(bd, first))


def owner_of(name):
    return resolve(re.sub(r"\.process$", ".process_type", name))


def parameters(name):
    found = list(inspect.signature(resolve(name)).parameters.values())
    if ".fit." in name:  # only the options reach the user
        return [p for p in found if p.kind is P.KEYWORD_ONLY]
    return found[1:] if found and found[0].name == "self" else found


def spelt(name):
    """The call as the record has it, in which ``=...`` marks what may be left out."""
    bare = [
        p.replace(annotation=P.empty, default=P.empty if p.default is P.empty else ...)
        for p in parameters(name)
    ]
    return name + str(inspect.Signature(bare)).replace("Ellipsis", "...")


def recorded(text):
    return list(inspect.signature(eval(f"lambda {text}: None")).parameters.values())


def breaks(old, new):
    """The ways in which a call that fitted the old parameters would not fit the new."""
    named, kinds = {p.name: p for p in new}, {p.kind for p in new}
    for position, p in enumerate(old):
        now = named.get(p.name)
        if p.kind in (P.VAR_POSITIONAL, P.VAR_KEYWORD):
            if p.kind not in kinds:
                yield f"{p} is gone"
        elif now is None or now.kind not in (p.kind, P.POSITIONAL_OR_KEYWORD):
            yield f"{p.name} cannot be passed as before"
        elif p.kind is not P.KEYWORD_ONLY and new.index(now) != position:
            yield f"{p.name} has moved"
    required = {p.name for p in old if p.default is P.empty}
    for p in new:
        if (
            p.default is P.empty
            and p.kind not in (P.VAR_POSITIONAL, P.VAR_KEYWORD)
            and p.name not in required
        ):
            yield f"{p.name} is now required"


def commands():
    """For each command, its arguments and flags. A flag that takes a value ends in ``=``."""
    root = typer.main.get_command(cli._app)
    return {
        name: [
            word if p.param_type_name == "argument" else word + "=" * (not p.is_flag) + "!" * p.required
            for p in command.params
            for word in (*p.opts, *p.secondary_opts)
        ]
        for name, command in {"bayesdyn": root, **root.commands}.items()
    }


def choices():
    return {"MODEL": list(registry.COMMAND_LINE_MODELS), "--read": list(_commands.inputs.READ_OPTIONS)}


def attributes(cls):
    """The public names of an instance: those of its class, its fields, and what its constructor sets."""
    names = {*dir(cls), *(name for base in cls.__mro__ for name in inspect.get_annotations(base))}
    for base in cls.__mro__:
        constructor = getattr(vars(base).get("__init__"), "__code__", None)
        if constructor and Path(constructor.co_filename).exists():
            names |= set(re.findall(r"\bself\.(\w+)(?=[^=\n]*\s=\s)", inspect.getsource(constructor)))
    return {name for name in names if not name.startswith("_")}


def lines(prefix):
    rows = [line.partition(" ") for line in RECORD.read_text("utf-8").splitlines()]
    found = [rest for kind, _, rest in rows if kind == prefix]
    assert found
    return found


def test_released_calls_are_still_valid():
    calls = [re.fullmatch(r"([\w.]+)\((.*)\)", line).groups() for line in lines("call")]
    # What a family inherited then, it must not narrow now.
    own = {name for name, _ in calls}
    calls += [
        (heir, text)
        for name, text in calls
        for model in registry.MODEL_CLASSES
        if (heir := re.sub(r"^Process\.", f"{model}.process.", re.sub(r"^Model\.", f"{model}.", name)))
        not in own
    ]
    assert not [(name, fault) for name, text in calls for fault in breaks(recorded(text), parameters(name))]


def test_released_attributes_and_errors_are_still_there():
    for owner, *names in map(str.split, lines("has")):
        assert set(names) <= attributes(owner_of(owner)), owner
    for name, base in map(str.split, lines("is")):
        assert base in [cls.__name__ for cls in resolve(name).__mro__]


def test_released_commands_are_still_valid():
    now = commands()
    for name, *words in map(str.split, lines("command")):
        assert set(words) <= set(now[name]), name
        # Any further argument, or flag that must be given, would break an old call.
        assert [w for w in now[name] if w[0] != "-" or w[-1] == "!"] == [w for w in words if w[0] != "-"]
    for name, *words in map(str.split, lines("choices")):
        assert set(words) <= set(choices()[name])


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        ("a, b=..., d=..., *, c=..., e=..., **more", None),
        ("a, b=..., c=..., **more", None),
        ("a, b=..., **more", "c cannot be passed as before"),
        ("a, *, b=..., c=..., **more", "b cannot be passed as before"),
        ("a, d=..., b=..., *, c=..., **more", "b has moved"),
        ("a, b, *, c=..., **more", "b is now required"),
        ("a, b=..., *, c=..., d, **more", "d is now required"),
        ("a, b=..., *, c=...", "**more is gone"),
    ],
)
def test_the_check_allows_additions_and_nothing_else(new, fault):
    assert list(breaks(recorded("a, b=..., *, c=..., **more"), recorded(new))) == [fault] * bool(fault)


def test_every_exported_name_is_in_the_record():
    known = {re.match(r"\w+", line)[0] for kind in ("call", "has", "is") for line in lines(kind)}
    assert set(registry.EXPORTS) <= known


def record():
    """Yield the lines for all that is exported, with those members and Ops that the docs name."""
    docs = Path(bd.__file__).parents[1] / "docs"
    documented = set(re.findall(r"\w+", " ".join(page.read_text("utf-8") for page in docs.glob("*.md"))))
    names = [*registry.EXPORTS, *(f"{model}.process" for model in registry.MODEL_CLASSES), "datasets.nlsy"]
    names += [f"{m}.{name}" for m in registry.MODULES for name in getattr(resolve(m), "__all__", ())]
    for ops in ("copula.ops", "infrequent.ops"):
        own = [
            n for n, v in vars(resolve(ops)).items() if getattr(v, "__module__", "").startswith("bayesdyn")
        ]
        names += [f"{ops}.{name}" for name in own if name in documented and name.islower()]
    for name in dict.fromkeys(names):
        thing = owner_of(name)
        if not inspect.isclass(thing):
            yield f"call {spelt(name)}"
        elif issubclass(thing, Exception):
            yield f"is {name} {thing.__base__.__name__}"
        else:
            yield from members(name, thing, documented)
    yield from (f"command {name} {' '.join(words)}" for name, words in commands().items())
    yield from (f"choices {name} {' '.join(words)}" for name, words in choices().items())


def members(name, cls, documented):
    if name.split(".")[-1] not in NEVER_CONSTRUCTED:
        yield f"call {spelt(name)}"
    base = next((b for b in (bd.Model, bd.Process) if issubclass(cls, b) and cls is not b), None)
    plain = []
    for member in sorted(attributes(cls) & documented - set(dir(str) if issubclass(cls, str) else ())):
        if not inspect.isroutine(getattr(cls, member, None)) or hasattr(getattr(cls, member), "attrname"):
            plain += [] if base and member in attributes(base) else [member]
        elif not hasattr(base, member) or parameters(f"{name}.{member}") != parameters(
            f"{base.__name__}.{member}"
        ):
            yield f"call {spelt(f'{name}.{member}')}"
    for member in dir(cls) if base is bd.Model else ():
        if member.startswith("estimate_") and callable(getattr(cls, member)):
            yield f"call {spelt(name + member.replace('estimate_', '.fit.'))}"
    if plain:
        yield f"has {name} {' '.join(plain)}"


if __name__ == "__main__":
    print(*record(), sep="\n")
