import gzip
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fusion_envs import InputError, Trace, load_scenario, load_trace, rollout
from fusion_envs.data.files import delimited, opening
from fusion_envs.engine.stepping.simulation import Simulation
from helpers.support import daily_loads, real_data

VALUES = daily_loads(60, 2) * [1, 100]
VALUES = VALUES.round(2)
NAMES = ["Süd", "West"]


def lines(
    delimiter=",", time="%Y-%m-%d %H:%M", number="{}".format, header=True, start=(2024, 1, 12)
):
    rows = [["time", *NAMES]] * header
    for n, values in enumerate(VALUES):
        moment = datetime(*start) + timedelta(hours=n)
        rows.append(
            [time(moment) if callable(time) else moment.strftime(time), *map(number, values)]
        )
    return [delimiter.join(row) for row in rows]


def long_lines(ids=NAMES):
    rows = [line.split(",") for line in lines(header=False)]
    return [f"{row[0]},{name},{row[n + 1]}" for n, name in enumerate(ids) for row in rows]


def read(tmp_path, rows, encoding="utf-8", ending="\n", **options):
    (tmp_path / "loads.csv").write_bytes((ending.join(rows) + ending).encode(encoding))
    return load_trace(tmp_path / "loads.csv", **options)


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def unix(moment):
    return str((moment - datetime(1970, 1, 1)) // timedelta(seconds=1))


CLEAN = lines()
SAME = {
    "clean": CLEAN,
    "tabs": lines("\t"),
    "semicolons and decimal commas": lines(";", number=european),
    "quoted thousands": lines(number='"{:,}"'.format),
    "spaced thousands": lines(";", number=lambda v: f"{v:,}".replace(",", "\u00a0")),
    "quotes": [",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN],
    "spaces": lines(" , "),
    "trailing delimiter": [line + "," for line in CLEAN],
    "blank rows": ["", *CLEAN[:9], "", ",,", *CLEAN[9:], ""],
    "title": ["Loads of 2024,,", "Exported by the meter", "", *CLEAN],
    "units": [CLEAN[0], ",kWh,kWh", *CLEAN[1:]],
    "dashes for units": [CLEAN[0], ",-,-", *CLEAN[1:]],
    "reversed": [CLEAN[0], *CLEAN[:0:-1]],
    "repeated row and header": [*CLEAN[:5], CLEAN[0], *CLEAN[4:]],
    "remarks": [CLEAN[0] + ",remark", *(line + ",fine" for line in CLEAN[1:])],
    "index column": ["," + CLEAN[0], *(f"{n},{line}" for n, line in enumerate(CLEAN[1:]))],
    "date and time apart": ["date," + CLEAN[0], *lines(time="%Y-%m-%d,%H:%M", header=False)],
    "no time": [line.partition(",")[2] for line in CLEAN],
    "day first": lines(time="%d/%m/%Y %H:%M"),
    "month first": lines(time="%m/%d/%y %I:%M %p"),
    "dots": lines(time="%d.%m.%Y %H:%M", start=(2024, 2, 1)),
    "month names": lines(time="%d-%b-%Y %H:%M"),
    "ISO with a zone": lines(time="%Y-%m-%dT%H:%M:%SZ"),
    "compact": lines(time="%Y%m%d%H"),
    "unix": lines(time=unix),
    "long": ["time,id,value", *long_lines()],
    "long, one id in capitals": ["time,id,value", long_lines()[0].upper(), *long_lines()[1:]],
    "long, backwards": ["Timestamp,Site,kWh", *long_lines()[::-1]],
}
UNNAMED = {
    "wide": CLEAN[1:],
    "bare": [line.partition(",")[2] for line in CLEAN[1:]],
    "from pandas": pd.DataFrame(VALUES).to_csv().splitlines(),
    "long": long_lines(),
    "long with numbers for ids": long_lines([9, 10]),
}


def assert_clean(trace):
    assert np.array_equal(trace.values, VALUES)
    assert np.array_equal(trace.hours, np.arange(60))


@pytest.mark.parametrize("form", SAME)
def test_an_ordinary_variation_reads_like_the_clean_file(tmp_path, form):
    trace = read(tmp_path, SAME[form])
    assert_clean(trace)
    assert list(trace.names) == NAMES


@pytest.mark.parametrize("form", UNNAMED)
def test_a_file_without_a_header_loses_no_row(tmp_path, form):
    assert_clean(read(tmp_path, UNNAMED[form]))


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    trace = read(tmp_path, CLEAN, encoding, ending)
    assert_clean(trace)
    assert trace.names[0] == "Süd"


def test_containers(tmp_path):
    text = "\n".join(CLEAN).encode()
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("LD.txt", text)
        archive.writestr("__MACOSX/._LD.txt", "junk")
    frame = pd.DataFrame(VALUES, pd.date_range("2024-01-12", periods=60, freq="h"), NAMES)
    frame.to_parquet(tmp_path / "wide.parquet")
    frame.reset_index(names="time").melt("time").to_parquet(tmp_path / "long.parquet")
    np.save(tmp_path / "a.npy", VALUES)
    for source in (*tmp_path.iterdir(), frame, VALUES, VALUES.tolist()):
        assert_clean(load_trace(source))


def test_a_file_read_in_many_blocks_is_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_CELLS", 10)
    for form in ("semicolons and decimal commas", "long"):
        assert_clean(read(tmp_path, SAME[form]))


def test_gaps_and_empty_cells_are_missing_values_and_are_reported(tmp_path):
    trace = read(tmp_path, [*CLEAN[:4], "2024-01-12 03:00,,N/A", *CLEAN[7:]])
    assert np.flatnonzero(np.isnan(trace.values).all(axis=1)).tolist() == [3, 4, 5]
    assert np.array_equal(trace.values[6:], VALUES[6:])
    assert (trace.held_loads[3:6] == trace.loads[2]).all()
    assert "2 rows are absent, the first at 2024-01-12 04:00" in trace.notes[0]
    assert "1 rows have empty cells" in trace.notes[1]


def test_clock_changes(tmp_path):
    spring, autumn = lines(start=(2024, 3, 31)), lines(start=(2024, 10, 27))
    assert "clock change" in read(tmp_path, spring[:3] + spring[4:]).notes[0]
    trace = read(tmp_path, [*autumn[:4], "2024-10-27 02:00,0,0", *autumn[4:]])
    assert trace.values[2] == approx(VALUES[2] / 2)
    assert "clock change" in trace.notes[0]
    zoned = pd.date_range("2024-10-26 02:00", periods=60, freq="h", tz="Europe/Berlin")
    assert_clean(read(tmp_path, pd.DataFrame(VALUES, zoned, NAMES).to_csv().splitlines()))


def test_a_misspelt_id_is_not_taken_for_a_series(tmp_path):
    rows = [*long_lines()[:-1], long_lines()[-1].replace("West", "Wset")]
    with pytest.raises(InputError, match="line 120: the series 'Wset' has only 1 rows"):
        read(tmp_path, rows)
    assert read(tmp_path, rows, columns=NAMES).values.shape == (60, 2)


def test_irregular_times_are_kept_or_resampled(tmp_path):
    rows = [
        "time,a",
        *(f"2024-01-01 {time},{n}" for n, time in enumerate(["00:00", "00:20", "01:07", "03:30"])),
    ]
    assert read(tmp_path, rows).hours == approx([0, 1 / 3, 67 / 60, 3.5])
    np.testing.assert_equal(read(tmp_path, rows, resample="1h").values[:, 0], [0.5, 2, np.nan, 3])


def test_columns_are_chosen_in_wide_and_long_files(tmp_path):
    for rows in (
        CLEAN,
        SAME["long"],
        [*CLEAN[:9], "2024-01-12 08:00,oops," + str(VALUES[8, 1]), *CLEAN[10:]],
    ):
        assert np.array_equal(read(tmp_path, rows, columns=["west"]).values, VALUES[:, 1:])
    with pytest.raises(InputError, match="Did you mean 'West'"):
        read(tmp_path, CLEAN, columns=["Wset"])


@pytest.mark.parametrize(
    ("rows", "message", "remedy"),
    [
        (
            lines(time="%d/%m/%Y %H:%M", start=(2024, 2, 1)),
            "line 2.*day or the month",
            {"dates": "day-first"},
        ),
        (["a;b", "1,234;2,500", "3,000;4,125"], "line 2.*'1,234'", {"decimal": "comma"}),
        (["load", "1,5", "2,25", "3,5"], "line 2.*one number or two", {"decimal": "comma"}),
    ],
)
def test_what_is_ambiguous_is_asked(tmp_path, rows, message, remedy):
    with pytest.raises(InputError, match=f"loads.csv, {message}"):
        read(tmp_path, rows)
    assert read(tmp_path, rows, **remedy).values[0, 0] in (VALUES[0, 0], 1.234, 1.5)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-01-12 08:00,12 kWh,1", "'12 kWh' in column 'Süd'"),
        ("2024-01-12 08:00,1,inf", "'inf' in column 'West'"),
        ('2024-01-12 08:00,"1,5",1', "'1,5' in column"),
        ("2024-01-12 08:00,1", "2 cells"),
        ("2024-01-12 08:00,1,2,3", "4 cells"),
        ("Total,1,1", "'Total' is not a time"),
        ("2024-13-01 08:00,1,1", "is not a time"),
        (",1,1", "'' is not a time"),
        ("2024-01-12 07:00,1,1", "time is that of line 9"),
        ("2042-01-12 08:00,1,1", "days after"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, row, message):
    with pytest.raises(InputError, match=f"loads.csv, line 10: .*{message}"):
        read(tmp_path, [*CLEAN[:9], row, *CLEAN[10:]])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "empty"),
        ("a.csv", b"time,a,b\n", "no row of numbers"),
        ("a.csv", bytes(range(256)), "not a text file"),
        ("a.gz", gzip.compress(b"1,2\n" * 999)[:-20], "Cannot read"),
        ("a.parquet", b"PAR1 broken", "Parquet"),
        ("a.npy", b"\x80\x04K\x01.", "array of numbers"),
        ("a.gz", gzip.compress(b"1,2\n" * 50_000), "above the limit"),
    ],
    ids=range(7),
)
def test_a_file_that_is_no_trace_is_refused(tmp_path, monkeypatch, name, content, message):
    monkeypatch.setattr(opening, "MAX_BYTES", 100_000)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_trace(tmp_path / name)


def test_loads_are_scaled_by_percentiles_of_the_training_part():
    trace = Trace(np.concatenate([np.arange(1, 702), np.full(301, 1e6)]))
    assert [trace.rows(split) for split in ("train", "validation", "test")] == [
        range(701), range(701, 801), range(801, 1002)
    ]  # fmt: skip
    assert trace.loads[[0, 7, 350, 693, 1000], 0] == approx([0, 0, 0.5, 1, 1])


def test_episodes_stay_within_their_split():
    for split, part in {"train": (48, 420), "validation": (420, 480), "test": (480, 600)}.items():
        simulation = Simulation(load_scenario(rounds=2), daily_loads(), split, "persistence")
        rows = np.array([simulation.episode(seed)._rows for seed in range(1500)])
        assert (rows.min(), rows.max() + 20) == part


def test_a_series_is_drawn_only_once_it_has_started():
    values = daily_loads(series=3)
    values[:200, 1] = values[:500, 2] = 0
    with pytest.warns(UserWarning, match="2 series are zero or empty at first.*1 of them"):
        simulation = Simulation(trace=values, forecaster="persistence")
    episodes = [simulation.episode(seed) for seed in range(100)]
    assert {s for e in episodes for s in e._series} == {0, 1}
    assert all(e._rows.min() > 200 for e in episodes if 1 in e._series)


def test_the_built_in_trace_resembles_the_real_series():
    loads = load_trace().loads.T
    lags = [
        np.median([np.corrcoef(x[lag:], x[:-lag])[0, 1] for x in loads]) for lag in (1, 24, 168)
    ]
    found = [np.median(loads.mean(axis=1)), np.median(loads.std(axis=1)), *lags]
    assert found == approx([0.38, 0.22, 0.90, 0.89, 0.88], abs=0.05)


def test_the_uci_files_load_as_they_are():
    original = load_trace(real_data("LD2011_2014_head.txt"))
    assert original.values.shape == (4, 370)
    assert original.hours.tolist() == [0.25, 0.5, 0.75, 1]
    expected = pd.read_csv(real_data("LD2011_2014_head.txt"), sep=";", decimal=",", index_col=0)
    assert original.values == approx(expected.to_numpy())
    hourly = load_trace(real_data("uci_2014_hourly.csv"))
    assert "2014-03-30 01:00, 2014-10-26 01:00" in hourly.notes[0]
    assert rollout(trace=hourly, episodes=1)[0]["gain"] > 0
