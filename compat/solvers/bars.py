"""Progress bars, which appear only where someone is watching."""

import sys
import warnings
from typing import Any


def is_watched() -> bool:
    """Whether standard error is a terminal, or this is a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def new_bar(**options: Any) -> Any:
    """A tqdm bar that leaves no trace. tqdm is imported only now, as that takes a while."""
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm
    return tqdm(leave=False, **options)
