"""Tables that once passed for loads, advice that must work, and notes of all that moves."""

import gzip
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fusion_envs import InputError, load_scenario, load_trace
from fusion_envs.core import OptionsError

HOURLY = {"aggregate": "count", "resample": "1h"}
CLOCK = 900 + np.cumsum(np.arange(60) * 37 % 101 + 5.5)
SHIFT = [*range(5, 24), *range(5)]
NIGHT_SHIFTS = "date,hour,year,Gate\n" + "".join(
    f"2019-12-{day},{hour}:00-{hour}:59,2019,{(day - 29) * 24 + n}\n"
    for day in (29, 30, 31)
    for n, hour in enumerate(SHIFT)
)


def rows(header, row, delimiter=","):
    lines = [header] * bool(header) + [row(n, CLOCK[n]) for n in range(60)]
    return "\n".join(delimiter.join(map(str, line)) for line in lines)


NO_TRACES = {
    "messages": (rows(None, lambda n, t: (t, "S", f"m{n}", n % 3, 4000 + n * 31 % 17), "\t"), "3"),
    "jobs": (
        rows(
            ["job", "cores", "class", "submit_time", "start_time"],
            lambda n, t: (f"j{n}", 1 + n % 4, "xy"[n % 2], 90 * t, 90 * t + 3),
        ),
        "class",
    ),
    "named tasks": (
        rows(["Task", "Born", "Size", "Node"], lambda n, t: (f"t{n}", t, n % 7, f"n{n % 3}")),
        "Node",
    ),
    "positions": (
        rows(None, lambda n, t: (37 + n % 7 / 999, 8 + n % 5 / 999, 0, 1.6e9 + int(t)), " "),
        None,
    ),
    "rides with ids": (
        rows(
            ["ride", "begin", "km", "stand"],
            lambda n, t: (f"r{n}", f"2020-02-03 {n // 3:02}:30", 1 + n % 4, "PQ"[n % 2]),
        ),
        "stand",
    ),
}


@pytest.fixture
def write(tmp_path):
    def written(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return written


@pytest.mark.parametrize("name", NO_TRACES)
def test_a_log_is_refused_with_its_columns_and_with_advice_that_counts_every_row(write, name):
    text, source = NO_TRACES[name]
    with pytest.raises(OptionsError, match=r"columns:\n  \w+ \((text|number)\): .+, .+") as refusal:
        load_trace(write(text))
    (advice,) = refusal.value.options
    assert advice.get("by") == source
    assert load_trace(write(text), **advice).values.sum() == 60


def test_events_on_a_simulators_clock_are_counted_by_the_minute(write):
    path = write(NO_TRACES["messages"][0])
    trace = load_trace(path, time="0", unit="s", by="3", aggregate="count")
    expected = pd.crosstab(CLOCK // 60, np.arange(60) % 3)
    assert np.array_equal(trace.values[trace.values.any(axis=1)], expected)
    assert "1min is taken" in trace.notes[0]


def test_advice_that_fails_is_not_given(write):
    path = write("page,2020-01-01,2020-01-02,2020-01-03\na,1,2,3\nb,1,oops,3\nc,2,2,2\nd,3,4,5")
    with pytest.raises(InputError, match="a series in each row") as refusal:
        load_trace(path)
    assert not refusal.value.options
    assert "transpose" not in str(refusal.value)


def test_a_running_total_is_no_load_unless_it_is_asked_for(write):
    times = pd.date_range("2020-01-01", periods=60, freq="h", name="time")
    frame = pd.DataFrame(
        {"meter": CLOCK, "load": CLOCK % 7, "sent": times.as_unit("s").asi8}, times
    )
    with pytest.raises(InputError, match="has no load: 'meter' only rises like a clock"):
        load_trace(frame[["meter"]])
    assert load_trace(frame, columns=["meter"]).values[:, 0] == approx(CLOCK)
    trace = load_trace(frame)
    assert trace.names == ("meter", "load")
    assert "as dates: sent" in trace.notes[0]
    assert "'meter' only rises" in trace.notes[1]


def test_hours_that_wrap_inside_a_date_are_the_next_days(write):
    trace = load_trace(write(NIGHT_SHIFTS))
    assert trace.names == ("Gate",)
    assert trace.values[:, 0].tolist() == list(range(72))
    assert str(trace.moments[0]).startswith("2019-12-29T05")
    assert "15 rows" in trace.notes[1]
    again = load_trace(write(NIGHT_SHIFTS + "2019-12-30,6:00-6:59,2019,35"), aggregate="mean")
    assert again.values[:, 0].tolist() == [*range(25), 30, *range(26, 72)]
    assert again.notes[-2:] == (
        "1 rows were out of order, and are sorted by time.",
        "Averaged 2 rows into 1.",
    )


@pytest.mark.parametrize("options", [{}, {"by": "id"}, {"by": "id", "aggregate": "sum"}])
def test_true_disorder_is_sorted_and_counted_whatever_the_options(write, options):
    hours = [*range(1, 24), 0, *range(24, 96)]
    lines = [
        f"{pd.Timestamp('2020-01-01') + pd.Timedelta(hours=h)},{k},{h}" for k in "ab" for h in hours
    ]
    trace = load_trace(write("\n".join(["time,id,value", *lines])), **options)
    assert trace.values.T.tolist() == [list(range(96))] * 2
    assert trace.notes == ("2 rows were out of order, and are sorted by time.",)


@pytest.mark.parametrize(
    ("frequency", "hours"),
    [("weekly", [168, 168]), ("monthly", [744, 672]), ("10_minutes", [1 / 6] * 2)],
)
def test_a_monash_file_keeps_its_frequency(write, frequency, hours):
    text = f"@relation r\n@frequency {frequency}\n@data\nA:2021-01-04 00-00-00:4,9,2\n"
    trace = load_trace(write(text, "renamed.txt"))
    assert np.diff(trace.hours) == approx(hours)
    assert str(trace.moments[0])[:10] == "2021-01-04"


def test_a_row_that_names_no_series_is_left_out_and_counted(write):
    trips = [("08:05", "a"), ("08:09", ""), ("08:40", "b"), ("09:02", "a"), ("09:59", "a")]
    path = write("at,zone\n" + "".join(f"2020-01-01 {time},{zone}\n" for time, zone in trips))
    trace = load_trace(path, time="at", by="zone", **HOURLY)
    assert trace.values.tolist() == [[1, 1], [2, 0]]
    assert trace.notes == ("Left out 1 rows that name no series, the first in line 3.",)


def test_semicolons_inside_quotes_part_nothing(write):
    lines = [f'05/17/2020,0{h}:40 PM,"a, b;","c; d; ",ok' for h in (1, 2, 2, 4)]
    trace = load_trace(
        write("\n".join(["Day,At,From,To,Note", *lines])), time=["Day", "At"], **HOURLY
    )
    assert trace.values[:, 0].tolist() == [1, 2, 0, 1]
    assert trace.hours[0] == 13


def test_times_with_dots(write):
    trace = load_trace(write("t,A\n" + "".join(f"2020.05.17_09.59.{s},1\n" for s in (57, 58, 59))))
    assert 3600 * trace.hours == approx([35_997, 35_998, 35_999])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux keeps this limit.")
def test_a_trace_too_large_for_the_memory_is_refused_before_it_is_made(write):
    path = write(
        "time\n" + "".join(f"2021-{month:02}-01 00:00:0{month % 7}\n" for month in range(1, 13))
    )
    code = (
        "import resource, sys, psutil, fusion_envs, fusion_envs.data.files.grid\n"
        "fusion_envs.load_trace(sys.argv[1], aggregate='count', resample='1h')\n"
        "resource.setrlimit(resource.RLIMIT_AS, [psutil.Process().memory_info().vms + 10**9] * 2)\n"
        "fusion_envs.load_trace(sys.argv[1], aggregate='count', resample='1s')"
    )
    said = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True).stderr
    assert re.search(r'28,857,605 rows .* GB of memory.* longer step, such as resample="1h"', said)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\x89HDF\r\n\x1a\n\x01\x02", "HDF5"),
        (b"MATLAB 5.0 MAT-file, Platform: x", "MATLAB"),
        ('<?xml version="1.0"?>\n<a>1</a>'.encode("utf-16"), "XML"),
        (gzip.compress(b"<loads>\n<v>1</v>\n</loads>"), "XML"),
        (b"\x80\x04K\x01.", "pickle"),
        (b'[{"t": 1, "v": 2}]', "JSON"),
    ],
    ids=range(6),
)
def test_a_format_that_is_not_read_is_named(write, content, name):
    with pytest.raises(InputError, match=f"format {name},.* pass its array"):
        load_trace(write(content))


def test_a_header_in_angle_brackets_is_no_xml(write):
    assert load_trace(write("<A>,<B>\n1,5\n3,2\n2,4")).names == ("<A>", "<B>")


def features(*geometries):
    points = [
        {"type": "Feature", "properties": {"tags": [1], "name": name, "seats": 3}, "geometry": own}
        for name, own in zip("PQR", geometries, strict=False)
    ]
    return json.dumps({"type": "FeatureCollection", "features": points})


def test_geojson_points_are_sites_and_any_place_projects_onto_their_map(write):
    corners = [[179.995, 60], [-179.995, 60], [179.995, 60.002, 15]]
    text = features(*({"type": "Point", "coordinates": own} for own in corners))
    town = load_scenario(sites=write(text.encode("utf-8-sig"), "sites.json"))
    # A degree of latitude is 111,195 m, and at 60° one of longitude is half of that.
    assert np.array(town.sites) == approx(np.array([[0, 0], [556, 0], [0, 222.4]]), abs=0.1)
    assert town.site_names == ("P", "Q", "R")
    assert town.site_seats == (3, 3, 3)
    stored = type(town)(**town.model_dump(mode="json"))
    x, y = stored.project([60.001, 59.999], 180)
    assert x == approx([278, 278], abs=0.1)
    assert y == approx([111.2, -111.2], abs=0.1)
    with pytest.raises(InputError, match="wrong way round"):
        town.project(180, 60)
    with pytest.raises(InputError, match="needs `sites` from a file of latitudes"):
        load_scenario(town, sites=[[0, 0], [9, 9]]).project(60, 180)
    with pytest.raises(InputError, match="feature 1 is no Point"):
        load_scenario(sites=write(features({"type": "LineString", "coordinates": corners})))


def test_sites_without_a_header_are_told_which_to_add(write):
    with pytest.raises(InputError, match=r"Add a first line .* name,latitude,longitude"):
        load_scenario(sites=write("7,48.1,11.5\n8,48.2,11.5\n9,48.1,11.6"))
