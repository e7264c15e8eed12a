import datetime

import numpy as np
import pytest

from epigrad import InputError, data


def test_weekly_doses_are_spread_over_their_days(file):
    text = "週の最終日,1回目累計,2回目累計\n2021-06-06,0,0\n2021-06-13,700,70\n2021-06-20,2100,210\n"
    assert data.read_doses(file(text))["2021-06-07":].tolist() == [10] * 7 + [20] * 7
    with pytest.raises(InputError, match="column="):
        data.read_doses(file(text), dose=3)


def test_a_covariate_is_left_as_it_is(file):
    path = file("date;region;retail;transit\n2021-03-01;A;(1,5);1\n2021-03-03;A;2,25;2\n2021-03-01;B;0;3\n")
    np.testing.assert_array_equal(data.read_series(path, "A", "retail"), [-1.5, np.nan, 2.25])
    with pytest.raises(InputError, match=r"retail.*transit"):
        data.read_series(path, "A")


def test_measures_include_both_ends_and_may_be_open(file):
    path = file("prefecture,start,end\nMie,02/03/2021,03/03/2021\nNara,01/03/2021,31/03/2021\nMie,06/03/2021,\n")
    series = data.read_measures(path, "三重県", first="2021-03-01", last="2021-03-07")
    assert series.tolist() == [0, 1, 1, 0, 0, 1, 1]
    with pytest.raises(InputError, match="region="):
        data.read_measures(path)
    with pytest.raises(InputError, match="Row 2"):
        data.read_measures(file("start,end\n2021-03-05,2021-03-01\n"))


@pytest.mark.parametrize(
    ("columns", "cells", "size"),
    [
        ("share,sample size", "0.2,400", 400),
        ("seroprevalence (%),n", "20,400", 400),
        ("tested,positive", "400,80", 400),
        ("share,lower,upper", "20%,16.08%,23.92%", 400),
        ("share", "0.2", 1000),
    ],
)
def test_surveys_in_their_usual_forms(file, columns, cells, size):
    (survey,) = data.read_surveys(file(f"from,to,{columns}\n2022-11-06,2022-11-13,{cells}\n"))
    assert (survey.first, survey.last) == (datetime.date(2022, 11, 6), datetime.date(2022, 11, 13))
    assert (survey.share, survey.size, survey.rough) == (pytest.approx(0.2), pytest.approx(size), columns == "share")


def test_built_in_facts_are_given_only_for_their_own_region():
    assert [(survey.share, survey.size) for survey in data.read_surveys("japan", "全国")] == [
        (0.286, 8260),
        (0.423, 13121),
    ]
    assert data.read_measures("japan", "Tokyo").sum() == 49 + 73 + 57 + 81
    for reader in (data.read_surveys, data.read_measures):
        with pytest.raises(InputError, match="not of Osaka"):
            reader("japan", "Osaka")


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ("1.5,2\n3,4\n", ("0", "1")),
        ("young,old\n1.5,2\n3,4\n", ("young", "old")),
        ("Contacts a day\n\nage;0-19;20+\n0-19;1,5;2\n20+;3;4\n", ("0-19", "20+")),
        ("old,young,age\n2,1.5,young\n4,3,old\n", ("young", "old")),
        (",0,20\n0,1.5,2\n20,3,4\n", ("0", "20")),
    ],
)
def test_contact_matrices(file, text, groups):
    contacts = data.read_contacts(file(text), file('group,people\na,"1,000"\nb,"3,000"\n', "sizes.csv"))
    assert (contacts.matrix.tolist(), contacts.shares.tolist(), contacts.groups) == (
        [[1.5, 2], [3, 4]],
        [0.25, 0.75],
        groups,
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1,2,3\n4,5,6\n", "square"), ("7,2\n3,4\n5,6\n", "square"), ("1,2\n3,-4\n", "Row 2"), ("1,2\n3,\n", "Row 2")],
)
def test_bad_contact_matrices(file, text, cause):
    with pytest.raises(InputError, match=cause):
        data.read_contacts(file(text))
