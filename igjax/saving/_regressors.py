"""A fitted `QuantileRegressor` as its options, its columns, and its `Joint` or its surface."""

import sys
from typing import Any

import numpy as np

from igjax.core import mislead, registered_class, registered_name
from igjax.margins import as_margin
from igjax.saving._models import decode_model, encode_model
from igjax.saving._values import decode, decode_labels, encode, encode_labels

# An older release does not know these options, so they are left out at their defaults.
_LATER_OPTIONS = {"rotate": True, "smooth": None, "keep_outliers": False}


def is_regressor(item: object) -> bool:
    """Check without importing scikit-learn, which may be missing."""
    module = sys.modules.get("igjax.regression")
    return module is not None and type(item) is module.QuantileRegressor


def encode_regressor(regressor: Any) -> dict[str, Any]:
    if not hasattr(regressor, "predictors_"):
        raise ValueError("This QuantileRegressor is not fitted. Call fit before save.")
    options, columns = regressor.get_params(deep=False), regressor._columns
    given = regressor._given_margins(columns.labels, regressor.n_features_in_)
    options["margins"] = [(j, _margin(source)) for j, source in given.items()] or None
    options["response_margin"] = _margin(options["response_margin"])
    for name, default in _LATER_OPTIONS.items():
        if options[name] == default:
            del options[name]
    model = regressor._model
    item = {
        "options": encode(options, _encode_option),
        "columns": regressor._chosen,
        "gains": encode(regressor.gains_.tolist(), str),
        "count": regressor.n_features_in_,
        "labels": columns.labels and encode_labels(columns.labels),
        "categories": [[j, encode_labels(own)] for j, own in columns.categories.items()],
        "response": regressor._response,
    }
    if columns.unordered:
        item["unordered"] = [[j, unseen] for j, unseen in columns.unordered.items()]
    if not model.surface:
        limits = encode([list(p.limits) for p in model.predictors], str)
        return item | {"joint": encode_model(regressor.joint_), "limits": limits}
    # The rows are for `joint_`, which would take far longer to fit now than the surface did.
    x, y, weights = regressor._training[0]
    rows = encode(np.column_stack([x[:, regressor._chosen], y, weights]), str)
    surface, residuals = _encode_part(model.surface), encode_model(model.margin)
    return item | {"surface": surface, "residuals": residuals, "rows": rows}


def is_of_version_3(item: dict[str, Any]) -> bool:
    """Whether a release that reads only version 2 would misread this regressor."""
    return bool({"surface", "smooth", "keep_outliers"} & {*item, *item["options"]["dict"]})


def decode_regressor(item: dict[str, Any]) -> Any:
    from igjax.regression import Columns, Model, QuantileRegressor, Rows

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
    regressor = QuantileRegressor(**options)
    regressor._check_options()
    categories = {j: decode(own, str) for j, own in item["categories"]}
    known = Columns(labels, categories, dict(item.get("unordered", ())))
    if "surface" in item:
        residuals = as_margin(decode_model(item["residuals"]), "y")
        table = decode(item["rows"], str)
        model = Model((), (), residuals, _decode_part(item["surface"]))
        x = np.full((len(table), count), np.nan)
        x[:, columns] = table[:, :-2]
        model.given(x[:1])  # A damaged surface fails now, and not later.
        regressor._training = Rows(x, *table.T[-2:]), regressor._options(known, count)
    else:
        joint, limits = decode_model(item["joint"]), decode(item["limits"], str)
        model = Model.of(joint if columns else as_margin(joint, "y"), columns, limits)
    gains = dict(zip(columns, decode(item["gains"], str), strict=True))
    regressor._set_fit(model, gains, count, known, item["response"])
    regressor._design = None
    return regressor


def _encode_part(part: Any) -> dict[str, Any]:
    """Write a named tuple of a surface."""
    return {"part": type(part).__name__, "fields": encode(part._asdict(), _encode_part)}


def _decode_part(item: dict[str, Any]) -> Any:
    from igjax.regression.smooth import PARTS

    return PARTS[item["part"]](**decode(item["fields"], _decode_part))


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
