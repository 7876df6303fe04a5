"""Who may read the page and mark batches on it, and what its CSV may hold."""

import csv
import io
import json
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection
from urllib.parse import urlencode

import pytest
from prometheus_client import CollectorRegistry

from monitor.observe.page import Page
from monitor.observe.server import Access, Server
from monitor.stream.readback.recent_events import RecentEvents
from producers.replay import readings_of
from tests.support.faults import PLANT
from tests.support.in_process import InProcess

TOKEN = "correct horse"
BATCH = replace(PLANT.batch(100, unit="@R1"), name="=1+1;-2")


@pytest.fixture
def site(request, reference_file):
    loop = InProcess(reference_file)
    loop.send(readings_of(BATCH, "values"))
    loop.events("verdicts", 1)
    access = Access("127.0.0.1", ["plant.example"], getattr(request, "param", TOKEN))
    page = Page(loop.status, RecentEvents(loop.cluster, loop.topics), access.allows_marks)
    server = Server(("127.0.0.1", 0), loop.status, CollectorRegistry(), page, access)

    def ask(path, form=None, **headers):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        with closing(HTTPConnection(*server.server_address, timeout=10)) as connection:
            connection.request("POST" if form else "GET", path, form and urlencode(form), named)
            reply = connection.getresponse()
            return reply.status, reply.read().decode(), reply.headers

    yield ask, loop
    server.shutdown()
    server.server_close()


def form(**changes):
    return {"id": BATCH.id, "mark": "bad", "note": "", "token": TOKEN} | changes


@pytest.mark.parametrize(
    ("fields", "headers", "code"),
    [
        ({"token": ""}, {}, 403),
        ({"token": "corréct"}, {}, 403),
        ({}, {"Origin": "http://other.example"}, 403),
        ({}, {"Origin": "http://127.0.0.1:1"}, 403),
        ({}, {"Origin": "null"}, 403),
        ({}, {"Sec_Fetch_Site": "same-site"}, 403),
        ({}, {"Host": "other.example"}, 403),
        ({"id": "0"}, {}, 404),
        ({"mark": "fine"}, {}, 400),
        ({"note": "x" * 1001}, {}, 400),
    ],
)
def test_a_mark_that_is_refused_is_not_written(site, fields, headers, code):
    ask, loop = site
    assert ask("/mark", form(**fields), **headers)[0] == code
    assert loop.messages("marks") == []


def test_a_mark_takes_the_token_which_no_page_gives_away(site):
    ask, loop = site
    assert ask(f"/mark?{urlencode(form())}")[0] == 404
    code, _, headers = ask("/mark", form(note="burnt"), Origin="https://plant.example")
    assert (code, headers["Location"]) == (303, f"batch?id={BATCH.id}")
    assert [json.loads(message.value)["note"] for message in loop.messages("marks")] == ["burnt"]
    _, text, headers = ask(f"/{headers['Location']}")
    assert "Marked bad</b>: burnt" in text
    assert TOKEN not in text
    assert headers["Content-Security-Policy"] == "frame-ancestors 'none'"


@pytest.mark.parametrize("site", [None], indirect=True)
def test_with_no_token_it_is_read_only(site):
    ask, loop = site
    assert 'method="post"' not in ask(f"/batch?id={BATCH.id}")[1]
    assert ask("/mark", form(token=""))[0] == 403
    assert loop.messages("marks") == []


def test_on_loopback_the_page_answers_only_to_its_own_names(site):
    ask, _ = site
    for host in ("localhost:9464", "LOCALHOST", "127.0.0.1", "[::1]:80", "plant.example:443"):
        assert ask("/", Host=host)[0] == 200
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "[", ""):
        assert [ask(path, Host=host)[0] for path in ("/", "/verdicts.csv")] == [403, 403]
    assert ask("/metrics", Host="scraper.example")[0] == 200


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_of_the_csv_can_act_as_a_formula_however_it_is_split(site, delimiter):
    ask, _ = site
    ask("/mark", form(note='a\t+b\n =c,"-d'))
    text = ask("/verdicts.csv")[1].removeprefix("\ufeff")
    (row,) = csv.DictReader(io.StringIO(text))
    assert (row["unit"], row["batch"], row["status"]) == ("'@R1", "'=1+1;'-2", "in_control")
    cells = [cell for line in text.splitlines() for cell in line.split(delimiter)]
    assert not any(cell.lstrip(' "').startswith(tuple("=+-@")) for cell in cells)


@pytest.mark.parametrize(
    ("path", "fields"),
    [("/mark", {"mark": "seen"}), ("/use", {"hash": "start"}), ("/export", {"hash": "a"})],
)
def test_every_action_needs_the_token_and_the_pages_own_site(site, path, fields):
    ask, loop = site
    assert ask(path, form(**fields, token="wrong"))[0] == 403
    assert ask(path, form(**fields), Sec_Fetch_Site="cross-site")[0] == 403
    assert ask(path)[0] == 404
    assert ask(path, form(**fields))[0] in (400, 404)  # It is let in, and there is nothing to do.
    assert loop.messages("marks") == []
