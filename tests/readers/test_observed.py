"""The tables that a fit reads. All numbers are made up."""

import datetime as dt
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from metapop.readers.given import given
from metapop.readers.samples.observed import read_observations
from metapop.readers.tables import open_table
from metapop.readers.text_files import Unreadable
from metapop.wording import Remark

DEFAULTS = {"time": None, "site": None, "origin": None, "are_counts": True, "columns": {}, "select": {}}
AMOUNTS = {"are_counts": False}


def read(data, strategies="ab", covariates=(), **keys):
    """`strategies` may be by role."""
    data = data.replace("|", "\n").encode() if isinstance(data, str) else given(data) or data
    simplices = strategies if isinstance(strategies, dict) else {"": list(strategies)}
    table = open_table(
        data, [*(name for own in simplices.values() for name in own), *covariates, "time", "site"]
    )
    return read_observations(table, simplices, covariates, **DEFAULTS | keys)


def dated(*dates, **keys):
    return read("time;a;b|" + "|".join(f"{date};1;2" for date in dates), **keys)


# Each with what its notes say.
FORMS = {
    "wide": ("Site,Time (h),a,b|P,1.5,3,1|Q,0,0,8|p ,0,1,3", ""),
    "the rest": ("site,time,a,total|P,0,1,4|P,1.5,3,4|Q,0,0,8", "b is left out"),
    "shares": ("site,time,a,b,n|P,0,0.25,0.75,4|P,1.5,0.75,0.25,4|Q,0,0,1,8", "shares were multiplied by n"),
    "one share": ("site,time,b,n|P,0,0.75,4|P,1.5,0.25,4|Q,0,1,8", "rest of n"),
    "percent signs": ("site,time,a,n|P,0,25%,4|P,1.5,75 %,4|Q,0,0,8", "percentages"),
    "percent in the heading": ("site,time,a (%),n|P,0,25,4|P,1.5,75,4|Q,0,0,8", "percentages"),
    "percentages": ("site,time,a,b,n|P,0,25,75,4|P,1.5,75,25,4|Q,0,0,100,8", "percentages"),
    "long": ("site,time,type,seen|P,0,a,1|P,0.0,b,3|P,1.5,a,3|P,1.50,b,1|Q,0,b,8", ""),
    "long, with the rest": ("site,time,type,count,total|P,0,a,1,4|P,1.5,a,3,4|Q,0,a,0,8", "b is left out"),
    "long shares": (
        "site,time,type,share,n|P,0,a,0.25,4|P,0,b,0.75,4|P,1.5,a,0.75,4|P,1.5,b,0.25,4|Q,0,b,1,8",
        "multiplied",
    ),
    "long, with totals": (
        "site,time,type,count|P,0,a,1|P,0,b,3|P,0,Total,4|P,1.5,a,3|P,1.5,b,1|P,1.5,Total,4|Q,0,b,8|Q,0,Total,8",
        "left out as totals",
    ),
    "a last total": ("site,time,a,b|P,0,1,3|P,1.5,3,1|Q,0,0,8|Total,,4,12", "left out as totals"),
    "a site's total": ("site,time,a,b|P,0,1,3|P,1.5,3,1|P,Sum,4,4|Q,0,0,8", "left out as totals"),
    "totals by time": (
        "site,time,a,b|P,0,1,3|P,1.5,3,1|Q,0,0,8|All,0,1,11|All,1.5,3,1",
        "left out as totals",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_samples_however_it_is_saved(saved, form):
    text, note = FORMS[form]
    seen = read(saved(text.replace("|", "\n")).read_bytes())
    assert seen.sites == ("P", "Q")
    assert (seen.site.tolist(), seen.times.tolist()) == ([0, 0, 1], [0, 1.5, 0])
    assert seen.amounts.tolist() == [[1, 3], [3, 1], [0, 8]]
    assert note in " ".join(seen.notes) if note else not seen.notes


def test_samples_of_one_time_keep_their_order_and_their_lines():
    seen = read("time,a,b|2,1,1|1,5,0|2,NA,|1,0,0", origin=1)
    assert (seen.sites, seen.unit, seen.origin, seen.time_heading) == (("",), "line", 1, "time")
    assert (seen.lines.tolist(), seen.times.tolist()) == ([3, 5, 2, 4], [0, 0, 1, 1])
    assert seen.amounts.tolist() == [[5, 0], [0, 0], [1, 1], [0, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "time,replicate,type,count|0,1,a,1|0,1,b,2|0,2,a,3|0,2,b,4",
        "time,type,count,batch|0,a,1,x|0,a,3,y|0,b,2,x|0,b,4,y",
    ],
)
def test_the_long_form_may_have_several_samples_of_one_time(text):
    assert read(text).amounts.tolist() == [[1, 2], [3, 4]]


def test_a_remark_does_not_split_a_sample_of_the_long_form():
    seen = read("time,counter,type,count|0,Ann,a,1|0,Bo,b,2|1,Bo,a,3|1,Bo,b,4")
    assert seen.amounts.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "keys", "amounts"),
    [
        ("a,b|1.5,|NA,2.5|NA,NA", AMOUNTS, [[1.5, 0], [0, 2.5], [0, 0]]),
        ("time,a|0,0.25|1,|2,1", AMOUNTS, [[0.25, 0.75], [0, 0], [1, 0]]),
        ("a,total|0.25,0.75|0.5,2", AMOUNTS, [[0.25, 0.5], [0.5, 1.5]]),
        ("a,n|0.33,3|0.143,7|NA,0", {}, [[1, 2], [1, 6], [0, 0]]),
        ("a,n|33.3,3|14.3,7", {}, [[1, 2], [1, 6]]),
        ("a,n|0.125,4", {}, [[0.5, 3.5]]),
        ("a,n|0,3|1,7", {}, [[0, 3], [1, 6]]),
        ("time,type,count|0,a,NA|1,a,1|1,b,2", {}, [[0, 0], [1, 2]]),
        (
            "AC,depth,drug|1,4,x|2,9,y",
            {"columns": {"a": "AC", "total": "depth"}, "select": {"drug": "y"}},
            [[2, 7]],
        ),
        ("day,a,b|0,1,2|1,3,4", {"select": {"day": 1}}, [[3, 4]]),
        (
            "site,time,type,count|P,2020-12-14,a,|P,2020-12-14,b,|P,2020-12-15,a,1|P,2020-12-15,b,2",
            {},
            [[0, 0], [1, 2]],
        ),
        ("site,type,count|A,a,1|A,b,2|A,Sum,3|B,a,3|B,b,4|B,Sum,7", {}, [[1, 2], [3, 4]]),
        ("line,type,count|A,a,1|A,b,2|A,All,3|B,a,3|B,b,4|B,All,7", {}, [[1, 2], [3, 4]]),
        ("day,a,b|0,1,2|1,3,4", {"time": ""}, [[1, 2], [3, 4]]),
        ("day,a,b|1,1,2|0,3,4", {"columns": {"time": "day"}}, [[3, 4], [1, 2]]),
        ("site,a,b|All Saints,1,2|P,3,4", {}, [[1, 2], [3, 4]]),
        ("region,time,a,b|P,0,1,2|Q,0,3,4|Total,0,4,6", {}, [[1, 2], [3, 4]]),
    ],
)
def test_amounts(text, keys, amounts):
    assert read(text, **keys).amounts.tolist() == amounts


def test_sites_may_have_several_columns_and_be_covariates():
    text = "plate,well,drug,Fed,a,b|1,A1,0.5,yes,1,2|2,A1,0,FALSE,1,2|1.0,a1,0.50,true,1,2"
    seen = read(text, covariates=["drug", "fed", "s"], site=["plate", "well"])
    assert (seen.sites, seen.site.tolist(), seen.time_heading) == (("1 A1", "2 A1"), [0, 0, 1], "")
    assert {name: own.tolist() for name, own in seen.covariates.items()} == {"drug": [0.5, 0], "fed": [1, 0]}
    assert np.isnan(seen.times).all()
    seen = read(pd.DataFrame({"km": [1.0, 2.5], "a": 1, "b": 2}), covariates=["km"], site=["km"])
    assert (seen.sites, seen.covariates["km"].tolist()) == (("1", "2.5"), [1, 2.5])


@pytest.mark.parametrize(
    ("text", "name", "keys", "is_set"),
    [
        ("a,n|1,4", "N", {}, False),
        ("a,N|1,4", "N", {"columns": {"total": "N"}}, False),
        ("a,b,N|1,3,4", "N", {"columns": {"total": ""}}, True),
        ("a,n,N|1,4,4", "N", {"columns": {"total": "n"}}, True),
        ("a,b,size|1,3,4", "N", {"columns": {"N": "size"}}, True),
        ("a,b,t|1,3,4", "t", {"time": "t"}, False),
        ("a,b,T,time|1,3,4,0", "T", {}, True),
        ("a,b,s|1,3,4", "s", {"columns": {"s": ""}}, False),
        ("a,b|1,3", "A", {}, False),
    ],
)
def test_a_parameter_is_told_from_the_total_the_time_and_a_strategy(text, name, keys, is_set):
    seen = read(text, covariates=[name], **keys)
    assert (seen.amounts.tolist(), list(seen.covariates)) == ([[1, 3]], [name] * is_set)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("region,time,a,b|P,0,1,2|Q,0,3,4|P,1,1,2", 'set fit.site = "region"'),
        ("region,time,a,b|P,0,1,2|Q,1,3,4|P,2,1,2", 'set fit.site = "region"'),
        ("site,flask,time,a,b|P,1,0,1,2|P,2,0,3,4", 'add "flask" to fit.site'),
        ("year,time,a,b|2020,0,1,2|2021,0,3,4", "differ in year were read as samples of one time"),
        ("a,b|25,75|50,50|10,90", 'percentages need a column "total"'),
        ("id,time,a,b,remark|1,0,1,2,wet|2,0,3,4,", ""),
    ],
)
def test_notes(text, note):
    notes = read(text).notes
    assert len(notes) == bool(note)
    assert note in "".join(notes)


def test_a_spreadsheets_day_numbers_get_a_note():
    assert "format them as dates" in read("date,a,b|44179,1,2", time="date").notes[0]


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-12-14", "2021-01-02"),
        ("2020/12/14", "2021/1/2"),
        ("14/12/2020", "02/01/2021"),
        ("14.12.2020", "2.1.2021"),
        ("12/14/2020", "1/2/2021"),
        ("12/14/20", "1/2/21"),
        ("14 Dec 2020", "2nd January 2021"),
        ("14-Dec-20", "02-Jan-21"),
        ("Dec 14, 2020", "January 2, 2021"),
        ("20201214", "20210102"),
        ("2020-W51", "2020-W53-6"),
        ("2020-12-14T00:00:00+01:00", "2021-01-01T23:00:00Z"),
        ("12/14/2020 12:00 AM", "1/2/2021 0:00"),
    ],
)
def test_dates(dates):
    seen = dated(*dates)
    assert (seen.times.tolist(), seen.origin) == ([0, 19], pd.Timestamp("2020-12-14"))


@pytest.mark.parametrize(
    "origin", ["2020-12-13", "13 Dec 2020", dt.date(2020, 12, 13), dt.datetime(2020, 12, 13)]
)
def test_the_origin_of_dates(origin):
    assert dated("2020-12-14 06:00", "2020-12-15", origin=origin).times.tolist() == [1.25, 2]


DAYS = pd.date_range("2020-12-14", periods=2, freq="7D")


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.date,
        DAYS.tz_localize("Europe/Zurich"),
        DAYS.to_period("D"),
        DAYS.to_period("W"),
        DAYS - DAYS[0],
    ],
)
def test_dates_in_a_frame_in_its_index_and_in_parquet(times):
    frame = pd.DataFrame({"time": times, "a": 1, "b": 2})
    for data in (frame, frame.set_index("time"), frame.to_parquet()):
        assert read(data).times.tolist() == [0, 7]


def test_an_index_of_dates_needs_no_name():
    seen = read(pd.DataFrame({"a": 1, "b": 2}, DAYS))
    assert (seen.times.tolist(), seen.time_heading) == ([0, 7], "date")


@pytest.mark.parametrize(
    "times", [(dt.date(2020, 1, 2), dt.datetime(2020, 1, 3, 6)), (dt.timedelta(0), dt.timedelta(hours=30))]
)
def test_dates_and_durations_in_a_workbook(times):
    book = openpyxl.Workbook()
    for row in [["time", "a", "b"], *([time, 1, 2] for time in times)]:
        book.active.append(row)
    book.save(data := io.BytesIO())
    assert read(data.getvalue()).times.tolist() == [0, 1.25]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("time,a,b", {}, "has no rows"),
        ("Day,a,b|0,1,2|1,1,2", {}, 'set fit.time = "Day"'),
        ("hrs,a,b|0,1,2|1,1,2", {}, 'set fit.time = "hrs"'),
        ("DayNumber,a,b|0,1,2|1,1,2", {}, 'set fit.time = "DayNumber"'),
        ("seen,a,b|14/12/2020,1,2", {}, 'set fit.time = "seen"'),
        ("seen,a,b|2020-01-01,1,2", {}, 'set fit.time = "seen"'),
        ("date,time,a,b|2020-01-01,08:00:00,1,2|2020-01-02,07:00:00,1,2", {}, "has times of day"),
        ("time,a,b|0,1,2", {"time": "day"}, "mend fit.time"),
        ("time,a,b|0,1,2", {"site": ["well"]}, "mend fit.site"),
        ("time,a,b|0,1,2", {"columns": {"totl": "n"}}, 'did you mean "total"'),
        ("time,a,b|0,1,2|,1,2", {}, "line 3: time is empty"),
        ("site,a,b|P,1,2|,1,2", {}, "line 3: site is empty"),
        (
            "time,a,b|0,1,2|-1.5,1,2",
            {},
            'line 3: time is "-1.5", which is before the origin; set fit.origin = -1.5',
        ),
        ("time,a,b|2020-01-02,1,2", {"origin": "2020-02-01"}, 'set fit.origin = "2020-01-02"'),
        ("time,a,b|2020-01-02,1,2", {"origin": 0}, "has dates, but fit.origin is 0"),
        ("time,a,b|2020-01-02,1,2", {"origin": "01/02/2019"}, "has dates, but fit.origin is 01/02/2019"),
        ("time,a,b|3,1,2", {"origin": "2020-01-01"}, "has no dates"),
        ("time,a,b|01/02/2020,1,2", {}, "may be 01 February 2020 or 02 January 2020"),
        ("time,a,b|2020-01-02,1,2|2020-01-03,1,2|14/01/2020,1,2", {}, "line 4"),
        ("time,a,b|2021-02-28,1,2|2021-02-29,1,2", {}, "line 3"),
        ("time,a,b|20210228,1,2|20210229,1,2", {}, "line 3"),
        ("time,a,b|2021-02-28 25:00,1,2", {}, "time of day"),
        ("time,a,b|0:00:00,1,2|0:00:1.2.3,1,2", {}, "line 3"),
        ("time,a,b|202051,1,2", {}, "a year with its month or week"),
        ("time,a,b|4 h,1,2", {}, "plain number"),
        ("a,b|1,2|1,-2", AMOUNTS, 'line 3: b is "-2"; give 0 or more'),
        ("a,b|1,2|1,", {}, "line 3: the sample has no count of b"),
        ("time,type,count|0,a,1|0,b,NA", {}, "has no count of b"),
        ("a,b|1,2|1.5,2", {}, "line 3 has 1.5, 2, which are not counts; give the counts"),
        ("a,b|25%,75%", {}, 'fit.observed = "amounts"'),
        ("a,n|25%,4|0.5,4", {}, "other cells have a percent sign"),
        ("a (%),n|0.5,400", {}, "may be shares or percentages"),
        ("a,n|1,9|2,9|3,9|4,9|4.5,9", {}, "line 6 has 4.5"),
        ("a,n|0.1,9|0.2,9|0.3,9|0.4,9|0.5,9|6,9", {}, "which are not counts"),
        ("a,b,n|0.5,0.5,4|0.5,0.5,4|0.5,0.25,4", {}, "line 4: the shares add up to 0.75"),
        ("time,a|0,3", {}, 'add a column "total"'),
        ("time,a|0,3.5", AMOUNTS, 'add a column "total"'),
        ("a,total|5,9|5,4", {}, 'line 3: total is "4", but the strategies add up to 5'),
        ("a,b,total|1,2,4", {}, "add up to 3"),
        ("a,total|5,9|5,", {}, "line 3: total is empty"),
        ("a,n,total|1,4,9", {}, "could each be the size"),
        ("time,type,count|0,a,1|0,b,2|0,a,3", {}, "line 2 and line 4 both give a at one site and time"),
        ("time,type,count|0,a,1|0,c,2", {}, "not one of game.strategies"),
        ("site,time,a,b|P,0,1,2|Q,0,1,2|Total,0,9,9", {}, "line 4 is labelled like a total"),
        ("site,s,a,b|P,0,1,2|P,1,1,2", {"covariates": ["s"]}, 'line 3: s is "1", but "0" in line 2'),
        ("site,s,type,count|P,0,a,2|P,1,b,2", {"covariates": ["s"]}, 'line 3: s is "1"'),
        ("km,a,b|0,1,2|1,1,2", {"covariates": ["km"]}, 'fit.site, which may be "km" itself'),
        ("s,a,b|high,1,2", {"covariates": ["s"]}, 'fit.columns = { s = "" }'),
        ("N,a,b|3,1,2", {"covariates": ["N"]}, 'fit.columns = { total = "N" } for the first'),
        ("t,a,b|3,1,2", {"covariates": ["t"]}, 'fit.time = "t" for the first'),
        ("t,a,b|3,1,2", {"covariates": ["T"]}, 'set fit.time = "t"'),
        ("time,a,b|3,1,2", {"covariates": ["time"]}, 'fit.time = "" for the second'),
    ],
)
def test_refusals(text, keys, message):
    with pytest.raises(Unreadable, match=re.escape(message)):
        read(text, **keys)


ROLES = {"host": ["a", "b"], "parasite": ["c", "d", "e"]}
BY_ROLE = {
    "wide": "time,a,b,c,d,e|0,1,3,2,0,8|1,2,2,,,|2,,,5,5,0",
    "own totals": "time,a,host total,c,d,n_parasite|0,1,4,2,0,10|1,2,4,,,|2,,,5,5,10",
    "shares of one": "time,a,b,c,d,e,parasite_total|0,1,3,0.2,0,0.8,10|1,2,2,,,,|2,,,0.5,0.5,0,10",
    "a total of all": "time,a,b,c,d,e,total|0,1,3,2,0,8,14|1,2,2,,,,4|2,,,5,5,0,10",
    "long": "time,role,type,count|0,host,a,1|0,host,b,3|0,parasite,c,2|0,parasite,e,8|1,host,a,2|1,host,b,2"
    "|2,parasite,c,5|2,parasite,d,5",
    "long, with the rest": "time,type,count,total|0,a,1,4|0,c,2,10|1,a,2,4|2,c,5,10|2,d,5,10",
}


@pytest.mark.parametrize("form", BY_ROLE)
def test_each_role_has_its_own_total_and_may_be_missing(form):
    assert read(BY_ROLE[form], ROLES).amounts.tolist() == [[1, 3, 2, 0, 8], [2, 2, 0, 0, 0], [0, 0, 5, 5, 0]]


def test_a_role_that_the_table_lacks_is_a_warning_only_beside_unread_numbers():
    for text in ("time,a,b|0,1,3", "time,type,count|0,a,1|0,b,3", "time,a,b,cc,dd|0,1,3,2,2"):
        (note,), amounts = (found := read(text, ROLES)).notes, found.amounts
        assert amounts.tolist() == [[1, 3, 0, 0, 0]] and note.startswith(
            "parasite: nothing gives c or d or e"
        )
        assert isinstance(note, Remark) == ("cc" not in text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,a,b,c,d,e|0,1,3,2,,8", "parasite: line 2: the sample has no count of d"),
        ("time,a,c,d,e|0,2,2,0,8", 'add a column "host_total"'),
        ("time,a,b,c|0,1,3,2", 'no column named "d" or "e"'),
        ("time,x,y|0,1,3", 'no column named "a" or "b"'),
    ],
)
def test_a_role_that_is_given_in_part_is_refused(text, words):
    with pytest.raises(Unreadable, match=re.escape(words)):
        read(text, ROLES)
