"""The progress line."""

from tqdm import tqdm

_SECONDS_BEFORE_SHOWING = 1.0


def progress_bar(name: str, wanted: bool, total: int | None = None) -> tqdm:
    """It shows on a terminal only, and leaves nothing behind."""
    unit, quiet = " steps" if total is None else "", None if wanted else True
    return tqdm(
        desc=name, total=total, unit=unit, delay=_SECONDS_BEFORE_SHOWING, leave=False, disable=quiet
    )
