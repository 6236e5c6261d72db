"""Dates of any calendar, plain numbers and durations, as comparable numbers."""

from __future__ import annotations

import datetime
import numbers
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from cpit_xr.data.dimensions import holds_dates
from cpit_xr.data.labels import plain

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
_MILLISECONDS_A_DAY = 86_400_000
_DAY = np.timedelta64(1, "D")
_BY_MONTH = re.compile(r"\s*(month|year)s? since +(\d+)(?:-(\d+))?", re.IGNORECASE)


def decoded(times: xr.DataArray) -> xr.DataArray:
    """Load a time coordinate, as dates if it was left as numbers since an epoch."""
    variable = plain(times.variable.to_base_variable().compute())
    if variable.dtype.kind in "iuf" and " since " in str(variable.attrs.get("units", "")):
        variable = from_epoch(variable, times.name)
    return xr.DataArray(variable, name=times.name)


def from_epoch(numbers: xr.Variable, name: object) -> xr.Variable:
    """Decode CF times. Months and years follow the calendar, as the IRI library means them."""
    units, calendar = str(numbers.attrs["units"]), numbers.attrs.get("calendar")
    attrs = {key: value for key, value in numbers.attrs.items() if key not in ("units", "calendar")}
    if (epoch := _BY_MONTH.match(units)) and calendar != "360_day":
        months = numbers.values * (12.0 if epoch[1].lower() == "year" else 1.0)
        months = np.round(months + 12 * (int(epoch[2]) - 1970) + int(epoch[3] or 1) - 1, 4)
        whole = np.floor(months).astype("M8[M]")
        days = ((whole + 1).astype("M8[D]") - whole) / _DAY * (months % 1)
        return xr.Variable(numbers.dims, whole + as_duration(days).astype("m8[s]"), attrs)
    if calendar in ("360", "365", "366"):
        numbers = numbers.copy(deep=False)
        numbers.attrs["calendar"] = f"{calendar}_day"
    try:
        return xr.coders.CFDatetimeCoder().decode(numbers).compute()
    except (ValueError, OverflowError):
        raise ValueError(
            f"the times {name!r} have the units {units!r} and the calendar {calendar!r}, which "
            "cannot be decoded; correct these attributes, or assign dates"
        ) from None


def stamps(times: xr.DataArray) -> np.ndarray:
    """Return numbers that order the times and are equal for the same date in any encoding."""
    times = decoded(times)
    if not holds_dates(times):
        return times.values
    # Decoding leaves microseconds of noise, which must not carry a date into the month before.
    if times.dtype.kind == "O":
        times = times.copy(data=times.values + datetime.timedelta(microseconds=500))
        date = times.dt
        month = date.year.values.astype(np.int64) * 12 + date.month.values - 1
        seconds = ((date.day - 1) * 24 + date.hour) * 3600 + date.minute * 60 + date.second
        into_month = seconds.values.astype(np.int64) * 1000 + date.microsecond.values // 1000
    else:
        rounded = (times.values.astype("M8[us]") + np.timedelta64(500, "us")).astype("M8[ms]")
        months = rounded.astype("M8[M]")
        month, into_month = months.astype(np.int64) + 1970 * 12, (rounded - months).astype(np.int64)
    return np.where(times.isnull(), -1, month * 31 * _MILLISECONDS_A_DAY + into_month)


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
    return holds_dates(plain(times.variable)) or " since " in str(times.attrs.get("units", ""))


def year_fraction(times: xr.DataArray) -> xr.DataArray:
    """Return the day of year as a share of that year's length, from 0 to 1."""
    dates = decoded(times)
    if dates.dtype.kind != "M":
        return (dates.dt.dayofyear - 1) / dates.dt.days_in_year
    year = dates.values.astype("M8[Y]")  # This is quicker than xarray's accessor.
    first, following, day = (values.astype("M8[D]") for values in (year, year + 1, dates.values))
    return xr.DataArray((day - first) / (following - first), dates.coords, dates.dims)


def hours_of_day(days: np.ndarray) -> np.ndarray:
    """Return the hour of each of the `elapsed_days` of some dates."""
    return np.round(days * 86400).astype(np.int64) // 3600 % 24


def is_number(duration: object) -> bool:
    """Tell a plain number from a duration with units; NumPy counts its timedeltas as integers."""
    return isinstance(duration, numbers.Real) and not isinstance(duration, np.timedelta64)


def as_timedelta(duration: Any, argument: str) -> np.timedelta64:
    """Read a duration that carries its units, such as ``"36h"``."""
    spelt = re.sub(r"(?<=\d)d\b", "D", duration) if isinstance(duration, str) else duration
    try:
        parsed = pd.Timedelta(spelt)
    except ValueError:
        parsed = pd.NaT
    # pandas would read a bare number as nanoseconds.
    if pd.isna(parsed) or re.fullmatch(r"[-+\d.e\s]+", str(duration)):
        raise ValueError(f"{argument}={duration!r} is not a duration; write it like '24h' or '5D'")
    return parsed.to_timedelta64()


def in_days(duration: Any, argument: str) -> float:
    """Return a duration such as ``"36h"`` in days. A plain number is days already."""
    days = float(duration if is_number(duration) else as_timedelta(duration, argument) / _DAY)
    if not days >= 0:
        raise ValueError(f"{argument}={duration!r} must not be negative")
    return days


def check_unique(times: xr.DataArray, of: str) -> None:
    """Refuse a missing time, or one that occurs twice."""
    if decoded(times).isnull().any():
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
            + (
                "assign dates to the plain labels, for instance with pandas.to_datetime()"
                if "plain labels" in kinds
                else "put both on one calendar with .convert_calendar('standard', align_on='date')"
            )
        )


def label(value: Any) -> str:
    """Write one label for an error message."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="s"))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(pd.Timedelta(value) if isinstance(value, np.timedelta64) else value)


def time_unit(lead: xr.DataArray) -> str:
    """Return what a numeric lead counts, in the singular, or nothing."""
    name = str(lead.attrs.get("units", "")).strip().lower()
    return name.removesuffix("s") if len(name) > 2 else name


def is_duration(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate holds timedeltas, or numbers in a unit of fixed length."""
    return coord.dtype.kind == "m" or (coord.dtype.kind in "iuf" and time_unit(coord) in _SECONDS)


def lead_durations(lead: xr.DataArray) -> np.ndarray | None:
    """Return leads as timedeltas, or None where their units are absent or have no fixed length."""
    if not is_duration(lead):
        return None
    if lead.dtype.kind == "m":
        return lead.values.astype("m8[ms]")
    seconds = np.round(lead.values.astype(float) * _SECONDS[time_unit(lead)])
    return seconds.astype("m8[s]").astype("m8[ms]")


def days_between(start: xr.DataArray, end: xr.DataArray) -> xr.Variable:
    """Return the days from `start` to `end`, broadcast against each other."""
    return xr.Variable(end.dims, elapsed_days(end)) - xr.Variable(start.dims, elapsed_days(start))


def as_duration(days: np.ndarray) -> np.ndarray:
    """Return days as timedeltas, to the second."""
    return np.round(np.asarray(days, float) * 86400).astype("m8[s]").astype("m8[ns]")


def shifted(times: xr.DataArray, durations: xr.DataArray) -> xr.DataArray:
    """Add durations to dates of any calendar."""
    # Plain arrays, because xarray would turn Python's timedeltas back into NumPy's.
    times, shift = xr.broadcast(times, durations)
    steps = shift.values.astype("m8[ms]")
    steps = steps if times.dtype.kind == "M" else steps.astype("m8[us]").astype(object)
    return xr.DataArray(times.values + steps, dims=times.dims, name=times.name)


def months_after(times: xr.DataArray, months: xr.DataArray) -> xr.DataArray:
    """Add whole calendar months. A day that a month lacks becomes its last."""
    times, months = xr.broadcast(times, months)
    dates, count = times.values, months.values.astype(np.int64)
    if times.dtype.kind == "M":
        month, day = dates.astype("M8[M]"), dates.astype("M8[D]")
        last = (month + count + 1).astype("M8[D]") - 1
        later = np.minimum((month + count) + (day - month), last) + (dates - day)
    else:
        later = np.vectorize(_add_months, otypes=[object])(dates, count)
    return xr.DataArray(later, dims=times.dims, name=times.name)


def month_numbers(times: xr.DataArray) -> np.ndarray:
    """Return the calendar months of dates, counted from the year 0."""
    return stamps(times) // (31 * _MILLISECONDS_A_DAY)


def _add_months(date: cftime.datetime, months: int) -> cftime.datetime:
    year, month = divmod(date.year * 12 + date.month - 1 + int(months), 12)
    first = date.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(date.day, first.daysinmonth))


def _kind(times: xr.DataArray) -> str:
    if not holds_dates(times):
        return "plain labels"
    return "360-day dates" if times.dt.calendar == "360_day" else "dates"
