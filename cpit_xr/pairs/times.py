"""Dates of any calendar, plain numbers and leads, as comparable numbers."""

from __future__ import annotations

import datetime
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from cpit_xr.pairs.dimensions import LEAD, START, VALID_TIME, find_coord, holds_dates, role_of

Duration = str | int | float | datetime.timedelta | np.timedelta64

_SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("min", "minute"), 60),
    **dict.fromkeys(("h", "hr", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86400),
    "pentad": 5 * 86400,
    "week": 7 * 86400,
}
_MONTHS = {"month": 1, "year": 12}
_DAY = np.timedelta64(1, "D")


def decoded(times: xr.DataArray) -> xr.DataArray:
    """Load a time coordinate, as dates if it was left as numbers since an epoch."""
    variable = times.variable.to_base_variable().compute()
    if variable.dtype.kind in "iuf" and " since " in str(variable.attrs.get("units", "")):
        variable = xr.coders.CFDatetimeCoder().decode(variable).compute()
    return xr.DataArray(variable, name=times.name)


def stamps(times: xr.DataArray) -> np.ndarray:
    """Return numbers that order the times and are equal for the same date in any encoding."""
    times = decoded(times)
    if not holds_dates(times):
        return times.values
    if times.dtype.kind == "O":
        month, days = (
            times.dt.year.values.astype(np.int64) * 12 + times.dt.month.values - 1,
            times.dt.day.values - 1,
        )
        into_month = days + elapsed_days(times) % 1
    else:
        months = times.values.astype("M8[M]")
        month, into_month = months.astype(np.int64) + 1970 * 12, (times.values - months) / _DAY
    milliseconds = np.round(np.nan_to_num(into_month) * 86_400_000).astype(np.int64)
    return np.where(np.isnan(into_month), -1, month * 31 * 86_400_000 + milliseconds)


def elapsed_days(times: xr.DataArray) -> np.ndarray:
    """Return days since 1970 in the times' own calendar. Plain numbers count as days."""
    times = decoded(times)
    if times.dtype.kind == "M":
        return (times.values - np.datetime64(0, "s")) / _DAY
    if holds_dates(times):
        return np.asarray(cftime.date2num(times.values, "days since 1970-01-01"), dtype=float)
    if times.dtype.kind not in "iuf":
        raise ValueError(
            f"the labels of {times.name!r} are neither dates nor numbers ({times.dtype}), "
            "so they cannot be put in order; convert them"
        )
    return times.values.astype(float)


def has_dates(times: xr.DataArray) -> bool:
    """Tell whether a coordinate holds dates, decoded or not."""
    return holds_dates(times) or " since " in str(times.attrs.get("units", ""))


def year_fraction(times: xr.DataArray) -> xr.DataArray:
    """Return the day of year as a share of that year's length, from 0 to 1."""
    date = decoded(times).dt
    return (date.dayofyear - 1) / date.days_in_year


def in_days(duration: Duration, argument: str) -> float:
    """Return a duration such as ``"36h"`` in days. A plain number is days already."""
    if isinstance(duration, int | float | np.number) and not isinstance(duration, np.timedelta64):
        days = float(duration)
    else:
        days = _timedelta(duration, argument) / _DAY
    if not days >= 0:
        raise ValueError(f"{argument}={duration!r} must not be negative")
    return float(days)


def check_unique(times: xr.DataArray, of: str) -> None:
    """Refuse a missing time, or one that occurs twice."""
    if times.isnull().any():
        raise ValueError(f"{times.name!r} of the {of} has a missing label; drop that case")
    repeated = pd.Index(stamps(times)).duplicated()
    if repeated.any():
        raise ValueError(
            f"duplicate time in the {of}: {label(decoded(times).values[repeated][0])} occurs more "
            f"than once in {times.name!r}; keep one with .drop_duplicates({times.name!r})"
        )


def check_comparable(ours: xr.DataArray, theirs: xr.DataArray, what: str) -> None:
    """Refuse to match times whose kinds share no dates."""
    kinds = [_kind(decoded(times)) for times in (ours, theirs)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"the forecast's times are {kinds[0]} but those of {what} are {kinds[1]}; "
            "put both on one calendar, for instance with .convert_calendar()"
        )


def label(value: Any) -> str:
    """Write one label for an error message."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="s"))
    return str(pd.Timedelta(value) if isinstance(value, np.timedelta64) else value)


def lead_durations(lead: xr.DataArray, units: str | None = None) -> np.ndarray | None:
    """Return leads as timedeltas, or None where their units are absent or have no fixed length."""
    if lead.dtype.kind == "m":
        return lead.values.astype("m8[ms]")
    seconds = _SECONDS.get(_unit_name(lead, units))
    if seconds is None:
        return None
    return np.round(lead.values.astype(float) * seconds).astype("m8[s]").astype("m8[ms]")


def valid_times(
    data: xr.DataArray, dim: str, lead: Duration | None = None, lead_units: str | None = None
) -> xr.DataArray:
    """Return the time that each value of `data` is about.

    `lead` names the lead coordinate, or is the lead itself. Without it a valid-time coordinate
    is trusted first, then the start plus a lead coordinate, then the labels of `dim`.
    """
    start = decoded(data[dim])
    if isinstance(lead, str) and lead in data.coords:
        return _after(start, data[lead], lead_units)
    if lead is not None:
        is_number = isinstance(lead, int | float)
        given = xr.DataArray(lead if is_number else _timedelta(lead, "lead"), name="lead")
        return start if lead == 0 else _after(start, given, lead_units)
    valid_name = find_coord(data.drop_vars(dim, errors="ignore").to_dataset(name="_"), VALID_TIME)
    if valid_name not in (None, dim) and has_dates(data[valid_name]):
        valid = decoded(data[valid_name])
        if dim in valid.dims or data.sizes[dim] == 1:
            return valid.broadcast_like(start)
    lead_name = find_coord(data, LEAD)
    if lead_name is None:
        return start
    if role_of(data, dim) is not VALID_TIME:
        return _after(start, data[lead_name], lead_units)
    if lead_name in data.dims and dim.lower() in START.names:
        raise ValueError(
            f"{dim!r} is marked as valid time (standard_name 'time') but stands beside the lead "
            f"dimension {lead_name!r}; pass lead={lead_name!r} if it holds start times, or lead=0"
        )
    return start


def days_ahead(data: xr.DataArray, dim: str) -> xr.DataArray | None:
    """Return how many days after its issue each value is valid, or None if `data` does not say."""
    lead = find_coord(data, LEAD)
    durations = None if lead is None else lead_durations(data[lead])
    if durations is not None:
        return xr.DataArray(durations / _DAY, dims=data[lead].dims)
    if find_coord(data, VALID_TIME) in (None, dim):
        return None
    valid = valid_times(data, dim)
    return valid.copy(data=elapsed_days(valid)) - xr.DataArray(elapsed_days(data[dim]), dims=dim)


def _after(start: xr.DataArray, lead: xr.DataArray, units: str | None) -> xr.DataArray:
    """Add leads to start times."""
    leads = lead.variable.to_base_variable().compute()
    unit, dated = _unit_name(lead, units), holds_dates(start)
    if not dated and leads.dtype.kind != "m" and (unit == "step" or not leads.any()):
        return start + xr.DataArray(leads)
    if not dated:
        raise ValueError(
            f"the times {start.name!r} are plain numbers, so the lead {lead.name!r} is ambiguous; "
            "give it as numbers and pass lead_units='steps' to add them, or pass lead=0"
        )
    if unit in _MONTHS and leads.dtype.kind != "m":
        months = xr.DataArray(leads) * _MONTHS[unit]
        if (months % 1 != 0).any():
            raise ValueError(
                f"the lead {lead.name!r} is not in whole months; add a valid_time coordinate"
            )
        return xr.apply_ufunc(np.vectorize(_add_months, otypes=[start.dtype]), start, months)
    durations = lead_durations(lead, units)
    if durations is None:
        found = f"the unknown units {unit!r}" if unit else "no units"
        raise ValueError(
            f"the lead {lead.name!r} has {found}, so its valid times are ambiguous; "
            "say what it counts with lead_units=, such as 'hours' or 'days'"
        )
    shift = durations if start.dtype.kind == "M" else durations.astype(object)
    return xr.DataArray(start.variable + xr.Variable(lead.dims, shift), name=start.name)


def _add_months(date: Any, months: float) -> Any:
    if isinstance(date, cftime.datetime):
        year, month = divmod(date.year * 12 + date.month - 1 + int(months), 12)
        first = date.replace(year=year, month=month + 1, day=1)
        return first.replace(day=min(date.day, first.daysinmonth))
    return (pd.Timestamp(date) + pd.DateOffset(months=int(months))).to_datetime64()


def _unit_name(lead: xr.DataArray, units: str | None) -> str:
    name = str(units or lead.attrs.get("units", "")).strip().lower()
    return name.removesuffix("s") if len(name) > 2 else name


def _timedelta(duration: Any, argument: str) -> np.timedelta64:
    text = isinstance(duration, str)
    try:
        if text and duration.strip().replace(".", "").isdigit():
            raise ValueError  # pandas would read a bare number as nanoseconds.
        spelled = duration[:-1] + "D" if text and duration.endswith("d") else duration
        return pd.Timedelta(spelled).to_timedelta64()
    except ValueError:
        raise ValueError(
            f"{argument}={duration!r} is not a duration; write it like '24h' or '5D'"
        ) from None


def _kind(times: xr.DataArray) -> str:
    if not holds_dates(times):
        return "plain labels"
    return "360-day dates" if times.dt.calendar == "360_day" else "dates"
