"""What a book's columns and cells are taken for. Nothing is solved here."""

import datetime
import sys

import openpyxl
import pytest

from cbsde_pl import InputError
from cbsde_pl.config.loading import Config
from cbsde_pl.problem.problem import problem_from
from cbsde_pl.tables.book import Book

pytestmark = pytest.mark.filterwarnings("ignore:These columns")
DATED = ("problem.valuation_date=2026-12-18", "problem.day_count=act/365")


@pytest.fixture
def book(tmp_path):
    def read(text, *overrides, config="digital"):
        (tmp_path / "book.csv").write_text(text)
        return Book(tmp_path / "book.csv", Config.read(config).overridden(overrides), None, None)

    return read


def problems(book):
    return [problem_from(book.trade(cells)) for cells in book.rows]


def stated(book, key):
    value = book.trade(book.rows[0]).tree
    for part in key.split("."):
        value = value[part]
    return value


@pytest.mark.parametrize(
    ("header", "key"),
    [
        ("Spot", "problem.x0"),
        ("Underlying Price", "problem.x0"),
        ("Vol", "problem.dynamics.sigma"),
        ("implied_vol", "problem.dynamics.sigma"),
        ("Expiry", "problem.maturity"),
        ("dividend", "problem.dynamics.dividend"),
        ("dynamics.sigma", "problem.dynamics.sigma"),
        ("Driver.Short_Fee", "problem.driver.short_fee"),
        ("parameters.strike", "problem.parameters.strike"),
        ("optim_budget", "optim.budget"),
    ],
)
def test_a_column_that_can_mean_one_key_only_is_read(book, header, key):
    with pytest.warns(UserWarning, match=f"{header} as {key}"):
        assert stated(book(f"limit,{header}\n5,0.25\n"), key) == 0.25


@pytest.mark.parametrize(
    "header",
    [
        *("Rate", "r", "K", "S0", "T", "Strike (EUR)", "StrikePrice", "Vol %", "Maturity (days)", "Spot 2", "x1"),
        *("Barrier", "Coupon", "borrow", "upper", "Volatilty", "dynamics.sigm", "substeps", "Div. yield (%)"),
    ],
)
def test_any_other_that_looks_like_an_input_is_refused_unless_it_is_a_note(book, header):
    with pytest.raises(InputError, match="looks like an input"):
        book(f"limit,{header}\n5,2\n")
    assert book(f"limit,note {header}\n5,2\n").keys == {0: "problem.parameters.limit"}


@pytest.mark.parametrize(
    ("text", "config"),
    [
        ("limit,Vol\n5,0.2\n", "heston_digital"),
        ("limit,Spot\n5,100\n", "heston_digital"),
        ("limit,Rho\n5,0.2\n", "heston_digital"),
        ("limit,Strike\n5,100\n", "heston_digital"),
        ("limit,End date\n5,2027-06-18\n", "digital"),
        ("limit,constraint\n5,none\n", "digital"),
        ("limit,Type\n5,Call\n5,Put\n", "digital"),
        ("Expiry,Tenor\n1,1\n", "digital"),
    ],
)
def test_a_word_with_no_one_place_in_this_config_is_refused(book, text, config):
    with pytest.raises(InputError, match="the column"):
        book(text, config=config)


def test_harmless_columns_are_carried_along(book):
    harmless = {
        **{"Date": "2026-12-18", "Reset": "3M", "Trade": "17", "Strike date": "18 Dec 2026", "Type": "Digital"},
        **{"Strategy": "carry", "Vol source": "broker", "Limit ID": "7", "Notional": "1000", "Rho": "0.3"},
        **{"Price": "75", "Value": "75", "Time": "10:30", "Expiry": "Jun-27"},
    }
    found = book(f"maturity,{','.join(harmless)}\n0.5,{','.join(harmless.values())}\n")
    assert found.keys == {0: "problem.maturity"}
    assert found.priced({})[1][1 : len(harmless) + 1] == list(harmless.values())


@pytest.mark.parametrize(
    ("cell", "value"),
    [("(0.50%)", -0.005), ("(0.50)%", -0.005), ("(0,50%)", -0.005), ("−0.5%", -0.005), ("limit / 100", "limit / 100")],
)
def test_a_number_is_read_as_a_spreadsheet_shows_it(book, cell, value):
    assert stated(book(f"limit;dividend\n5;{cell}\n"), "problem.dynamics.dividend") == value


@pytest.mark.parametrize(
    "cell", ["95/105", "100-5", "2*50", "1+2%", "e", "((5))", "(-5)", "[(5)]", "'100-5'", "12-10-25"]
)
def test_a_cell_for_a_number_is_not_a_formula(book, cell):
    with pytest.raises(InputError, match="strike.*not a number"):
        problems(book(f"strike\n{cell}\n"))


def test_formulas_lists_and_words_stay_where_they_belong(book):
    header = "payoff;problem.constraint.upper;day_count;valuation_date;x0;time.dates;facelift.epsilon"
    (problem,) = problems(book(f"{header}\n100 * (x[0] > 1/2);inf;30/360;2026-12-18;[1/2, 2];continuous;1/50\n"))
    assert (problem.payoff, problem.x0) == ("100 * (x[0] > 1/2)", [0.5, 2])


def test_a_doubtful_number_is_refused_where_the_marks_are_mixed(book):
    with pytest.raises(InputError, match="--decimal"):
        problems(book("limit;strike;vol\n2,5;1.250;0.2\n"))


def test_maturities_may_be_dates_and_tenors(book):
    found = book("Expiry\n19/08/2027\n03/04/2027\n18-Jun-27\n20270618\n6M\n1/12\n20\n", *DATED)
    days = [problem.maturity * 365 for problem in problems(found)]
    assert days == pytest.approx([244, 106, 182, 182, 182, 365 / 12, 7300])
    assert ["a fraction of a year" in row[-2] or "for years" in row[-2] for row in found.priced({})[1:]] == [
        *[False] * 5,
        *[True] * 2,
    ]


def test_a_parameter_takes_a_date_only_where_the_config_gives_it_one(book):
    dated = (*DATED, "problem.parameters={strike: 100, limit: 5, until: 2027-03-01}")
    assert problems(book("until\n19.02.2027\n", *dated))[0].parameters["until"] == 63 / 365
    for text in ("until\n46437\n", "strike\n1-Oct-27\n"):
        with pytest.raises(InputError, match="date numbers|not a number but a date"):
            problems(book(text, *dated))


def test_a_workbook_is_a_book(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["Trades"], ["Expiry", "Vol", "Date"], [datetime.date(2027, 6, 18), 0.25, datetime.date(2026, 1, 2)]):
        workbook.active.append(row)
    workbook.active["B3"].number_format = "0%"
    workbook.save(tmp_path / "book.xlsx")
    found = Book(tmp_path / "book.xlsx", Config.read("digital").overridden(DATED), None, None)
    assert (problems(found)[0].maturity, stated(found, "problem.dynamics.sigma")) == (182 / 365, 0.25)


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "-"])
def test_a_mark_for_a_missing_value_is_named(book, cell):
    with pytest.raises(InputError, match="marks a missing value"):
        problems(book(f"strike\n{cell}\n"))


@pytest.mark.parametrize("cells", ["7\n182", "46556", "12/27", "2027-03", "03/04/2027"])
def test_days_and_parts_of_dates_are_not_taken_for_years(book, cells):
    found = book(f"maturity\n{cells}\n", *DATED)
    with pytest.raises(InputError, match="problem.maturity"):
        problem_from(found.trade(found.rows[0]))


@pytest.mark.parametrize(
    "text",
    [
        "payoff\nstranger:f\n",
        "problem.driver\n stranger:f \n",
        "problem.constraint\n[stranger:f]\n",
        "problem.driver.running\n'stranger:f'\n",
        "problem.events\n[{type: pay, at: 1, amount: stranger:f}]\n",
        'problem.dynamics\n{type: diffusion, drift: 0, vol: ["stranger\\x3af"]}\n',
        "payoff;day_count\n${problem.day_count}:f;stranger\n",
    ],
)
def test_only_the_config_may_name_code(book, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stranger.py").write_text("f = 1\n")
    with pytest.raises(InputError, match="only the config may"):
        problems(
            book("".join(f"{first};{line}\n" for first, line in zip(("limit", 5), text.splitlines(), strict=True)))
        )
    assert "stranger" not in sys.modules


def test_a_row_cannot_start_processes(book):
    with pytest.raises(InputError, match="trainer.devices"):
        problems(book("trainer.devices\n64\n"))


@pytest.mark.parametrize(
    "rows",
    ['5,"Paris', '5,"Paris\n5,Oslo\n', '5,"Paris\n5,"Oslo"\n5,Bern\n', '5,"Paris\n5,Oslo"\n', '"5,Paris\n5\n'],
)
def test_a_quote_that_is_not_closed_is_refused_by_its_row(book, rows):
    with pytest.raises(InputError, match="row 3: a quote"):
        book(f"limit,desk\n5,Rome\n{rows}")


def test_a_quoted_cell_may_have_several_lines(book):
    assert book('limit,desk\n5,"Paris,\nFrance"\n6,"Oslo" \n').rows == [["5", "Paris,\nFrance"], ["6", "Oslo "]]
