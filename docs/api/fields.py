"""Show a generator's fields as its arguments. Griffe cannot see that Equinox makes dataclasses."""

from typing import Any

import griffe


class Fields(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        is_generator = cls.path.startswith(("igjax.generators.", "igjax.frailties."))
        if is_generator and cls.docstring and "Args:" in cls.docstring.value:
            fields = [
                griffe.Parameter(name, annotation=field.annotation, default=_default(field))
                for name, field in cls.attributes.items()
                if f"{name}:" in cls.docstring.value
            ]
            parameters = griffe.Parameters(griffe.Parameter("self"), *fields)
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def _default(field: griffe.Attribute) -> Any:
    keywords = getattr(field.value, "arguments", ())
    return next((k.value for k in keywords if getattr(k, "name", "") == "default"), None)
