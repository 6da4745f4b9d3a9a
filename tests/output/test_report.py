"""The report: what it concludes, what it says, what it writes, and how a browser shows it."""

import base64
import re
from dataclasses import replace
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta
from support.browser import Browser, find_chromium

import nonignorable as ni
from nonignorable.output import report as module
from nonignorable.output.page import checking, findings, words
from nonignorable.output.page.plan import plan

HOSTILE = [
    *("=1+1", "<b>x</b>", "a$b$", "50%_x", "007", "NA", "São Tomé", "東京", "{{ 7 * 7 }}"),
    *('"><img src=x onerror="window.ran=1">', "</script><script>window.ran=1</script>"),
    "Long" * 30,
]
TITLE = "</title><script>window.ran=1</script>"
# Far above 30%; far below; below only if the missing are like the rest; then the awkward areas.
TRIPLES = [(900, 880, 600), (900, 880, 40), (900, 600, 140), (10, 0, 0), (0, 0, 0), (1, 1, 1)]
TRIPLES += [(8, 8, 0), (8, 8, 8), *((60 + 7 * i, 50 + 5 * i, 12 + 2 * i) for i in range(22))]
NAMES = [*HOSTILE, *(f"Area {i}" for i in range(len(TRIPLES) - len(HOSTILE)))]


def counts_of(names, triples):
    frame = pd.DataFrame(triples, columns=["sampled", "responded", "positive"])
    return ni.Counts(frame.assign(area=names))


def prose(path):
    page = re.sub(r"<(style|script)>.*?</\1>", "", path.read_text(encoding="utf-8"), flags=re.S)
    return " ".join(unescape(re.sub(r"<[^>]+>", "", page)).split())


def figure_texts(path):
    found = re.findall(r'id="figure-(\w+)">.*?base64,([^"]+)', path.read_text("utf-8"), re.S)
    return {
        name: " ".join(ElementTree.fromstring(base64.b64decode(image)).itertext())
        for name, image in found
    }


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    counts = counts_of(NAMES, TRIPLES)
    return ni.report(counts, path, title=TITLE, threshold=0.3, models=["ignorable"], seed=1)


@pytest.fixture
def survey(tmp_path, ncs):
    ncs.to_frame().to_csv(tmp_path / "survey.csv")
    return tmp_path / "survey.csv"


def test_the_opening_figures_are_the_tables_arithmetic(done):
    n, r, x = np.sum(TRIPLES, axis=0)
    text = prose(done.path)
    assert done.ok and "FAILED" not in text
    assert f"{n - r:,} of the {n:,} sampled ({1 - r / n:.1%}) gave no answer" in text
    assert f"Of those who answered, {x / r:.1%} are positive" in text
    assert f"lies between {x / n:.1%} and {(x + n - r) / n:.1%}" in text
    assert "Nobody answered in 1 area" in text and "Nobody was sampled in 1 area" in text
    assert "0.14 to 7.1 times" in text and "assumed, not measured" in text
    headings = ["How much is missing", "data alone establish", "each assumption adds"]
    places = [text.index(each) for each in [*headings, "conclusions depend", "Area by area"]]
    assert places == sorted(places)


def test_conclusions_follow_from_exact_intervals_and_the_fits(done):
    n, r, x = np.transpose(TRIPLES)
    above, below = beta.ppf(0.025, x, n - x + 1) > 0.3, beta.ppf(0.975, x + n - r + 1, r - x) < 0.3
    table = done.conclusions
    assert table.index.tolist() == NAMES
    assert (table["basis"] == "data").tolist() == (above | below).tolist()
    assert table.iloc[:3].to_numpy().tolist() == [
        ["above", "data"],
        ["below", "data"],
        ["", "depends"],
    ]
    upper = {label: fit.summary()["upper"].iloc[2] for label, fit in done.fits.items()}
    assert upper["Ignorable"] < 0.3 < upper["Shift"]
    assert re.search(r"a\$b\$[^:]*: below under Ignorable; unclear under Shift", prose(done.path))


@pytest.mark.parametrize(
    ("alone", "votes", "sound", "expected"),
    [
        (1, [0, -1], [False, False], ["above", "data"]),
        (0, [-1, -1], [True, True], ["below", "every_model"]),
        (0, [1, -1], [True, True], ["", "depends"]),
        (0, [0, 0], [True, True], ["", "unclear"]),
        (0, [1, 1], [True, False], ["", "failed_fit"]),
        (0, [1, 0], [True, False], ["", "failed_fit"]),
        (0, [1, 1], [False, False], ["", "failed_fit"]),
        (0, [1, 0, 1], [True, True, False], ["", "depends"]),
    ],
)
def test_a_failed_fit_supports_no_conclusion(alone, votes, sound, expected):
    table = findings.conclude(pd.Series([alone]), pd.DataFrame([votes]), np.array(sound))
    assert table.iloc[0].tolist() == expected


def test_the_printed_call_repeats_the_fit(done):
    calls = re.findall(r"<pre>(.*?)</pre>", done.path.read_text(encoding="utf-8"))
    for call, fit in zip(calls, done.fits.values(), strict=True):
        again = eval(unescape(call), {"ni": ni, "data": fit.data})
        pd.testing.assert_frame_equal(again.summary(), fit.summary())
    assert "shift ~ Normal(mu=0, sigma=1)" in prose(done.path)
    assert f"nonignorable {ni.__version__}" in prose(done.path)


def test_figures_show_names_as_typed(done):
    texts = figure_texts(done.path)
    assert {"estimates", "models", "sensitivity", "prior", "check", "residuals"} <= set(texts)
    assert [name for name in HOSTILE[:9] if name not in texts["estimates"]] == []


def test_a_share_reads_zero_or_all_only_if_it_is():
    shown = [words.percent(v) for v in (0, 1e-5, 0.1234, 1 - 1e-5, 1)]
    assert shown == ["0.0%", "<0.1%", "12.3%", ">99.9%", "100.0%"]
    assert words.percent(0.00023, words.digits_for(0.00023)) == "0.023%"


def test_the_default_models_suit_the_data_and_their_size(ncs):
    def chosen(data):
        made = plan(data, None, None, None, None)
        return list(made.models), " ".join(made.left_out)

    assert chosen(ncs) == (["Shift", "Ignorable", "Stasny", "Expansion"], "")
    labels, left_out = chosen(counts_of(range(3000), [(9, 7, 2)] * 3000))
    assert labels == ["Shift", "Ignorable"] and "Stasny" in left_out and "Expansion" in left_out
    assert chosen(counts_of([1, 2], [(9, 9, 2)] * 2))[0] == ["Ignorable"]
    assert chosen(ni.datasets.hospitals())[0] == ["Drifting", "Steady", "Ignorable"]
    assert chosen(ni.studies.selection_sample(1).data)[0] == ["Weights", "Ignorable"]


def test_a_failed_fit_is_run_again_unless_its_length_was_chosen(ncs, ncs_fit, monkeypatch):
    good, lengths = ncs_fit("ignorable"), []
    bad = replace(good, diagnostics=replace(good.diagnostics, problems=("Stuck.",)))
    monkeypatch.setattr(checking, "fit", lambda *_, **k: lengths.append(k.get("draws")) or bad)
    made = plan(ncs, None, None, None, None)
    assert checking._fit(good.model, made, {"seed": 1}) == (bad, True)
    assert checking._fit(good.model, made, {"seed": 1, "draws": 50}) == (bad, False)
    assert lengths == [None, 3000, 50]


def test_failed_diagnostics_head_the_page_and_give_exit_code_3(cli, survey):
    page = survey.with_name("page.html")
    options = ["--model", "none", "--draws", 20, "--seed", 1, "--shift=0.5,0.25"]
    code, out, err = cli("report", survey, "-o", page, *options)
    assert (code, out) == (3, "") and "DIAGNOSTICS FAILED" in err
    text = prose(page)
    assert text.startswith("DIAGNOSTICS FAILED: Small-area estimates from survey.csv")
    assert text.index("Diagnostics failed.") < text.index("How much is missing")
    assert "Not judged, because a fit failed: 10 areas" in text
    assert "Estimate: Shift (FAILED)" in text and "Tipping point (FAILED)" in text
    assert "probably 1 to 2.7 times" in text and str(survey.parent) not in text
    assert all("DIAGNOSTICS FAILED" in each for each in figure_texts(page).values())


def test_one_area_with_full_response_gives_the_same_page_twice(cli, tmp_path):
    (source := tmp_path / "one.csv").write_text("area,sampled,responded,positive\nN,40,40,9\n")
    for name in ("a.html", "b.html"):
        assert cli("report", source, "-o", tmp_path / name, "--seed", 1)[0] == 0
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()
    text = prose(tmp_path / "a.html")
    assert "All 40 in the data have an answer" in text and "nothing can be learned" in text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--threshold", 25], "threshold must lie between 0 and 1"),
        (["--shift", "big"], "--shift takes a value and its sd"),
        (["--model", "stasni"], "Did you mean 'stasny'"),
        (["--model", "spline-selection"], "does not estimate a proportion"),
        (["--model", "repeated"], "period"),
        (["--positive", "positve"], "positive"),
        (["--formula", "income"], "income"),
        (["--draws", 1], "draws must be"),
    ],
)
def test_bad_input_leaves_the_old_page(cli, survey, options, cause):
    (page := survey.with_name("page.html")).write_text("old")
    code, _, err = cli("report", survey, "-o", page, *options)
    assert code == 2 and cause in err and "Traceback" not in err
    assert page.read_text() == "old" and len(list(survey.parent.iterdir())) == 2


def test_the_input_is_never_written_over(cli, survey, ncs):
    before = survey.read_bytes()
    (link := survey.with_name("link.html")).symlink_to(survey)
    for path in (survey, link):
        code, _, err = cli("report", survey, "-o", path)
        assert code == 2 and "is the input file" in err
        with pytest.raises(ValueError, match="not an HTML file"):
            ni.report(ncs, path)
    assert survey.read_bytes() == before


def test_an_interruption_leaves_the_old_page(tmp_path, ncs, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(module, "find", lambda *_: None)
    monkeypatch.setattr(module, "render", interrupted)
    (page := tmp_path / "page.html").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        ni.report(ncs, page)
    assert page.read_text() == "old" and list(tmp_path.iterdir()) == [page]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: pd.DataFrame({"area": [1]}), "needs ni.Counts or ni.Units"),
        (lambda: ni.Units({"area": 1, "outcome": np.arange(30.0)}), "yes/no outcome"),
        (lambda: ni.Units({"area": 1, "outcome": [1, 2]}), "Which value is positive"),
        (lambda: counts_of([1, 2], [(5, 0, 0)] * 2), "Nobody responded"),
    ],
)
def test_data_that_cannot_be_reported_are_refused(tmp_path, data, cause):
    with pytest.raises(ni.DataError, match=cause):
        ni.report(data(), tmp_path / "page.html")


@pytest.mark.slow
def test_weighted_records_over_time_in_areas_with_two_keys(tmp_path):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"county": rng.integers(0, 6, 1500), "year": rng.integers(2020, 2023, 1500)}
    )
    frame = frame[(frame["county"] != 5) | (frame["year"] < 2022)].assign(state="S")
    y = rng.random(len(frame)) < 0.3
    frame["wt"] = rng.uniform(5, 15, len(frame)) * (1 + y)
    frame["outcome"] = np.where(rng.random(len(frame)) < 0.85, y, np.nan)
    units = ni.Units(frame, ["state", "county"], weight="wt", period="year")
    done = ni.report(
        units,
        tmp_path / "page.html",
        models={"Drifting": ni.models.Repeated("random_walk")},
        seed=1,
    )

    last, text = frame[frame["year"] == 2022], prose(done.path)
    least, most = (np.average(last["outcome"].fillna(v), weights=last["wt"]) for v in (0, 1))
    assert f"lies between {least:.1%} and {most:.1%}" in text
    assert "results are for 2022, the latest of 3 periods" in text
    assert "Nobody was sampled in 1 area" in text and "counts by its survey weight" in text
    assert list(done.fits) == ["Weights and shift", "Drifting"] and len(done.conclusions) == 6
    assert {"weights", "trends", "models"} <= set(figure_texts(done.path))
    assert not re.search(r"\bnan\b", text)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not (program := find_chromium()):
        pytest.skip("needs a browser: put chromium on PATH")
    opened = Browser(program, tmp_path_factory.mktemp("profile"))
    yield opened
    opened.close()


@pytest.mark.slow
def test_in_a_browser_names_are_inert_and_nothing_is_fetched(browser, done):
    browser.open(done.path)
    assert browser.each("#table-areas tbody th") == NAMES
    assert browser.value("[document.title, window.ran ?? 0]") == [TITLE, 0]
    assert browser.each("script, b, [onerror]", "e.tagName") == ["SCRIPT"]
    asked = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
    assert [url for url in asked if not url.startswith("data:")] == [done.path.as_uri()]
    assert browser.seen("Log.entryAdded") == browser.seen("Runtime.exceptionThrown") == []
    widths = browser.each("img", "e.naturalWidth")
    assert len(widths) >= 6 and all(widths)
    assert all(browser.each("a", "!!document.querySelector(e.hash)"))


@pytest.mark.slow
def test_in_a_browser_tables_sort_and_search(browser, done):
    browser.open(done.path)
    shares = pd.Series([x / r if r else np.nan for _, r, x in TRIPLES], NAMES)
    for rising in (True, False):
        browser.click("#table-areas th:nth-child(5) button")
        shown = shares[browser.each("#table-areas tbody th")].to_numpy()
        np.testing.assert_array_equal(shown, shares.sort_values(ascending=rising))
    browser.click("#table-areas th:nth-child(1) button")
    numbered = [name for name in browser.each("#table-areas tbody th") if name.startswith("Area")]
    assert numbered == NAMES[len(HOSTILE) :]
    browser.click("#areas input")
    browser.send("Input.insertText", text="<B>")
    shown = browser.each("#table-areas tbody th", "e.checkVisibility() && e.textContent")
    assert list(filter(None, shown)) == ["<b>x</b>"]


@pytest.mark.slow
@pytest.mark.parametrize("width", [320, 390])
def test_on_a_phone_only_tables_slide(browser, done, width):
    browser.open(done.path, width)
    assert browser.value("document.documentElement.scrollWidth") <= width
    assert not any(browser.each("p, li, pre, h1, figure", "e.scrollWidth > e.clientWidth + 1"))
    browser.click("#table-areas th:nth-child(6) button")
    assert browser.each("#table-areas thead th", "e.ariaSort")[5] == "ascending"


@pytest.mark.slow
def test_in_print_nothing_is_cut_off(browser, done):
    browser.open(done.path, 672, "print")  # A4, less the margins.
    cut = "e.scrollWidth > e.clientWidth + 1 || e.scrollHeight > e.clientHeight + 1"
    assert not any(browser.each(".scroll", cut))
    assert not any(browser.each("nav, input", "e.checkVisibility()"))
    pdf = base64.b64decode(browser.send("Page.printToPDF")["data"])
    assert 4 <= len(re.findall(rb"/Type\s*/Page\b", pdf)) <= 20
