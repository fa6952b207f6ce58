"""The results of `erm`, `maximin` and `cmi`."""

from fairm_stats.results.base import Results


class RivalResults(Results):
    """A fit by one of the methods that the paper compares FAIRM with.

    Attributes
    ----------
    invariant_set : list of str
        The design columns that the fit could use: all of them, except for `cmi`.
    """
