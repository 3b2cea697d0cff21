"""Which incidents of two verdicts on one record are the same. `end` is when the record ends."""

from ._incident import Incident
from ._verdict import Verdict


def overlap(first: Incident, second: Incident, end: float) -> float:
    """Return the share of their joint span that two incidents have in common."""
    starts = first.start, second.start
    ends = [end if each.end is None else each.end for each in (first, second)]
    return (min(ends) - max(starts)) / (max(ends) - min(starts))


def paired(
    data: Verdict, model: Verdict, end: float
) -> list[tuple[Incident | None, Incident | None]]:
    """Pair the incidents that blame the same and overlap; None stands beside the others."""
    left = list(model.incidents)
    pairs: list[tuple[Incident | None, Incident | None]] = []
    for incident in data.incidents:
        alike = (other for other in left if _blamed(other) == _blamed(incident))
        match = next((other for other in alike if overlap(incident, other, end) > 0), None)
        pairs.append((incident, match))
        left = [other for other in left if other is not match]
    return pairs + [(None, other) for other in left]


def _blamed(incident: Incident) -> str:
    named = sorted(incident.channels) if incident.cause in ("sensor", "input") else []
    return f"{incident.cause} {', '.join(named)}".strip()


def headline(incident: Incident | None) -> str:
    """Return the cause and the span in a few words."""
    if incident is None:
        return "none"
    start, end = incident._when
    return f"{_blamed(incident)} from {start}" + f" to {end}" * bool(end)
