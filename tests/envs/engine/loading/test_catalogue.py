import numpy as np
import pytest
from pytest import approx

from fusion_envs import InputError, Scenario, load_scenario
from helpers.support import real_data


def scenario_file(tmp_path, text, encoding="utf-8", **files):
    for name, content in files.items():
        (tmp_path / f"{name}.csv").write_text(content)
    (tmp_path / "scenario.toml").write_bytes(text.encode(encoding))
    return tmp_path / "scenario.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_changes_its_base(tmp_path, encoding):
    text = '# Zürich\r\nformat = 1\r\nbase = "city"\r\nhuman_users = 7\r\nprice = 12\r\n'
    scenario = load_scenario(scenario_file(tmp_path, text, encoding))
    assert (scenario.human_users, scenario.edge_servers, scenario.price) == (7, 40, (12, 12))


def test_every_fault_is_named_at_once(tmp_path):
    text = "humen_users = 3\nprice = [9, 2]\ncoverage = nan\n"
    text += 'upkeep = [-1, 2]\nslots = true\nsites = "no.csv"'
    with pytest.raises(InputError) as error:
        load_scenario(scenario_file(tmp_path, text))
    for part in (
        "scenario.toml",
        "mean 'human_users'",
        "price: the range [9.0, 2.0] is reversed",
        "coverage: Input should be a finite",
        "upkeep[0]",
        "slots: it is not a switch",
        "no.csv",
    ):
        assert part in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "format 2.*upgrade"),
        ("", "is empty"),
        ("slots = = 3", "not valid TOML.*line 1"),
        ('base = "big"', "Valid: city"),
        ("edge_servers = 1_000_000", "less than or equal to 2000"),
        ("human_users = 250_000\nslots = 200", "above the limit"),
        ("human_users = 0\nmachine_users = 0", "must be a user"),
        ("edge_servers = 3\nsites = [[0, 0]]", "1 rows, but edge_servers is 3"),
        ("travel_times = [[0, 1], [1]]", "must be 2 × 2"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        load_scenario(scenario_file(tmp_path, text))


def test_a_scenario_survives_json():
    scenario = load_scenario("tiny", sites=np.array([[0, 1.5], [2, 3]]), weights="unit")
    assert Scenario(**scenario.model_dump(mode="json")).model_dump() == scenario.model_dump()


@pytest.mark.parametrize(
    "sites", ["x,y\n0,0\n300.5,400\n", "name;Y (m);X (m)\na;0;0\nb;400;300,5\n", "0 0\n300.5 400\n"]
)
@pytest.mark.parametrize("times", ["0,1\n45,0\n", ",b,a\na,1,0\nb,0,45\n", ",1,2\n1,0,1\n2,45,0\n"])
def test_sites_and_travel_times_are_found_beside_the_scenario_file(tmp_path, sites, times):
    text = 'sites = "sites.csv"\ntravel_times = "times.csv"'
    scenario = load_scenario(scenario_file(tmp_path, text, sites=sites, times=times))
    assert scenario.sites == ((0, 0), (300.5, 400))
    assert scenario.edge_servers == 2
    assert scenario.travel_times == ((0, 1), (45, 0))


def test_degrees_become_metres(tmp_path):
    # A hundredth of a degree is 1,112 m north, and half that east at 60°.
    path = scenario_file(tmp_path, 'sites = "s.csv"', s="Longitude,Latitude\n10,60\n10.01,60.01\n")
    assert load_scenario(path).sites[1] == approx((556, 1112), abs=1)


@pytest.mark.parametrize(
    ("setting", "content", "message"),
    [
        ("sites", "a,b\n1,2\n3,4\n", "needs the columns x and y"),
        ("sites", "x,y\n10.01,60.1\n10.02,60.2\n", "look like degrees"),
        ("sites", "lat,lon\n-37.8,144.9\n144.9,-37.8\n", "line 3.*not a latitude"),
        ("sites", "x,y\n100,200\n300,\n500,600\n", "line 3: column 'y' has no value"),
        ("travel_times", "0,1,2,3\n1,0,2,3\n", "must be square"),
        ("travel_times", "0,1\n-1,0\n", "line 2.*negative"),
        ("travel_times", ",a,b\na,0,1\nb,1,7\n", "line 3.*itself"),
    ],
)
def test_a_bad_map_is_refused(tmp_path, setting, content, message):
    with pytest.raises(InputError, match=message):
        load_scenario(scenario_file(tmp_path, f'{setting} = "map.csv"', map=content))


def test_the_melbourne_sites_load():
    sites = load_scenario(sites=real_data("melbourne_sites.csv")).sites
    assert len(sites) == 125
    assert np.ptp(sites, axis=0) == approx([2000, 1300], rel=0.05)


def test_new_sites_do_not_keep_the_old_travel_times_in_silence():
    town = load_scenario("tiny", sites=[(0, 0), (500, 0)], travel_times=[[0, 60], [60, 0]])
    with pytest.warns(UserWarning, match="still that of the old ones"):
        load_scenario(town, sites=[(0, 0), (0, 900)])
