"""Limits on a design's size, each checked before the memory is taken."""

MAX_FORMULA_LENGTH = 1_000_000
MAX_COLUMNS = 100_000
MAX_INTERACTION_ORDER = 10
MAX_BASIS = 10_000  # columns of one spline or polynomial, unless there are more rows
MAX_LEVELS = 2_000
MAX_ENVIRONMENTS = 10_000


def check_size(count: int, what: str, limit: int = MAX_COLUMNS) -> None:
    """Refuse a formula that asks for more than `limit` of something."""
    if count > limit:
        raise ValueError(
            f"The formula asks for {count:,} {what}; the limit is {limit:,}. "
            "Use fewer terms or interactions, or write '.' for all the other columns."
        )
