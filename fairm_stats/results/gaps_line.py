"""Word what a summary says of missing values."""

from fairm_stats.formula.parse import required_by
from fairm_stats.results.record import Record
from fairm_stats.wording import counted, name_list

_SHOWN = 4  # predictors that some environment never measured


def describe_gaps(record: Record) -> list[str]:
    """Say how much was filled or dropped, and which environments never measured what."""
    gaps = record.gaps
    required = required_by(variable.source for variable in record.encoder.variables)
    shares = gaps.shares.drop(columns=gaps.never_observed).filter(required)
    if shares.empty:
        return []
    counts = (gaps.rows @ shares).sort_values(ascending=False, kind="stable")
    most = name_list(list(counts.index), 30)
    if record.encoder.imputes:
        total = record.nobs * len(required)
        text = (
            f"Gaps: {counts.sum():,.0f} of the predictors' {total:,} values "
            f"({_percent(counts.sum() / total)}) were filled, in {most}."
        )
    else:
        dropped = counted(gaps.rows.sum() - record.nobs, "row")
        text = f'Gaps: {dropped} dropped for gaps in {most}; missing="impute" would use them.'

    unmeasured = [
        f"{name} in {name_list([str(label) for label in shares.index[shares[name] == 1]], 30)}"
        for name in counts.index
        if (shares[name] == 1).any()
    ]
    if unmeasured:
        more = f"; and {len(unmeasured) - _SHOWN:,} more" if len(unmeasured) > _SHOWN else ""
        text += f" Never measured: {'; '.join(unmeasured[:_SHOWN])}{more}."
    return [f"{text} See .gaps."]


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
