"""Argument checks shared by the data generators."""

from numbers import Integral


def check_count(name: str, value: object, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} is not valid. Pass an integer of at least {least}.")
