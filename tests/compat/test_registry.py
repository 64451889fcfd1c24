"""The registry of stored names lets classes and fields be renamed."""

import copy
import dataclasses
import inspect
import pickle
import re
import sys

import pytest

from skcopula._copulas.base import Copula
from skcopula._margins.base import Margin
from skcopula._storage import registry
from skcopula._storage.registry import PickledByTag, stored
from skcopula._storage.state import read_state, write_state


@pytest.fixture
def new_release(monkeypatch):
    """A function that forgets the classes which a test has registered."""
    tables = {
        name: getattr(registry, name)
        for name in ("_CLASSES", "_TAGS", "_RENAMED_FIELDS")
    }

    def forget():
        for name, table in tables.items():
            monkeypatch.setattr(registry, name, dict(table))

    forget()
    return forget


def inner_class(name, fields, base=PickledByTag):
    kind = dataclasses.make_dataclass(name, fields, bases=(base,), frozen=True)
    kind.__module__ = f"skcopula._{name.lower()}"
    return kind


def in_estimator(item):
    data = pickle.dumps(write_state({"part": item}))
    return lambda: read_state(pickle.loads(data))["part"]


def alone(item):
    data = pickle.dumps(item)
    return lambda: pickle.loads(data)


@pytest.mark.parametrize("store", [in_estimator, alone])
class TestALaterRelease:
    @pytest.fixture
    def load(self, store, new_release):
        old = stored("Old")(inner_class("Old", ["law", "width"]))
        load = store(old("weibull", 2))
        new_release()
        return load

    @pytest.mark.parametrize(("tag", "aliases"), [("Old", ()), ("New", ("Old",))])
    def test_opens_a_renamed_class(self, load, tag, aliases):
        new = stored(tag, aliases=aliases)(inner_class("New", ["law", "width"]))
        assert load() == new("weibull", 2)

    def test_opens_renamed_dropped_and_new_fields(self, load):
        register = stored("Old", renamed={"law": "distribution", "width": None})
        new = register(inner_class("Old", ["distribution", ("df", int, 3)]))
        assert load() == new("weibull", 3)
        assert not hasattr(load(), "width")

    def test_takes_the_renamed_fields_of_a_base_class(self, load):
        register = stored("Base", renamed={"law": "distribution"})
        base = register(inner_class("Base", ["distribution"]))
        new = stored("Old")(inner_class("Old", ["width"], base))
        assert load() == new("weibull", 2)

    def test_refuses_an_unknown_class_or_field(self, load):
        with pytest.raises(pickle.UnpicklingError, match="Upgrade skcopula"):
            load()
        stored("Old")(inner_class("Old", ["law"]))
        with pytest.raises(pickle.UnpicklingError, match="Upgrade skcopula"):
            load()


def test_a_tag_names_one_class(new_release):
    with pytest.raises(ValueError, match="has the tag 'CoxMargin'"):
        stored("New", aliases=("CoxMargin",))(inner_class("New", []))


def test_a_class_without_a_tag_is_not_stored():
    with pytest.raises(pickle.PicklingError, match="needs a tag"):
        write_state({"part": inner_class("New", [])()})


class MyGompertz(registry.class_of("GompertzFitter")):
    pass


def test_a_users_subclass_keeps_its_class():
    for twin in (pickle.loads(pickle.dumps(MyGompertz())), copy.copy(MyGompertz())):
        assert type(twin) is MyGompertz


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def test_every_class_that_an_estimator_can_hold_has_a_tag():
    """Margins, copulas, and the types and subclasses of what is stored."""
    private = {
        kind
        for name, module in list(sys.modules.items())
        if name.startswith("skcopula") and "._" in name
        for kind in vars(module).values()
        if isinstance(kind, type) and kind.__module__ == name
    }
    holders = {Margin, Copula, *registry._TAGS}
    for kind in registry._TAGS:
        declared = map(str, inspect.get_annotations(kind).values())
        annotations = " ".join(text for text in declared if "ClassVar" not in text)
        visible = vars(inspect.getmodule(kind))
        types = (visible.get(word) for word in re.findall(r"\w+", annotations))
        holders |= {item for item in types if isinstance(item, type)} & private
    held = set().union(*map(descendants, holders)) & private
    untagged = {
        kind.__name__
        for kind in held - {*registry._TAGS}
        if not (kind.__subclasses__() or getattr(kind, "_is_protocol", False))
    }
    assert len(held) > 50
    # These last for one likelihood.
    assert untagged == {"OrderedByTime", "PairOutcomes", "Smoothed"}
