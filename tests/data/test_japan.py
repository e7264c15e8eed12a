import datetime

import pytest

from epigrad.data import japan


def test_prefectures_add_up_to_the_country():
    country, *prefectures = japan.regions()
    assert [region.code for region in prefectures] == list(range(1, 48))
    assert sum(region.population for region in prefectures) == country.population == 126_146_099


def test_every_region_is_found_by_each_of_its_names():
    for region in japan.regions()[1:]:
        for name in (region.name.upper(), region.name_ja, region.code, f"JP-{region.code:02}"):
            assert japan.find_region(name) == region


@pytest.mark.parametrize(
    ("code", "names"),
    [
        (13, ["tokyo", "東京", "Tōkyō-to", "Toukyou", "１３", "13_東京都", " Tokyo Metropolis", "東　京"]),
        (26, ["京都", "Kyoto", "Kyoto-fu", "kyotofu"]),
        (21, ["Gifu", "Gifu-ken", "gifu prefecture"]),
        (1, ["北海道", "01", "Hokkaidō"]),
        (44, ["Oita", "Ōita", "Ooita"]),
        (0, ["Japan", "ALL", "全国"]),
    ],
)
def test_usual_spellings(code, names):
    assert [japan.find_region(name).code for name in names] == [code] * len(names)


@pytest.mark.parametrize("name", ["Tokio", "48", "0", "", "14 Tokyo", "京", "Germany"])
def test_nothing_else_is_taken_for_a_prefecture(name):
    assert japan.find_region(name) is None


def test_days_off_follow_the_olympic_year():
    days = japan.days_off(datetime.date(2021, 7, 1), datetime.date(2021, 8, 31))
    expected = ["07-22", "07-23", "08-08", "08-09", "08-13", "08-14", "08-15", "08-16"]
    assert [f"{day:%m-%d}" for day in days] == expected
    assert len(japan.days_off(datetime.date(2021, 12, 20), datetime.date(2022, 1, 5))) == 6
