"""Writing and reading files."""

import json
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

from igjax.copulas._parametric import Parametric
from igjax.inference._result import FitResult
from igjax.saving._models import decode_model, encode_model
from igjax.saving._results import decode_result, encode_result
from igjax.special._arrays import in_float64

VERSION = 1


def save(item: Parametric | FitResult, path: str | os.PathLike[str]) -> None:
    """Write a copula, a `Joint`, a `Censored` model or a `FitResult` as JSON.

    The file is replaced in one step, so a failure leaves an earlier one as it was. The data of a
    fit are not saved, though masks, per-row parameters and an `Empirical` margin are.

    Raises:
        ValueError: If the model has a part that is your own code, or would not load again.
    """
    if not isinstance(item, Parametric | FitResult):
        raise ValueError(
            "save takes a copula, a Joint, a Censored model or a FitResult, and then the path; "
            f"received {type(item).__name__} first."
        )
    with in_float64():
        if isinstance(item, FitResult):
            body, remedy = {"fit": encode_result(item)}, " Fit again, or save the numbers yourself."
        else:
            body, remedy = {"model": encode_model(item)}, ""
        text = json.dumps(
            {"format": "igjax", "version": VERSION, **body}, indent=1, allow_nan=False
        )
        try:
            _decode(json.loads(text))
        except ValueError as error:
            raise ValueError(
                f"This cannot be saved, since it would not load. {error}{remedy}"
            ) from None
    # A list of numbers goes on one line. JSON has no raw line break inside a string.
    text = re.sub(
        r'\[\n[^][{}"]*\]', lambda found: re.sub(r"\n *", "", found[0].replace(",", ", ")), text
    )
    _write(Path(path).resolve(), text + "\n")


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Raises:
        ValueError: If the file is damaged, is not igjax's, or comes from a newer version.
    """
    raw = Path(path).read_bytes()
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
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
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged: {cause}. Save it again.") from None


def _decode(document: dict[str, Any]) -> Any:
    return decode_result(document["fit"]) if "fit" in document else decode_model(document["model"])


def _write(path: Path, text: str) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
