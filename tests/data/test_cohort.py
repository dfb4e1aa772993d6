import pytest

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("duration,censored\n12,0\n30,1", {}),
        ("Days;Event\n12,0;yes\n30;no\nTotal;1", {}),
        ("t,status\n12,relapse\n30,lost", {"duration": "t", "event": {"status": "relapse"}}),
        ("t,lost\n12,\n30,x", {"duration": "t", "censored": {"lost": "x"}}),
        ("in,out,event\n20/02/2024,03/03/2024,1\n01/01/2024,31/01/2024,0", {"duration": ["in", "out"]}),
    ],
)
def test_follow_up_in_many_forms(file, text, options):
    cohort = je.read_cohort(file(text), **options)
    assert cohort.to_dict("list") == {"duration": [12, 30], "censored": [False, True]}


def test_incomplete_rows_are_counted(file):
    path = file("age,duration,censored\n3,1,0\n40,2,1\nNA,3,0\n5,,0\n6,5,NA\n")
    with pytest.warns(je.JaxepiWarning, match="left out 1 row with no (duration|outcome|group)") as caught:
        cohort = je.read_cohort(path, group="age", groups=[0, 15])
    assert len(caught) == 3
    assert cohort.to_dict("list") == {"duration": [1, 2], "censored": [False, True], "group": ["0-14", "15+"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,status\n1,1\n2,0", "censored= or event="),
        ("time,censored\n1,2\n2,1", '"2" is neither 1 nor 0'),
        ("time,censored\n-1,0\n2,1", "line 2: the duration is -1"),
        ("time,censored\n1,0\n>90,1", '">90" is not one duration'),
        ("a,b,censored\n1,1,0", "duration="),
    ],
)
def test_doubtful_follow_up_is_refused(file, text, message):
    with pytest.raises(je.InputError, match=message):
        je.read_cohort(file(text))


@pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
@pytest.mark.parametrize(
    ("options", "last"),
    [
        ({"duration": ["entry", "relapse"], "end": "seen"}, 20),
        ({"duration": ["entry", "relapse"], "end": "2024-01-31"}, 30),
        ({"duration": ["entry", "seen"], "event": "relapse"}, 20),
    ],
)
def test_the_date_of_the_event_is_blank_where_there_was_none(rows, options, last):
    path = rows(
        "entry,relapse,seen|2024-01-01,2024-01-06,2024-01-09|2024-01-02,2024-01-04,|2024-01-01,,2024-01-21"
    )
    cohort = je.read_cohort(path, **options)
    assert (cohort.duration.tolist(), cohort.censored.tolist()) == ([5, 2, last], [False, False, True])


@pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
def test_the_codes_that_count_as_censored_are_named(rows):
    cohort = je.read_cohort(rows("days,y|3,relapse|5,no relapse|6,lost|9,lost"), event={"y": "relapse"})
    assert cohort.attrs["notes"] == ('taken as censored: "lost" (2), "no relapse" (1)',)


def test_dates_of_events_that_are_none_unknown_or_too_late(rows):
    options = {"duration": ["entry", "last"], "event": "ev"}
    assert je.read_cohort(rows("entry,last,ev|2020-01-01,2020-02-01,"), **options).censored.tolist() == [True]
    path = rows("entry,last,ev|2020-01-01,2020-09-01,2020-08-01|2020-01-01,2020-02-01,unknown")
    with pytest.warns(je.JaxepiWarning, match="1 row with no outcome"):
        je.read_cohort(path, **options)
    with pytest.warns(je.JaxepiWarning, match="ended after end="):
        je.read_cohort(path, duration=["entry", "last"], end="2020-06-30")
