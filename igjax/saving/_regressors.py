"""A fitted `QuantileRegressor` as its options, its `Joint`, and the columns that it reads."""

import sys
from typing import Any

from igjax.core import mislead, registered_class, registered_name
from igjax.margins import as_margin
from igjax.saving._models import decode_model, encode_model
from igjax.saving._values import decode, decode_labels, encode, encode_labels


def is_regressor(item: object) -> bool:
    """Check without importing scikit-learn, which may be missing."""
    module = sys.modules.get("igjax.regression")
    return module is not None and type(item) is module.QuantileRegressor


def encode_regressor(regressor: Any) -> dict[str, Any]:
    if not hasattr(regressor, "joint_"):
        raise ValueError("This QuantileRegressor is not fitted. Call fit before save.")
    options, predictors = regressor.get_params(deep=False), regressor._model.predictors
    given = regressor._given_margins(regressor._labels, regressor.n_features_in_)
    options["margins"] = [(j, _margin(source)) for j, source in given.items()] or None
    options["response_margin"] = _margin(options["response_margin"])
    if options["rotate"]:  # An older release does not know the option, and always rotates.
        del options["rotate"]
    return {
        "options": encode(options, _encode_option),
        "joint": encode_model(regressor.joint_),
        "columns": [p.column for p in predictors],
        "limits": encode([list(p.limits) for p in predictors], str),
        "gains": encode(regressor.gains_.tolist(), str),
        "count": regressor.n_features_in_,
        "labels": regressor._labels and encode_labels(regressor._labels),
        "categories": [[j, encode_labels(own)] for j, own in regressor._categories.items()],
        "response": regressor._response,
    }


def decode_regressor(item: dict[str, Any]) -> Any:
    from igjax.regression import Model, QuantileRegressor

    options, count, columns = (
        decode(item["options"], _decode_option),
        item["count"],
        item["columns"],
    )
    labels = item["labels"] and decode_labels(item["labels"], count)
    if not all(type(j) is int and 0 <= j < count for j in columns):
        raise ValueError(f"its predictors are not among its {count} columns")
    if options["margins"]:
        # Labels are matched as text, which is never taken for a position.
        keys = range(count) if not labels else list(map(str, labels)) if mislead(labels) else labels
        options["margins"] = {keys[j]: margin for j, margin in options["margins"]}
    regressor, joint = QuantileRegressor(**options), decode_model(item["joint"])
    regressor._check_options()
    model = Model.of(
        joint if columns else as_margin(joint, "y"), columns, decode(item["limits"], str)
    )
    categories = {j: decode(own, str) for j, own in item["categories"]}
    regressor._set_fit(
        model, decode(item["gains"], str), count, labels, categories, item["response"]
    )
    regressor._rows = None
    return regressor


def _margin(source: Any) -> Any:
    is_law = hasattr(source, "log_prob") or hasattr(source, "ppf")
    return as_margin(source, "a column") if is_law and not isinstance(source, type) else source


def _encode_option(value: Any) -> Any:
    if isinstance(value, type) and (name := registered_name(value)):
        return {"class": name}
    return encode_model(value)


def _decode_option(item: dict[str, Any]) -> Any:
    if "class" not in item:
        return decode_model(item)
    if (kind := registered_class(item["class"])) is None:
        raise ValueError(f"it names a {item['class']!r}, which this installation does not have")
    return kind
