"""Warnings that point at the user's line, however deep they arise."""

import contextlib
import os
import traceback
import warnings
from pathlib import Path

_OURS = f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the first caller outside this package."""
    files = (frame.filename for frame in reversed(traceback.extract_stack()))
    depth = next((depth for depth, file in enumerate(files, 1) if not file.startswith(_OURS)), 1)
    warnings.warn(message, category, stacklevel=depth)
