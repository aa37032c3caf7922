"""Writing and reading files."""

import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from igjax._jax import in_float64
from igjax.bayes import PosteriorResult
from igjax.core import Parametric
from igjax.inference import FitResult
from igjax.saving._disk import read_bytes, write_text
from igjax.saving._models import decode_model, encode_model, version_for
from igjax.saving._regressors import (
    decode_regressor,
    encode_regressor,
    is_of_version_3,
    is_regressor,
)
from igjax.saving._results import decode_posterior, decode_result, encode_posterior, encode_result

if TYPE_CHECKING:
    from igjax.regression import QuantileRegressor

VERSION = 3
_MOST_LEVELS = 200


def save(
    item: "Parametric | FitResult | PosteriorResult | QuantileRegressor",
    path: str | os.PathLike[str],
) -> None:
    """Write a model, a `FitResult`, a `PosteriorResult` or a `QuantileRegressor` as JSON.

    The file is replaced in one step, so a failure leaves an earlier one as it was. The data of a
    fit are not saved, though masks, per-row parameters and an `Empirical` margin are, and so are
    the rows of a smooth regressor.

    Raises:
        ValueError: If the model has a part that is your own code, or would not load again.
    """
    if not (isinstance(item, Parametric | FitResult | PosteriorResult) or is_regressor(item)):
        raise ValueError(
            "save takes a copula, a Joint, a Censored model, a FitResult, a PosteriorResult or a "
            f"QuantileRegressor, and then the path; received {type(item).__name__} first."
        )
    with in_float64():
        if isinstance(item, FitResult):
            body, remedy = {"fit": encode_result(item)}, " Fit again, or save the numbers yourself."
        elif isinstance(item, PosteriorResult):
            body, remedy = {"posterior": encode_posterior(item)}, ""
        elif is_regressor(item):
            body, remedy = {"regressor": encode_regressor(item)}, ""
        else:
            body, remedy = {"model": encode_model(item)}, ""
        is_later = "posterior" in body or (
            "regressor" in body and is_of_version_3(body["regressor"])
        )
        version = 3 if is_later else version_for(body)
        text = json.dumps(
            {"format": "igjax", "version": version, **body}, indent=1, allow_nan=False
        )
        try:
            _decode(_parse(text))
        except ValueError as error:
            raise ValueError(
                f"This cannot be saved, since it would not load. {error}{remedy}"
            ) from None
    # A list of numbers goes on one line. JSON has no raw line break inside a string.
    text = re.sub(
        r'\[\n[^][{}"]*\]', lambda found: re.sub(r"\n *", "", found[0].replace(",", ", ")), text
    )
    write_text(Path(path), text + "\n")


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**28) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Args:
        path: The file.
        max_bytes: The size above which a file is refused unread. By default 256 MiB.

    Raises:
        ValueError: If the file is damaged, too large, not igjax's, or from a newer version.
    """
    raw = read_bytes(Path(path), max_bytes)
    try:
        document = _parse(raw)
    except _TooDeep as error:
        raise ValueError(f"{path} is not a file that igjax wrote. {error}") from None
    except ValueError as error:
        cause = (
            "truncated or damaged"
            if b'"igjax"' in raw[:100]
            else "not an igjax file, or is truncated"
        )
        raise ValueError(
            f"{path} is {cause}: it is not valid JSON ({error}). Save it again."
        ) from None
    if not isinstance(document, dict) or document.get("format") != "igjax":
        raise ValueError(f"{path} is not an igjax file. load reads only what igjax.save wrote.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {VERSION} that this "
            "igjax reads. Upgrade igjax."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"its format version is {version!r}")
        with in_float64():
            return _decode(document)
    except ImportError:
        raise
    except Exception as error:  # a constructor can meet a wrong value in any way
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        cause = cause or "a constructor refused its arguments"
        raise ValueError(f"{path} is damaged: {cause}. Save it again.") from None


class _TooDeep(ValueError):
    def __init__(self) -> None:
        super().__init__(f"It is nested more deeply than the limit of {_MOST_LEVELS} levels.")


def _parse(text: str | bytes) -> Any:
    try:
        document = json.loads(text)
    except RecursionError:
        raise _TooDeep from None
    level = [[document]]
    for _ in range(_MOST_LEVELS + 1):
        parts = (node.values() if type(node) is dict else node for node in level)
        level = [part for some in parts for part in some if type(part) in (dict, list)]
    if level:
        raise _TooDeep
    return document


def _decode(document: dict[str, Any]) -> Any:
    if "regressor" in document:
        return decode_regressor(document["regressor"])
    if "posterior" in document:
        return decode_posterior(document["posterior"])
    item = decode_result(document["fit"]) if "fit" in document else decode_model(document["model"])
    if not isinstance(item.model if isinstance(item, FitResult) else item, Parametric):
        raise ValueError("what it holds is not a copula, a Joint or a Censored model")
    return item
