"""Files in the layouts of public data sets: read right, or refused with what would read them."""

import re
import shlex
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from pytest import approx

from fusion_envs import InputError, load_trace
from fusion_train.experiments.experiment import load_experiment
from helpers.support import real_data

START = datetime(2022, 5, 2)
# For each event, its minute and its place. No event falls in the third hour; two share a second.
EVENTS = [(4, "b"), (19, "a"), (19, "a"), (52, "b"), (71, "a"), (108, "a"), (187, "b"), (230, "a")]
COUNTS = [[2, 2], [2, 0], [0, 0], [1, 1]]


def at(minutes):
    return START + timedelta(minutes=minutes)


def table(header, rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in [header] * bool(header) + list(rows))


def unix(minutes):
    return int((at(minutes) - datetime(1970, 1, 1)).total_seconds())


def ramp(rows, *starts):
    return np.arange(rows)[:, None] + np.array(starts)


PLACES = {"a": (48.1, 11.5), "b": (48.2, "11.60")}
HOURLY = {"aggregate": "count", "resample": "1h"}
# The text, the options that its refusal must name, more options, the values, and the step (h).
REFUSED = {
    "sensor numbers for a header": (
        table([773869, 767541], ramp(9, 55.5, 60)),
        {"header": True},
        {"step": "5min"},
        ramp(9, 55.5, 60),
        1 / 12,
    ),
    "sensor numbers, and a dead sensor": (
        table([773869, 767541], ramp(9, 55.5, 60) * [1, 0]),
        {"header": True},
        {"step": "5min"},
        ramp(9, 55.5, 60) * [1, 0],
        1 / 12,
    ),
    "sessions that start at regular times": (
        table(["begin", "lat", "lon"], [(at(30 * n), 48.1, 11.5 + n % 2) for n in range(8)]),
        {"by": ["lat", "lon"], **HOURLY},
        {},
        np.ones((4, 2)),
        1,
    ),
    "squares, milliseconds and countries": (
        table(
            None,
            [
                (
                    square,
                    1000 * unix(10 * t),
                    country,
                    "" if country else 9,
                    square + t if country else "",
                )
                for square in range(1, 14)
                for t in range(4)
                for country in (0, 33, 39)
            ],
            "\t",
        ),
        {"time": "1", "by": "0", "value": "4", "aggregate": "sum"},
        {},
        2 * ramp(4, *range(1, 14)),
        1 / 6,
    ),
    "a row for each function": (
        table(
            ["Owner", "Function", *range(1, 13)],
            [("o", f"f{n}", *range(n, n + 12)) for n in (7, 5)],
        ),
        {"transpose": True, "by": "Function"},
        {"unit": "min"},
        ramp(12, 5, 7),
        1 / 60,
    ),
    "a row for each page, and dates across": (
        table(
            ["page", *(at(1440 * d).date() for d in range(5))],
            [("p", *range(5)), ("q", *range(2, 7))],
        ),
        {"transpose": True, "by": "page"},
        {},
        ramp(5, 0, 2),
        24,
    ),
    "trips": (
        table(["start", "end", "fare", "zone"], [(at(m), at(m + 9), m / 7, z) for m, z in EVENTS]),
        {"time": "start", "by": "zone", **HOURLY},
        {},
        COUNTS,
        1,
    ),
    "sessions at a latitude and longitude": (
        table(
            ["month", "begin", "latitude", "longitude", "user"],
            [
                (202205, at(m).strftime("%d.%m.%Y %I:%M:%S %p"), *PLACES[z], f"u{m}")
                for m, z in EVENTS
            ],
        ),
        {"time": "begin", "by": ["latitude", "longitude"], **HOURLY},
        {},
        COUNTS,
        1,
    ),
    "calls timed in seconds, with ids that look like numbers": (
        table(
            ["app", "end_timestamp", "took"], [(f"1e1{z}", 60 * m + 0.5, 0.1) for m, z in EVENTS]
        ),
        {"time": "end_timestamp", "unit": "s", "by": "app", **HOURLY},
        {},
        COUNTS,
        1,
    ),
    "two measures": (
        table(
            ["base", "date", "cars", "trips"],
            [(b, at(1440 * d).date(), 1, d + n) for d in range(5) for n, b in enumerate("AB")],
        ),
        {"value": "trips"},
        {},
        ramp(5, 0, 1),
        24,
    ),
    "rows labelled with their hour": (
        table(["hour", "cpu", "memory"], [(n // 12, n, n + 0.5) for n in range(24)]),
        {"time": False, "columns": ["cpu", "memory"]},
        {"step": "5min"},
        ramp(24, 0, 0.5),
        1 / 12,
    ),
}
SECONDS = table(["timestamp", "cpu", "mem"], [(300 * n, n, 2 * n) for n in range(24)])


@pytest.fixture
def write(tmp_path):
    def written(text, name="data.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return written


@pytest.mark.parametrize("layout", REFUSED)
def test_a_layout_is_refused_with_the_options_that_read_it(write, layout):
    text, advised, more, values, step = REFUSED[layout]
    with pytest.raises(InputError) as refusal:
        load_trace(write(text))
    for name, value in advised.items():
        assert f"{name}={value!r}".replace("'", '"') in str(refusal.value)
    trace = load_trace(write(text), **advised, **more)
    assert np.array_equal(trace.values, values)
    assert np.diff(trace.hours) == approx(step)
    assert not [note for note in trace.notes if note != "Left out the columns: Owner."]


@pytest.mark.parametrize(
    ("layout", "flags"),
    [
        ("sensor numbers for a header", "Give --header or --no-header."),
        ("a row for each function", "Give --transpose --by Function."),
        ("sessions that start at regular times", "--by lat,lon --aggregate count --resample 1h."),
    ],
)
def test_the_command_advises_its_own_flags(write, fusion, layout, flags):
    assert flags in " ".join(fusion("trace", write(REFUSED[layout][0]))[2].split())


def test_an_assumed_step_is_said_and_a_given_one_lets_resampling_work(write):
    untimed = table(["cpu", "mem"], [(n ^ 3, 2 * n) for n in range(24)])
    for text, given in (
        (SECONDS, {"unit": "s"}),
        (SECONDS, {"step": "5min"}),
        (untimed, {"step": "5min"}),
    ):
        assert "assumed to be an hour" in load_trace(write(text)).notes[-1]
        trace = load_trace(write(text), resample="1h", **given)
        assert trace.values.tolist() == [[5.5, 11], [17.5, 35]]
        assert len(trace.notes) == 1


def test_sums_of_events_are_0_where_none_happened_and_means_are_missing(write):
    path = write(REFUSED["trips"][0])
    total, mean = (
        load_trace(path, time="start", by="zone", value="fare", aggregate=how, resample="1h").values
        for how in ("sum", "mean")
    )
    assert 7 * total == approx(np.array([[38, 56], [179, 0], [0, 0], [230, 187]]))
    np.testing.assert_allclose(7 * mean, [[19, 28], [89.5, np.nan], [np.nan] * 2, [230, 187]])


def test_events_that_fill_most_minutes_together_are_still_events(write):
    minutes = np.flatnonzero(np.random.default_rng(0).random(240) < 0.75)
    zones = np.random.default_rng(1).integers(4, size=len(minutes))
    expected = np.zeros((48, 4))
    np.add.at(expected, (minutes // 5, zones), 3)
    rows = [(at(int(minute)), zone, 3) for minute, zone in zip(minutes, zones, strict=True)]
    path = write(table(["time", "zone", "fare"], rows))
    trace = load_trace(path, by="zone", value="fare", aggregate="sum", resample="5min")
    assert not expected.all()
    assert np.array_equal(trace.values, expected)


def test_ids_that_are_equal_as_numbers_stay_apart(write):
    rows = [(at(60 * t), name, t + len(name)) for t in range(6) for name in ("1.1", "1.10")]
    trace = load_trace(write(table(["time", "sensor", "flow"], rows)), by="sensor", aggregate="sum")
    assert trace.names == ("1.1", "1.10")
    assert np.array_equal(trace.values, ramp(6, 3, 4))


def test_numbers_in_a_header(write):
    indexed = load_trace(write(table(["", 400001, 400017], ramp(9, 0, 60, 70))))
    assert indexed.names == ("400001", "400017")
    assert np.array_equal(indexed.values, ramp(9, 60, 70))
    doubtful = load_trace(write(table(["ERR", 7, 3], ramp(9, 5, 6, 7) % 8)))
    assert "ERR, 7, 3 are taken for names" in doubtful.notes[0]


def test_a_sparse_series_is_kept_with_a_note_or_left_out_without_one(write):
    rows = [(at(60 * t), zone, t) for t in range(24) for zone in (4, 7)] + [(at(0), 9, 1)]
    path = write(table(None, rows))
    with pytest.raises(InputError, match='keep it with by="1"'):
        load_trace(path)
    kept, chosen = load_trace(path, by="1"), load_trace(path, columns=["4", "7"])
    assert kept.names == ("4", "7", "9")
    assert "'9' has only 1 rows" in kept.notes[0]
    assert np.array_equal(chosen.values, ramp(24, 0, 0))
    assert not chosen.notes


def test_arrays_by_rows_and_with_features(tmp_path):
    np.save(tmp_path / "rows.npy", ramp(30, 0, 5).T)
    assert "more series (30) than rows (2)" in load_trace(tmp_path / "rows.npy").notes[1]
    assert np.array_equal(load_trace(tmp_path / "rows.npy", transpose=True).values, ramp(30, 0, 5))
    cube = np.stack([ramp(6, 1, 2), ramp(6, 10, 20)], axis=2)
    np.savez_compressed(tmp_path / "one.npz", data=cube)
    np.savez(tmp_path / "two.npz", flow=cube, distances=np.eye(2))
    with pytest.raises(InputError, match='value="0"'):
        load_trace(tmp_path / "one.npz")
    with pytest.raises(InputError, match=r'flow, distances.*sheet="flow"'):
        load_trace(tmp_path / "two.npz", value="1")
    for trace in (
        load_trace(tmp_path / "one.npz", value="1"),
        load_trace(tmp_path / "two.npz", value=1, sheet="flow"),
    ):
        assert np.array_equal(trace.values, ramp(6, 10, 20))
    np.savez(tmp_path / "code.npz", data=np.array([print], object))
    with pytest.raises(InputError, match="array of numbers"):
        load_trace(tmp_path / "code.npz")


def test_a_workbook_is_read_like_text_with_its_own_row_numbers(tmp_path):
    frame = pd.DataFrame(
        ramp(4, 0.5, 1000), pd.Index([at(60 * t) for t in range(4)], name="time"), ["A", 7]
    )
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        frame.to_excel(book, sheet_name="Loads", startrow=2, startcol=1)
        book.sheets["Loads"]["B1"] = "Loads of May"
        frame.replace(2.5, "broken").to_excel(book, sheet_name="Faulty", startrow=2)
    with pytest.raises(InputError, match=r'Loads, Faulty.*sheet="Loads"'):
        load_trace(path)
    trace = load_trace(path, sheet="Loads")
    assert np.array_equal(trace.values, frame)
    assert trace.names == ("A", "7")
    assert trace.hours.tolist() == [0, 1, 2, 3]
    with pytest.raises(InputError, match="line 6: 'broken' in column 'A'"):
        load_trace(path, sheet="Faulty")


def test_monash_series_are_aligned_by_their_starts(write):
    text = "# A note\n@relation x\n@frequency half_hourly\n@data\n"
    text += "T1:2022-05-02 00-00-00:1,2,?\nT2:2022-05-02 00-30-00:5.5,6,7\n"
    trace = load_trace(write(text, "x.tsf"))
    np.testing.assert_equal(trace.values.T, [[1, 2, np.nan, np.nan], [np.nan, 5.5, 6, 7]])
    assert trace.names == ("T1", "T2")
    assert trace.step_hours == 0.5


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        ("#DIV/0!,7,3", "'#DIV/0!' in column 'A'"),
        ("#REF!,#REF!,#REF!", "'#REF!' in column 'A'"),
        ("oops,7,3", "'oops' in column 'A'"),
        ("1,x,y", "'x' in column 'B'"),
        ("1", "1 cells"),
    ],
)
def test_a_fault_in_the_first_row_is_one_like_any_other(write, first, cause):
    with pytest.raises(InputError, match=f"line 2: .*{re.escape(cause)}"):
        load_trace(write(f"A,B,C\n{first}\n" + table(None, ramp(9, 1, 5, 2) % 7)))


def test_a_first_row_without_values_or_with_a_wrong_time_is_not_dropped(write):
    assert np.isnan(load_trace(write("A,B\nNA,NA\n3,1\n1,4\n1,5")).values[0]).all()
    with pytest.raises(InputError, match="line 2: 'soon' is not a time"):
        load_trace(write(table(["time", "A"], [("soon", 1), *((at(60 * t), t) for t in range(5))])))


@pytest.mark.parametrize(
    ("encoding", "name"), [("gbk", "静安"), ("shift_jis", "東京"), ("cp1251", "Центр")]
)
def test_another_script_is_refused_until_its_code_page_is_named(write, encoding, name):
    path = write(table(["time", name], [(at(60 * t), t) for t in range(4)]), encoding=encoding)
    with pytest.raises(InputError, match="Name its code page"):
        load_trace(path)
    assert load_trace(path, encoding=encoding).names == (name,)


@pytest.mark.parametrize("form", ["{0}:00-{0}:59", "{0:02}:00 - {1:02}:00", "{0}:00–{1}:00"])
def test_a_range_of_hours_is_no_time_zone(write, form):
    rows = [(START.date(), form.format(hour, hour + 1), hour) for hour in range(6, 10)]
    assert load_trace(write(table(["date", "hour", "A"], rows))).hours.tolist() == [6, 7, 8, 9]


def test_a_spreadsheets_day_number_beside_a_time_of_day_is_a_date(write):
    trace = load_trace(write(table(["date", "time", "A"], [(44683, f"{h}:00", h) for h in (5, 6)])))
    assert trace.names == ("A",)
    assert str(trace.moments[0]).startswith("2022-05-02T05")


def test_another_script_does_no_harm_where_no_name_has_it(write):
    path = write(table(["时间", "A"], [(at(60 * t), t) for t in range(4)]), encoding="gbk")
    assert load_trace(path).names == ("A",)


def test_a_zone_behind_utc_is_no_range(write):
    times = pd.date_range("2022-11-05 20:00", periods=12, freq="h", tz="America/Chicago")
    trace = load_trace(write(table(["time", "A"], zip(times, range(12), strict=True))))
    assert trace.hours.tolist() == list(range(1, 13))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "zome"}, "Did you mean 'zone'"),
        ({"by": "zone", "aggregate": "count"}, "no usual step"),
        ({"aggregate": "median"}, "'sum', 'mean' or 'count'"),
        ({"sheet": "x"}, "has no sheet"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"by": "zone", "aggregate": "count", "resample": "60"}, "such as 15min"),
        ({"columns": ["fare"], "step": "1h"}, "has its own step"),
    ],
)
def test_a_wrong_option_is_named(write, options, cause):
    with pytest.raises(InputError, match=cause):
        load_trace(write(REFUSED["trips"][0]), **options)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_the_command_says_how_it_read_and_writes_what_loads_the_same(
    write, fusion, tmp_path, suffix
):
    path, out = write(REFUSED["trips"][0].replace(",a", ",=a$_$")), tmp_path / f"clean{suffix}"
    sites = write("name,x,y\n=a$_$,0,0\nB,500,0\nc,0,700", "sites.csv")
    options = shlex.split("--time start --by zone --aggregate count --resample 1h")
    status, said, _ = fusion("trace", path, *options, "--sites", sites, "--out", out)
    assert status == 0
    assert "the count of 'rows' by 'zone', at the times in 'start'" in said
    assert "4, 60 minutes apart, from 2022-05-02T00:00:00" in said
    assert "These have none: c." in said
    clean = load_trace(out)
    assert (clean.values.tolist(), clean.names, clean.notes) == (COUNTS, ("=a$_$", "b"), ())
    assert Image.open(f"{out}.png").width > 1000
    assert b",=" not in out.read_bytes()[:20]
    assert fusion("trace", path, *options, "--out", out)[0] == 2
    assert "`fusion trace" in fusion("rollout", "--trace", path)[2]


def test_an_experiment_takes_the_options(write):
    write(table(["cpu", "mem"], [(n % 17, n % 5) for n in range(2400)]))
    text = 'trace = { file = "data.csv", time = false, step = "5min", resample = "1h" }\n'
    experiment = load_experiment(write(text + 'methods = [{ label = "a" }]', "study.toml"))
    assert experiment.trace.values.shape == (200, 2)


def test_a_month_of_pedestrians_loads_as_published():
    trace = load_trace(path := real_data("pedestrians/March_2026.csv"))
    expected = pd.read_csv(path, na_values=["na", "undefined"]).iloc[:, 2:]
    np.testing.assert_equal(trace.values, expected.to_numpy())
    assert trace.hours.tolist() == list(range(744))


def test_loads_that_are_named_like_a_position_are_loads(write):
    rows = [(at(60 * n), n % 7, n % 5) for n in range(30)]
    assert load_trace(write(table(["time", "latency", "London"], rows))).values.shape == (30, 2)


def test_the_advice_never_takes_the_ids_for_the_values(write):
    rows = [(n % 3, unix(5 * (n // 2)), n % 7 + 0.5, n % 2) for n in range(40)]
    with pytest.raises(InputError, match=r"value=.cpu."):
        load_trace(write(table(["jobs", "when", "cpu", "machine_id"], rows)))


@pytest.mark.parametrize("names", [("latDeg", "lonDeg"), ("LatWGS84", "LongWGS84")])
def test_positions_in_camel_case_are_not_taken_for_loads(write, names):
    rows = [(at(60 * n), 48 + n % 7 / 100, 11 + n % 5 / 100) for n in range(30)]
    with pytest.raises(InputError, match=names[0]):
        load_trace(write(table(["time", *names], rows)))
