"""Taylor-mode derivatives of an elementwise JAX function, at an x of any size.

`jax.experimental.jet` unrolls in the order, and its coefficients overflow where a copula's do: at
u = 0.001 a generator's argument can be 1e45. So the common operations are done here on series of
`Signed` numbers, and only the rare ones are left to `jet`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.jet import jet
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from scipy.special import gammaln

from igjax.special import _series as series
from igjax.special._arrays import leading
from igjax.special._signed import Signed, choose

_POWERS = {"sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3, "square": 2.0}
_UNARY = {"exp": series.exp, "expm1": series.expm1, "log": series.log, "log1p": series.log1p}
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def derivatives(f: Callable[[Array], Array], log_x: Array, order: int) -> Signed:
    """f and its first `order` derivatives at x, along a new first axis."""
    interpreter = _Interpreter(log_x, order)
    (result,) = interpreter.run(jax.make_jaxpr(f)(log_x), [series.variable(log_x, order)])
    sign, size = interpreter.lift(result)
    return Signed(sign, size + interpreter.log_factorials)


class _Interpreter:
    """Runs a traced function in which a value is a series if it depends on x, or else an array."""

    def __init__(self, like: Array, order: int) -> None:
        self.like, self.order = like, order
        self.log_factorials = leading(gammaln(np.arange(order + 1) + 1), like)

    def array(self, value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, self.like.dtype), self.like.shape)

    def lift(self, value: Any) -> Signed:
        if isinstance(value, Signed):
            return value
        return series.constant(Signed.of(self.array(value)), self.order)

    def run(self, program: ClosedJaxpr, args: Sequence[Any]) -> list[Any]:
        jaxpr = program.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *args], strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, Literal) else values[var]

        for equation in jaxpr.eqns:
            inputs = [read(var) for var in equation.invars]
            inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
            if not any(isinstance(value, Signed) for value in inputs):
                outputs: list[Any] = _alone(jaxpr, equation)(*inputs)
            elif equation.primitive.name in ("jit", "closed_call", "custom_jvp_call"):
                outputs = self.run(inner, inputs)
            else:
                known = self.apply(equation.primitive.name, inputs, equation.params)
                outputs = [self.by_jet(jaxpr, equation, inputs) if known is None else known]
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def multiply(self, a: Any, b: Any) -> Signed:
        a, b = (a, b) if isinstance(a, Signed) else (b, a)
        if isinstance(b, Signed):
            return series.multiply(a, b)
        return series.scale(a, Signed.of(self.array(b)))

    def subtract(self, a: Any, b: Any) -> Signed:
        return self.lift(a).plus(self.lift(b).negative())

    def apply(self, name: str, inputs: list[Any], params: dict[str, Any]) -> Any:
        """One operation, or None if there is no rule for it."""
        a, b = inputs[0], inputs[-1]
        match name:
            case "convert_element_type" | "copy":
                return a
            case "neg":
                return a.negative()
            case "abs":
                return choose(a.sign[:1] < 0, a.negative(), a)
            case "add" | "add_any":
                return self.lift(a).plus(self.lift(b))
            case "sub":
                return self.subtract(a, b)
            case "mul":
                return self.multiply(a, b)
            case "div" if isinstance(b, Signed):
                return self.multiply(a, series.power(b, self.array(-1)))
            case "div":
                return self.multiply(a, 1 / self.array(b))
            case "pow" if isinstance(b, Signed):
                return series.exp(self.multiply(b, series.log(self.lift(a))))
            case "pow" | "integer_pow":
                return series.power(a, self.array(params.get("y", b)))
            case "exp2":
                return series.exp(self.multiply(a, math.log(2)))
            case "logistic":
                return series.power(self.lift(1).plus(series.exp(a.negative())), self.array(-1))
            case "max" | "min":
                first = (self.subtract(a, b).sign[:1] > 0) == (name == "max")
                return choose(first, self.lift(a), self.lift(b))
            case "select_n" if len(inputs) == 3:
                return choose(self.array(a)[None] > 0, self.lift(b), self.lift(inputs[1]))
            case _ if name in _COMPARISONS:
                return getattr(operator, name)(self.subtract(a, b).sign[0], 0)
            case _ if name in _POWERS:
                return series.power(a, self.array(_POWERS[name]))
            case _ if name in _UNARY:
                return _UNARY[name](a)
        return None

    def by_jet(self, jaxpr: Jaxpr, equation: Any, inputs: list[Any]) -> Signed:
        name = equation.primitive.name
        refusal = NotImplementedError(
            f"The function applies `{name}` to x, and that has no rule for higher derivatives. "
            "Write it element by element, with arithmetic, powers, exp, log, log1p, expm1, where, "
            "maximum, erf, and trigonometric or hyperbolic functions."
        )
        if len(inputs) > 1 or [var.aval.shape for var in equation.outvars] != [self.like.shape]:
            raise refusal
        value, *slopes = Signed(inputs[0].sign, inputs[0].size + self.log_factorials).value()
        try:
            (first,), (rest,) = jet(_alone(jaxpr, equation), (value,), (slopes or [value],))
        except KeyError:
            raise refusal from None
        sign, size = Signed.of(jnp.stack([first, *rest[: self.order]]))
        return Signed(sign, size - self.log_factorials)


def _alone(jaxpr: Jaxpr, equation: Any) -> Callable[..., list[Array]]:
    """One equation as a function of its inputs."""
    free = {var: i for i, var in enumerate(equation.invars) if not isinstance(var, Literal)}
    info = jaxpr.debug_info.with_unknown_names()
    single = Jaxpr([], list(free), equation.outvars, [equation], debug_info=info)
    return lambda *inputs: jaxpr_as_fun(ClosedJaxpr(single, []))(
        *(inputs[i] for i in free.values())
    )
