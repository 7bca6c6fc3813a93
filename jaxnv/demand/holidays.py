"""A country's holidays, under names that stay the same from year to year."""

import datetime
import functools
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxnv.errors import InputError, listing, nearest

_MOST_DAYS_A_YEAR = 20  # A name with more is no occasion: Sweden counts every Sunday.
_NO_DAYS = np.empty(0, "datetime64[D]")


@dataclass(frozen=True, eq=False)
class Holidays:
    """Each mapping has the dates of each name, in order."""

    public: Mapping[str, np.ndarray] = field(default_factory=dict)
    in_lieu: np.ndarray = field(default_factory=_NO_DAYS.copy)  # days off for a holiday that fell on another day
    observances: Mapping[str, np.ndarray] = field(default_factory=dict)  # no days off, such as Mother's Day

    @functools.cached_property
    def dates(self) -> np.ndarray:
        """Of the public holidays themselves."""
        return np.unique(np.concatenate([_NO_DAYS, *self.public.values()]))


def public_holidays(country: str | None, days: np.ndarray) -> Holidays:
    """From the year before these days until the year after, so that a run-up or an aftermath is never cut off."""
    if country is None:
        return Holidays()
    return _holidays(*_place(country), range(days[0].item().year - 1, days[-1].item().year + 2))


def on_regions(country: str | None, after: datetime.date) -> list[str]:
    """A note, if no region is named and some region has a holiday of its own in the year `after` that day."""
    if country is None or (place := _place(country))[1] is not None:
        return []
    code, year, regional = place[0], after.year, defaultdict[tuple[Any, str], list[str]](list)
    national = _calendar(code, None, range(year, year + 2))
    for region in national.subdivisions:
        for day, name in _calendar(code, region, range(year, year + 2)).items():
            if day not in national and 0 < (day - after).days <= 366:
                regional[day, name].append(region)
    if not regional:
        return []
    (day, name), regions = min(regional.items())
    return [
        f"{code} has regions with holidays of their own, which are left out: the next is {name} on {day}, in "
        f'{listing(regions, 3)}. Name yours, as in country = "{code}-{regions[0]}"; they are '
        f"{', '.join(national.subdivisions)}"
    ]


def _place(country: str) -> tuple[str, str | None]:
    """The codes of the country and of its region."""
    import holidays

    code, _, region = country.strip().upper().partition("-")
    known, place = holidays.list_supported_countries(), "[forecast] country"
    if code not in known:
        match = nearest(code, known)
        remedy = f"did you mean {match!r}?" if match and len(code) <= 3 else 'give its ISO code, such as "DE" or "US"'
        raise InputError(f"{country!r} is not a known country; {remedy}", place=place)
    regions = {name.upper(): name for name in known[code]}
    if region and region not in regions:
        raise InputError(f"{region!r} is not a region of {code}; it has {', '.join(regions) or 'none'}", place=place)
    return code, regions.get(region)


def _calendar(code: str, region: str | None, years: range, **keys: Any) -> Any:
    """The language is fixed, as the package would otherwise follow the machine's locale."""
    import holidays

    return holidays.country_holidays(code, subdiv=region, years=years, language="en_US", **keys)


@functools.lru_cache(maxsize=16)
def _holidays(code: str, region: str | None, years: range) -> Holidays:
    days_off, own_days = (_calendar(code, region, years, observed=observed) for observed in (True, False))
    public = _by_name(own_days)
    # Even without observed days, the package lists those that a government swapped for a working weekend.
    swapped = {name for name in public if _inside(own_days, "substituted_label", name)}
    in_lieu = [np.array(sorted(days_off.keys() - own_days.keys()), "datetime64[D]"), *map(public.pop, swapped)]
    every = _by_name(_calendar(code, region, years, observed=False, categories=own_days.supported_categories))
    observances = {name: dates for name, dates in every.items() if name not in public and name not in swapped}
    return Holidays(public, np.unique(np.concatenate(in_lieu)), observances)


def _by_name(calendar: Any) -> dict[str, np.ndarray]:
    """Two holidays on one day are told apart. A date that is not yet certain has "(estimated)" in its name."""
    dates = defaultdict(list)
    for day in sorted(calendar):
        for name in calendar.get_list(day):
            dates[_inside(calendar, "estimated_label", name) or name].append(day)
    most = _MOST_DAYS_A_YEAR * len(calendar.years)
    return {name: np.array(days, "datetime64[D]") for name, days in dates.items() if len(days) <= most}


def _inside(calendar: Any, label: str, name: str) -> str | None:
    """What stands for %s, if the name has the form of one of the calendar's labels, such as "%s (estimated)"."""
    form = calendar.tr(getattr(calendar, label, None) or "%s")
    match = re.fullmatch("(.+)".join(map(re.escape, form.split("%s", 1))), name)
    return match[1] if match and "%s" in form and form != "%s" else None
