import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epigrad import InputError, data
from epigrad.data.records import regions_of_records

CASES = Path(__file__).parent / "cases"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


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
        ("fraction", "0.2", 1000),
    ],
)
def test_surveys_in_their_usual_forms(file, columns, cells, size):
    (survey,) = data.read_surveys(file(f"from,to,{columns}\n2022-11-06,2022-11-13,{cells}\n"))
    assert (survey.first, survey.last) == (datetime.date(2022, 11, 6), datetime.date(2022, 11, 13))
    assert (survey.share, survey.size, survey.rough) == (pytest.approx(0.2), pytest.approx(size), columns == "fraction")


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
    contacts = data.read_contacts(file(text), file('people\n"1,000"\n"3,000"\n', "sizes.csv"))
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


def test_tokyos_surveys_have_their_sizes_and_days():
    surveys = data.read_surveys("japan", "Tokyo")
    assert [survey.size for survey in surveys] == [1971, 3399, 2036, 1912, 1798]
    assert [(survey.last - survey.first).days for survey in surveys] == [6, 11, 24, 32, 31]
    assert [survey.share for survey in surveys] == [0.001, 0.0135, 0.028, 0.0565, 0.282]


def test_the_cases_of_other_files():
    for sizes in ("sizes_ok.csv", "sizes_order.csv"):
        assert data.read_contacts(CASES / "contacts.csv", CASES / sizes).shares == pytest.approx([0.12, 0.592, 0.288])
    assert data.read_surveys(CASES / "survey_pct_small.csv", "Tokyo")[0].share == pytest.approx(0.0091)
    (survey,) = data.read_surveys(CASES / "survey_ci_pct.csv")
    assert (survey.share, survey.size) == pytest.approx((0.286, 0.286 * 0.714 * (1.96 / 0.01) ** 2))
    with pytest.warns(UserWarning, match="merged cell"):
        assert [survey.share for survey in data.read_surveys(CASES / "survey_fill.csv", "Osaka")] == [0.1, 0.2]
    with pytest.raises(InputError, match="Row 2 has '10 Janaury 2022'"):
        data.read_measures(CASES / "meas_end_typo_long.csv")


def surveys(file, columns, *rows):
    lines = [f"2022-0{month}-06,2022-0{month}-13,{row}\n" for month, row in enumerate(rows, 1)]
    return data.read_surveys(file(f"from,to,{columns}\n{''.join(lines)}"))


@pytest.mark.parametrize(
    ("columns", "rows", "shares"),
    [
        ("share,n", ["0.9,400", "28.6,400"], [0.009, 0.286]),
        ("share,positive,tested", ["0.9,9,1000", "0.5,,"], [0.009, 0.005]),
        ("share,positive,tested", ["20%,200,1000", "0.3,300,1000"], [0.2, 0.3]),
        ("share (%),positive,tested", ["0.286,286,1000"], [0.286]),
        ("share,positive,tested", ["0.1,2,1971", "0,0,500"], [0.001, 0]),
        ("share,lower 95% CI,upper 95% CI", ["0.2,0.1,0.3", "0.3,0.2,0.4"], [0.2, 0.3]),
        ("share,lower,upper,n", ["0.91,0.62,0.99,3399"], [0.0091]),
        ("share,lower,upper,n", ["0.91,0.9,0.92,3399"], [0.91]),
        ("proportion,n", ["0.91,3399"], [0.91]),
        ("share,n", ["0.286,8260"], [0.286]),
        ("share,n", ["0.28,1000", "0.42,1000", "0.71,1000"], [0.28, 0.42, 0.71]),
        ("share,lower,upper", ["0.9,0.6%,1.3%"], [0.009]),
        ("share,lower,upper", ["0.9,0.6,1.3"], [0.009]),
    ],
)
def test_per_cent_is_judged_by_the_cell_its_row_and_its_column(file, columns, rows, shares):
    assert [survey.share for survey in surveys(file, columns, *rows)] == pytest.approx(shares)


@pytest.mark.parametrize("cells", ["20%,0.1608,0.2392", "0.2,16.08,23.92", "20,16.08%,23.92%"])
def test_an_interval_has_its_own_unit(file, cells):
    assert surveys(file, "share,lower,upper", cells)[0].size == pytest.approx(400)


@pytest.mark.parametrize(
    ("columns", "rows", "cause"),
    [
        ("share", ["20%", "0.3"], "Row 3.*fraction or per cent"),
        ("share,positive,tested", ["30%,3,1000"], "disagree"),
        ("share,n", ["0.17,2970"], "Row 2.*fraction or per cent"),
        ("seroprevalence", ["0.4"], "Row 2.*fraction or per cent"),
        ("share,n", ["0.1,1971", "0.91,3399"], "Row 2.*fraction or per cent"),
        ("fraction,lower,upper", ["0.2,0.3,0.4"], "interval"),
        ("share,n", ["0.2,400", "0.2,4OO"], "Row 3.*for a size"),
    ],
)
def test_surveys_that_contradict_themselves(file, columns, rows, cause):
    with pytest.raises(InputError, match=cause):
        surveys(file, columns, *rows)


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize(
    "dates",
    [
        "1 Janaury 2022,10 Janaury 2022",
        "1 Janaury 2022,",
        "2022-01-01,end of March",
        "2022-01-01,2022-03",
        ",2022-01-09",
    ],
)
def test_a_date_that_cannot_be_read_is_refused_on_any_row(file, dates, place):
    rows = ["Mie,2021-03-01,2021-03-05", "Mie,2021-04-01,2021-04-05"]
    rows.insert(place, f"Mie,{dates}")
    with pytest.raises(InputError, match=f"Row {place + 2} "):
        data.read_measures(file("\n".join(["region,start,end", *rows])))


@pytest.mark.parametrize("end", ["ongoing", "until further notice", "継続中", "-", "NA"])
def test_a_measure_may_say_that_it_has_not_ended(file, end):
    text = f"Measures\n\nSTART;END\n2021-03-02;{end}\n;\n# checked 2021-05-01\nSource: a made-up gazette of 2021\n"
    assert data.read_measures(file(text), first="2021-03-01", last="2021-03-03").tolist() == [0, 1, 1]


def test_a_merged_region_is_filled_in_any_side_file(file):
    path = file("region,date,doses\nA,2021-03-01,1\n,2021-03-02,5\n,2021-03-03,2\nB,2021-03-01,7\n,2021-03-02,8\n")
    for reader in (data.read_series, data.read_doses):
        with pytest.warns(UserWarning, match="merged cell"):
            assert reader(path, "A").tolist() == [1, 5, 2]
    path = file("region,start,end\nA,2021-03-01,2021-03-01\nA,2021-03-03,2021-03-03\n,2021-03-05,2021-03-05\n")
    with pytest.warns(UserWarning, match="left out"):
        assert data.read_measures(path, "A").sum() == 2


AGES = "age,0-19,20-64,65+\n0-19,1,2,3\n20-64,4,5,6\n65+,7,8,9\n"


@pytest.mark.parametrize(
    "sizes",
    [
        "Census of 2020\n\nAGE;People;Note\n65+;300;rounded\n;;\n0-19;200;\n20-64;500;\nSource: made up\n",
        "people,age\n300,65 and over\n500,20 to 64\n200,under 20\n",
        "age,people,share\n00+,1000,1\n20\u201364,500,0.5\n0\u201319,200,0.2\n65+,300,0.3\n",
        "age,men,women,total\n65+,100,200,300\n0-19,90,110,200\n20-64,250,250,500\nTotal,440,560,1000\n",
        "65+,0-19,20-64\n300,200,500\n",
        "age,2020\n65+,300\n0-19,200\n20-64,500\n",
        "200,500,300\n",
    ],
)
def test_sizes_are_matched_by_label_in_any_layout(file, sizes):
    assert data.read_contacts(file(AGES), file(sizes, "sizes.csv")).shares.tolist() == [0.2, 0.5, 0.3]


@pytest.mark.parametrize(
    "text",
    [
        "age,Young,Adult,Old\nold,7,8,9\nyoung,1,2,3\nadult,4,5,6\n",
        "Survey,2020\n,age,a,b,c,notes\n,a,1,2,3,x y\n# see 1, 2, 3\n,b,4,5,6,\n,c,7,8,9,\nSource: made up\n",
        "age,a,b,c,Total\na,1,2,3,6\nb,4,5,6,15\nc,7,8,9,24\n",
        "age,a,b,c\n-,(a day),(a day),(a day)\na,1,2,3\nb,4,5,6\nc,7,8,9\n",
        "a b c\na 1 2 3\nb 4 5 6\nc 7 8 9\n",
    ],
)
def test_a_matrix_is_matched_by_label_in_any_layout(file, text):
    assert data.read_contacts(file(text)).matrix.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_frames_are_matched_by_their_ages():
    matrix = pd.DataFrame([[1, 2], [3, 4]], [0, 20], [0, 20])
    contacts = data.read_contacts(matrix, pd.Series({20: 300, 0: 100}, name="people"))
    assert (contacts.groups, contacts.shares.tolist()) == (("0", "20"), [0.25, 0.75])
    bare = pd.DataFrame([[20, 300], [0, 100]], columns=[0, 1])
    assert data.read_contacts(matrix, bare).shares.tolist() == [0.25, 0.75]


def test_sizes_under_other_labels_are_never_paired_in_silence(file):
    with pytest.raises(InputError, match="same name"):
        data.read_contacts(CASES / "contacts.csv", file("old,3\nchild,2\nadult,5\n"))
    with pytest.raises(InputError, match="same name"):
        data.read_contacts(CASES / "contacts.csv", file("old,3\n,2\nadult,5\n"))
    with pytest.raises(InputError, match="same name"):
        data.read_contacts(CASES / "contacts.csv", file("a,2\nb,5\nc,3\n"))
    with pytest.raises(InputError, match="same name"):
        data.read_contacts(file("1,2\n3,4\n", "matrix.csv"), file("10-14,3\n5-9,2\n"))


@pytest.mark.parametrize(
    ("reader", "name", "cause"),
    [
        (data.read_measures, "measures_typo", "Row 3 .*'Tokio'.*misspelling of 'Tokyo'"),
        (data.read_surveys, "survey_typo", "Row 3 .*'Tokio'.*misspelling of 'Tokyo'"),
        (data.read_surveys, "survey_lone", "Row 2 .*fraction or per cent"),
    ],
)
def test_side_files_that_leave_a_doubt(reader, name, cause):
    with pytest.raises(InputError, match=cause):
        reader(CASES / "side" / f"{name}.csv", "Tokyo")


def two_measures(file, one, other):
    return file(f"region,start,end\n{one},2021-03-01,2021-03-02\n{other},2021-04-01,2021-04-05\n")


@pytest.mark.parametrize(
    ("name", "slip"),
    [
        ("Tokyo", "Toyko"),
        ("Tokyo", "Tokio-to"),
        ("Mie", "Mei"),
        ("Hokkaido", "Hokaiddo"),
        ("東京都", "東京県"),
        ("大阪", "大坂"),
        ("Bavaria", "Bavria"),
        ("New York", "Nwe York"),
    ],
)
def test_a_misspelt_region_is_refused_unless_the_rows_are_chosen(file, name, slip):
    path = two_measures(file, name, slip)
    with pytest.raises(InputError, match=r"Row 3 .*misspelling.*where="):
        data.read_measures(path, name)
    assert data.read_measures(path, name, where={"region": name}).sum() == 2


@pytest.mark.parametrize(
    "names",
    [
        ("Yamagata", "Yamaguchi"),
        ("Saga", "Shiga"),
        ("大阪府", "大阪市"),
        ("Hiroshima", "Hiroshima City"),
        ("Iran", "Iraq"),
        ("Ireland", "Iceland"),
        ("North Dakota", "South Dakota"),
        ("Zone A", "Zone B"),
        ("Region II", "Region III"),
        ("Ward1", "Ward2"),
    ],
)
def test_regions_with_like_names_are_no_misspelling(file, names):
    assert data.read_measures(two_measures(file, *names), names[0]).sum() == 2


def test_a_misspelling_stops_only_its_own_region_or_all_regions_together(file):
    assert data.read_measures(CASES / "side/measures_typo.csv", "Osaka").sum() == 46
    with pytest.raises(InputError, match="misspelling of 'Tokyo'"):
        regions_of_records(two_measures(file, "Osaka", "Tokio"))


def test_a_matrix_that_says_it_is_transposed_is_turned(file):
    path, sizes = CASES / "side/contacts_transposed.csv", CASES / "side/sizes.csv"
    right = [[8, 6, 0.4], [2, 9, 0.5], [0.4, 1.5, 2]]
    assert data.read_contacts(path).matrix.tolist() == data.read_contacts(path, sizes).matrix.tolist() == right
    for corner in ("age", "", "participant\\contact"):
        with pytest.raises(InputError, match="transposed"):
            data.read_contacts(file(path.read_text().replace("contact\\participant", corner)), sizes)


def test_a_surveys_noise_is_not_taken_for_a_transpose():
    rng = np.random.default_rng(0)
    for _ in range(10):
        people, between = np.array([200, 250, 400, 150]), rng.uniform(200, 900, (4, 4))
        matrix = (between + between.T) / people[:, None] * rng.lognormal(0, 0.1, (4, 4))
        sizes = pd.Series(people, list("abcd"), name="people")
        frame = pd.DataFrame(matrix, sizes.index, sizes.index)
        np.testing.assert_allclose(data.read_contacts(frame, sizes).matrix, matrix)
        with pytest.raises(InputError, match="transposed"):
            data.read_contacts(frame.T, sizes)


def test_japans_matrix_is_refused_only_if_transposed(shared_data):
    matrix, sizes = sorted((shared_data / "contacts").iterdir())
    with pytest.raises(InputError, match="transposed"):
        data.read_contacts(pd.DataFrame(data.read_contacts(matrix, sizes).matrix.T), sizes)


DAYS = pd.date_range("2031-03-03", periods=4)


@pytest.mark.parametrize("days", [DAYS, DAYS.date, DAYS.to_period("D"), DAYS.tz_localize("Asia/Tokyo")])
@pytest.mark.parametrize("name", ["cases", 13, None])
def test_a_tidy_frames_types_are_believed(days, name):
    """As text, 1.125 would be over a thousand with this decimal mark, and the name 13 would be a count."""
    given = pd.Series([1.125, 2.25, 3.0, 0.5], pd.Index(days, name="when"), name=name)
    found = data.read_counts(given, decimal=",", counts="daily").series
    assert list(found.index) == list(DAYS)
    np.testing.assert_array_equal(found, given)


def test_a_tidy_frames_first_row_is_data_whatever_it_says():
    frame = pd.DataFrame({"x": DAYS, "note": ["date", None, None, None], "cases": [np.nan, 5, 2, 7]})
    assert data.read_counts(frame.fillna({"cases": 1})).series.tolist() == [1, 5, 2, 7]
    assert data.read_counts(frame).series.dropna().tolist() == [5, 2, 7]


def test_sizes_in_one_of_several_columns_must_be_named(file):
    rows = "young,2,9\nadult,5,1\nold,3,4\n"
    with pytest.raises(InputError, match="several columns"):
        data.read_contacts(CASES / "contacts.csv", file("group,people2020,people2050\n" + rows))
    assert data.read_contacts(CASES / "contacts.csv", file("group,population,deaths\n" + rows)).shares.max() == 0.5


def test_groups_of_one_survey_are_not_each_the_whole_region(file):
    path = file("start,end,age,share,size\n2031-01-13,2031-01-20,young,0.4,900\n2031-01-13,2031-01-20,old,0.1,800\n")
    with pytest.raises(InputError, match="same dates"):
        data.read_surveys(path)
    assert [survey.share for survey in data.read_surveys(path, where={"age": "old"})] == [0.1]


@pytest.mark.filterwarnings("error")
def test_a_row_with_no_dates_matters_only_to_its_own_region(file):
    path = file("region,start,end\nTokyo,2031-01-01,2031-01-10\nTokyo,,\nOsaka,2031-01-01,2031-01-05\n")
    with pytest.raises(InputError, match="Row 3 has 'Tokyo' and no dates"):
        data.read_measures(path, "Tokyo")
    assert data.read_measures(path, "Osaka").sum() == 5


@pytest.mark.parametrize(
    ("name", "second", "share"),
    [("seroprevalence", 0.35, None), ("seroprevalence", 0.352, 0.12), ("percent", 0.35, 0.0012)],
)
def test_shares_below_one_need_a_unit_or_three_decimals(file, name, second, share):
    path = file(f"start,end,{name},size\n2031-01-13,2031-01-20,0.12,5000\n2031-06-13,2031-06-20,{second},5000\n")
    if share is None:
        with pytest.raises(InputError, match="a fraction or per cent"):
            data.read_surveys(path)
    else:
        assert data.read_surveys(path)[0].share == pytest.approx(share)


def test_doses_with_a_row_for_each_dose(file):
    rows = [f"2031-01-1{day},{dose},{100 * dose + day % 2}" for day in range(4) for dose in (1, 2)]
    path = file("\n".join(["date,dose,count", *rows]))
    assert data.read_doses(path).tolist() == [200, 201, 200, 201]
    assert data.read_doses(path, dose=1).sum() == data.read_doses(path, where={"dose": 1}).sum() == 402
    with pytest.raises(InputError, match="value of dose"):
        data.read_doses(path, dose=3)
