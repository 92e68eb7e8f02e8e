"""A plugin for mypy: the key in `take(proof, key, …)` or `reader.bound(proof, key, …)` must be one
that the TypedDict of the proof declares. Python's types have no way to say that."""

from mypy.plugin import Plugin
from mypy.typeops import try_getting_str_literals
from mypy.types import TypedDictType, flatten_nested_unions, get_proper_type


def check_key(call):
    for proof in map(get_proper_type, flatten_nested_unions(call.arg_types[0])):
        if isinstance(proof, TypedDictType) and call.args[1]:
            keys = try_getting_str_literals(call.args[1][0], call.arg_types[1][0])
            if keys is None:
                call.api.fail("The key of a proof must be a string literal", call.context)
            for key in set(keys or ()) - set(proof.items):
                call.api.msg.typeddict_key_not_found(proof, key, call.context)
    return call.default_return_type


class ProofKeys(Plugin):
    def get_function_hook(self, fullname):
        return check_key if fullname.startswith("compat.checker.tree.take") else None

    def get_method_hook(self, fullname):
        owner, _, method = fullname.rpartition(".")
        symbol = self.lookup_fully_qualified(owner) if method == "bound" else None
        bases = {base.fullname for base in getattr(getattr(symbol, "node", None), "mro", ())}
        return check_key if "compat.checker.tree.Reader" in bases else None


def plugin(version):
    return ProofKeys
