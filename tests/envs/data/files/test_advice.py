"""Whatever a file's layout, it is read right or there is a way on. No option is ever ignored."""

import json

import numpy as np
import pandas as pd
import pytest

from fusion_envs import InputError, load_scenario, load_trace
from fusion_envs.core import OptionsError, read_toml

HOURS = pd.date_range("2021-06-14", periods=24, freq="h", name="time")
LOADS = 50 + np.arange(24) * 7 % 11
FRAME = pd.DataFrame({"east": LOADS, "west": 2 * LOADS}, HOURS)


@pytest.fixture
def write(tmp_path):
    def written(lines, name="data.csv", encoding="utf-8"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding)
        return tmp_path / name

    return written


def wide_lines(separator=","):
    rows = [("time", "east", "west"), *FRAME.itertuples()]
    return [separator.join(map(str, row)) for row in rows]


def refusal_of(source, **options):
    with pytest.raises(OptionsError) as raised:
        load_trace(source, **options)
    return raised.value


@pytest.mark.parametrize("options", [{}, {"header": True}])
@pytest.mark.parametrize("title", [[], ["Bicycles, by bridge"]])
def test_names_are_no_title_because_rows_leave_out_their_empty_last_cells(write, title, options):
    lines = wide_lines(";")
    lines[0] += ";new;dead"
    lines[3] += ";8"
    trace = load_trace(write(title + lines), **options)
    assert trace.names == ("east", "west", "new")
    np.testing.assert_array_equal(trace.values[:, :2], FRAME)
    np.testing.assert_array_equal(trace.values[:4, 2], [np.nan, np.nan, 8, np.nan])
    assert "Left out 'dead', which has no value." in trace.notes


def test_a_title_with_more_parts_than_the_header_is_still_a_title(write):
    trace = load_trace(write(["Bicycles, hourly, both bridges, June", *wide_lines()]))
    assert trace.names == ("east", "west")
    untitled = [f"{load} {2 * load}" for load in LOADS]
    assert load_trace(write(["Bicycles on both bridges", *untitled])).names == ("0", "1")


def test_a_semicolon_and_a_tab_part_cells_without_any_option(write):
    rows = [f"{1_600_000_020 + 300 * n};\t{LOADS[n]}.5" for n in range(6)]
    trace = load_trace(write(["Timestamp [ms];\tusage [%]", *rows]))
    assert trace.names == ("usage [%]",)
    assert trace.values[:, 0].tolist() == (LOADS[:6] + 0.5).tolist()
    assert trace.step_hours == pytest.approx(5 / 60)


@pytest.mark.slow
@pytest.mark.parametrize(("separator", "typed"), [("::", "::"), ("~", "~"), ("|\t", "|\\t")])
def test_a_separator_may_be_any_characters(write, fusion_json, separator, typed, tmp_path):
    lines = wide_lines(separator)
    lines[0] = lines[0].replace("west", f'"west{separator}end"')
    path = write(lines)
    trace = load_trace(path, separator=separator)
    assert trace.names == ("east", f"west{separator}end")
    np.testing.assert_array_equal(trace.values, FRAME)
    read = fusion_json("trace", path, "--separator", typed, "--plot", tmp_path / "plot.png")
    assert read["series"] == list(trace.names)


def test_a_file_of_sites_takes_a_separator(write):
    path = write(["x::y", "0::10", "300::40"])
    assert load_scenario(sites={"file": path, "separator": "::"}).sites == ((0, 10), (300, 40))


@pytest.mark.parametrize("title", [[], ["Rides"]])
def test_semicolons_within_cells_do_not_part_a_table_of_commas(write, title):
    goals = ["Dock ; ", '"Park, Town; "', '"Park, Town; "']
    rides = [f'06/14/2021,{1 + n % 4:02}:00 PM,"Gate {n}, Town;",{goals[n % 3]}' for n in range(12)]
    path = write([*title, "Day,Clock,From,To", *rides])
    trace = load_trace(path, time=["Day", "Clock"], aggregate="count", resample="1h")
    assert trace.values[:, 0].tolist() == [3, 3, 3, 3]
    assert str(trace.moments[0]).startswith("2021-06-14T13:00")


def test_every_column_that_could_be_the_value_is_advised(write):
    rows = [f"{cell},{time},{load},9,0.5" for cell in "pq" for time, load in FRAME["east"].items()]
    refusal = refusal_of(write(["cell,time,volume,free,share", *rows]))
    assert refusal.options == [{"value": "volume"}, {"value": "free"}, {"value": "share"}]


def test_cells_by_time_of_day_never_become_one_series(write):
    rows = [f"{8 + n % 3}:00,{cell},{LOADS[n] + ord(cell)}" for n in range(6) for cell in "AB"]
    path = write(["Time,Cell,down", *rows])
    refusal = refusal_of(path)
    assert "no dates" in str(refusal)
    assert refusal.options == [{"aggregate": "mean"}]
    chosen = load_trace(path, value="down", time=False, columns=["A", "B"])
    assert chosen.names == ("A", "B")
    np.testing.assert_array_equal(chosen.values, LOADS[:6, None] + [65, 66])
    in_file_order = load_trace(path, time=False, by="Cell")
    np.testing.assert_array_equal(in_file_order.values, LOADS[:6, None] + [65, 66])


def test_tasks_at_whole_seconds_are_advised_to_be_counted(write):
    rows = [f"job{n},{n + n // 4}.0,{n},{LOADS[n]},{'ab'[n % 3 > 0]}" for n in range(24)]
    path = write(["JobName,BirthTime,JobID,Size,Origin", *rows])
    (advice,) = refusal_of(path).options
    trace = load_trace(path, **advice)
    assert trace.names == ("a", "b")
    assert trace.values.sum(axis=0).tolist() == [8, 16]


@pytest.mark.parametrize("place", [2, 20])
def test_a_column_of_none_with_a_rare_word_is_left_out_as_text(write, place):
    lines = [f"None,{line}" for line in wide_lines()]
    lines[0] = lines[0].replace("None", "holiday")
    lines[place] = lines[place].replace("None", "Midsummer Day")
    trace = load_trace(write(lines))
    np.testing.assert_array_equal(trace.values, FRAME)
    assert "Left out the text in: holiday." in trace.notes


def test_codes_are_left_out_as_text_but_loads_with_a_unit_are_still_refused(write):
    def with_column(cells):
        return write(map(",".join, zip(wide_lines(), ["extra", *cells], strict=True)))

    assert load_trace(with_column(["4G", "5G", "LTE"] * 8)).names == ("east", "west")
    with pytest.raises(InputError, match="'30W' in column 'extra' is not a number"):
        load_trace(with_column(f"{30 + n}W" for n in range(24)))


def test_a_count_with_a_value_counts_the_rows_that_have_one(write):
    rows = [f"2021-06-14 0{n // 3}:{n}5,{'' if n == 4 else 7}" for n in range(6)]
    options = {"aggregate": "count", "resample": "1h"}
    path = write(["time,fare", *rows])
    assert load_trace(path, **options).values[:, 0].tolist() == [3, 3]
    assert load_trace(path, **options, value="fare").values[:, 0].tolist() == [3, 2]


@pytest.fixture
def sources(tmp_path, write):
    FRAME.to_parquet(tmp_path / "loads.parquet")
    FRAME.to_excel(tmp_path / "loads.xlsx")
    np.save(tmp_path / "loads.npy", FRAME.to_numpy())
    FRAME.T.to_csv(tmp_path / "rows.csv")
    found = {kind: tmp_path / f"loads.{kind}" for kind in ("parquet", "xlsx", "npy")}
    found |= {"csv": write(wide_lines()), "rows": tmp_path / "rows.csv"}
    return found | {"frame": FRAME, "array": FRAME.to_numpy()}


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("csv", {"value": "east", "columns": ["nosuch"]}, "Unknown column 'nosuch'"),
        ("csv", {"aggregate": "count", "columns": ["nosuch"]}, "Unknown column 'nosuch'"),
        ("csv", {"aggregate": "count", "value": "nosuch"}, "Unknown column 'nosuch'"),
        ("csv", {"unit": "min"}, "no use for the option unit"),
        ("csv", {"time": ["time", "east"]}, "has its times of day already"),
        ("csv", {"step": "5min", "resample": "2h", "aggregate": "sum"}, "has its own step"),
        ("csv", {"separator": ";"}, "parts few lines"),
        ("csv", {"separator": ""}, "one or more characters"),
        ("rows", {"transpose": True, "time": "nosuch"}, "time names no column"),
        ("rows", {"transpose": True, "aggregate": "count"}, "nothing to count"),
        ("xlsx", {"separator": ";"}, "no use for the option separator"),
        ("xlsx", {"encoding": "gbk"}, "no use for the option encoding"),
        ("parquet", {"encoding": "gbk"}, "no use for the option encoding"),
        ("parquet", {"header": False}, "header cannot be false"),
        ("frame", {"header": False}, "header cannot be false"),
        ("frame", {"sheet": "loads"}, "no use for the option sheet"),
        ("frame", {"separator": ";"}, "no use for the option separator"),
        ("npy", {"sheet": "loads"}, "no use for the option sheet"),
        ("array", {"sheet": "loads"}, "no use for the option sheet"),
        ("array", {"aggregate": "sum", "header": True}, "no use for the option header"),
    ],
)
def test_an_option_that_cannot_be_obeyed_is_refused(sources, source, options, words):
    with pytest.raises(InputError, match=words):
        load_trace(sources[source], **options)


def test_a_byte_order_mark_outranks_an_encoding_but_not_in_silence(write):
    path = write(wide_lines(), encoding="utf-16")
    assert "outranks encoding" in load_trace(path, encoding="gbk").notes[0]
    assert not load_trace(path, encoding="utf-16").notes


def test_the_files_of_a_map_refuse_options_that_are_not_theirs(write):
    point = {"geometry": {"type": "Point", "coordinates": [11, 48]}}
    points = write([json.dumps({"features": [point]})], "sites.json")
    with pytest.raises(InputError, match="no use for the option separator"):
        load_scenario(sites={"file": points, "separator": ";"})
    roads = write(["0,5", "5,0"], "roads.csv")
    with pytest.raises(InputError, match="no use for the option box"):
        load_scenario(travel_times={"file": roads, "box": [[0, 0], [1, 1]]})


@pytest.mark.slow
def test_a_commands_options_apply_to_an_experiments_own_trace(write, fusion, tmp_path):
    times = pd.date_range("2021-06-14", periods=800, freq="30min", name="time")
    pd.DataFrame({"gate": np.arange(800) * 7 % 11}, times).to_csv(tmp_path / "gate.csv")
    lines = ['trace = "gate.csv"', 'scenarios = [{ base = "tiny" }]', 'methods = [{ label = "A" }]']
    study, out = write(lines, "study.toml"), tmp_path / "out"
    options = ["--resample", "1h", "--episodes", 1, "--workers", 1]
    assert fusion("compare", study, "--out", out, *options)[0] == 0
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "gate.csv" in page
    assert "Resampled from 800 rows to 400" in page


def damaged(lines, number, line):
    return [*lines[:number], line, *lines[number + 1 :]]


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (damaged(wide_lines(), 5, "2021-06-14 04:00,oops,1"), {}),
        (damaged(wide_lines(), 5, "2021-06-14 04:00,1"), {}),
        (damaged(wide_lines(), 5, "2021-13-45 04:00,1,1"), {}),
        (damaged(wide_lines(), 5, "2021-06-14 05:00,1,1"), {}),
        (damaged(wide_lines(), 5, "2021-06-14 04:00,oops,1"), {"time": "time", "value": "east"}),
        (wide_lines(), {"columns": ["nosuch"]}),
        (wide_lines(), {"by": "nosuch"}),
        (wide_lines(), {"resample": "1min"}),
        (["time,east,west", "now,many,few", "later,few,many"], {}),
    ],
)
def test_every_refusal_shows_the_columns_and_ends_with_pandas(write, fusion, lines, options):
    path = write(lines)
    _, *shown, last = str(refusal_of(path, **options)).splitlines()
    assert "west" in "\n".join(shown)
    assert "read the file with pandas" in last
    if not options:
        for command in (["trace", path], ["rollout", "--trace", path]):
            assert "read the file with pandas" in fusion(*command)[2].splitlines()[-1]


@pytest.mark.parametrize("encoding", ["gbk", "shift_jis", "big5"])
def test_a_toml_file_in_another_script_is_never_garbled(write, encoding):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read_toml(write(['title = "方法表"'], "study.toml", encoding))
    commented = write(["# 方法表", 'title = "Methods"'], "study.toml", encoding)
    assert read_toml(commented) == {"title": "Methods"}


def test_a_log_with_times_of_day_and_no_dates_is_advised_to_be_counted(write):
    minutes = np.cumsum(LOADS % 9 + 1)
    rows = [f"{8 + m // 60}:{m % 60:02},{'ab'[n % 2]},{LOADS[n]}" for n, m in enumerate(minutes)]
    path = write(["clock,stand,fare", *rows])
    (advice,) = refusal_of(path).options
    assert load_trace(path, **advice).values.sum(axis=0).tolist() == [12, 12]


def test_positions_over_time_are_no_loads(write):
    rows = [f"{n % 2},{1_700_000_000 + 30 * (n // 2)},{n * 7 % 11},{n * 5 % 13}" for n in range(40)]
    assert "fusion_envs.Walks" in str(refusal_of(write(["id,timestamp,x,y", *rows])))
    assert load_trace(write(["id,timestamp,x,y", *rows]), value="y").values[1, 0] == 10
    assert load_trace(write(["id,timestamp,price,y", *rows])).values[1, 0] == 10
    track = FRAME.set_axis(["lat", "lon"], axis=1).assign(speed=LOADS)
    assert "fusion_envs.Walks" in str(refusal_of(track))


@pytest.mark.parametrize("header", ["x,y,demand", "Latitude,Longitude,demand"])
def test_a_list_of_places_is_no_trace(write, header):
    file = write([header, *(f"{n % 5},{n % 3},{n * 7 % 11}" for n in range(30))])
    assert "seems to list places" in str(refusal_of(file))
    assert "`sites`" in str(refusal_of(file))
    assert load_trace(file, columns=["demand"]).values[2, 0] == 3


@pytest.mark.parametrize("separator", [" ", ","])
def test_a_series_on_one_line_is_advised_to_be_transposed(write, separator):
    file = write([separator.join(map(str, LOADS))])
    assert refusal_of(file).options == [{"transpose": True}]
    assert load_trace(file, transpose=True).values[:, 0].tolist() == LOADS.tolist()


def test_a_log_without_a_header_is_not_advised_to_be_grouped_by_its_durations(write):
    starts = np.cumsum(np.arange(60) * 37 % 101 + 100) * 3
    file = write([f"{start} {10 * (n % 9)} -1" for n, start in enumerate(starts)])
    (options,) = refusal_of(file).options
    assert "by" not in options
    counts = load_trace(file, **options).values[:, 0]
    assert counts.tolist() == np.bincount(starts // 3600).tolist()


@pytest.mark.parametrize("cell", [[1, 2], {"a": 1}, np.arange(2)])
def test_a_column_of_lists_is_left_out(cell):
    log = pd.DataFrame({"timestamp": [0, 4000, 9000, 12000], "blocks": [cell] * 4})
    trace = load_trace(log, time="timestamp", unit="ms", aggregate="count", resample="10s")
    assert trace.values[:, 0].tolist() == [3, 1]
    assert "Left out the lists or tables in: blocks." in trace.notes
