"""A reversible guard for CSV cells that a spreadsheet would run as a formula."""

import re

# Apostrophes already in front get one more, so that taking one off is always the exact inverse.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would read as a formula.

    Example:
        >>> protect("-7d_jQ"), protect("Tokyo")
        ("'-7d_jQ", 'Tokyo')
    """
    return "'" + text if _FORMULA.match(text) else text


def unprotect(text: str) -> str:
    """The text that :func:`protect` was given."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
