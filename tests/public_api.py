"""The public names, one a line. Run this file to print what `fixtures/api.txt` should hold."""

import dataclasses
import inspect

import igjax
import igjax.regression

NUMPYRO = {"arg_constraints", "batch_shape", "event_shape", "expand", "has_rsample", "support"}
NUMPYRO |= {"to_event"}
# They are recorded once, for `Copula`, however many families override them.
EVERY_COPULA = {"conditional_formula", "exchangeable", "offers"}
# These were released for one class, and are now inherited.
MOVED_UP = {
    igjax.Archimedean: {"kendall_cdf"},
    igjax.Vine: {"cdf", "survival", "log_prob", "rosenblatt", "inverse_rosenblatt", "sample"},
}


def exported(module=igjax):
    """Each name in an `__all__`, by its path."""
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from exported(item)
        else:
            yield f"{module.__name__}.{name}", item
    if module is igjax:  # It needs an extra, so it is not imported with the rest.
        yield from exported(igjax.regression)


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature([p for p in plain if p.name not in ("self", "cls")]))


def _members(kind):
    """Those that igjax defines, and that no public base class accounts for."""
    public = {item for _, item in exported() if inspect.isclass(item)}
    covered = {base for other in public & set(kind.__mro__[1:]) for base in other.__mro__}
    own = [b for b in kind.__mro__ if b.__module__.startswith("igjax") and b not in covered]
    names = {name for base in own for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    names |= MOVED_UP.get(kind, set())
    if kind is not igjax.Copula and issubclass(kind, igjax.Copula):
        names -= EVERY_COPULA
    for name in sorted(names):
        if not name.startswith(("_", "pytree_", "tree_", "set_")) and name not in NUMPYRO:
            member = getattr(kind, name, None)
            yield name + (_signature(member) if inspect.isroutine(member) else "")


def _returned():
    """The classes that have no exported name, since only a method builds them."""
    vector = igjax.ClaytonLiouville(1.0, (1, 2)).vector()
    yield "igjax.Copula.condition()", type(igjax.IGL(1.0).condition({0: 0.5}))
    yield "igjax.Liouville.vector()", type(vector)
    yield "igjax.regression.QuantileRegressor.predict_distribution()", igjax.regression.Forecast


def lines():
    for path, item in [*exported(), *_returned()]:
        built_by_users = not path.endswith(("()", "Result", "Comparison", "Fit", "Fits", "Status"))
        if built_by_users and item is not igjax.Copula:
            yield path + _signature(item.__init__ if inspect.isclass(item) else item)
        if inspect.isclass(item):
            yield from (f"{path}.{member}" for member in _members(item))


if __name__ == "__main__":
    print("\n".join(lines()))
