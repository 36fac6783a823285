"""Reading tables of models, as people and spreadsheets save them."""

import csv
import datetime
import io
import re
import zipfile

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from python_calamine import CalamineError

import qrgap
from qrgap import InputError, sweep
from qrgap.io.reading import model_tables as tables
from qrgap.io.reading import tabular, workbooks
from qrgap.sweeps.sources import plan_of
from support import FULL, REFERENCE

KEYS = ["demand_rate", "disruption_rate", "recovery_rate", "holding_cost", "secondary_fixed_cost"]
HEAD = "lambda,mu,alpha,h,K"
ROW = [144, 1, 12, 0.5, 10]
MODEL = dict(zip(KEYS, ROW, strict=True))
fuzz = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=3000 if FULL else 120,
    suppress_health_check=list(HealthCheck),
)


def plan(path, notices=None, sheet=None, decimal=None):
    notify = ([] if notices is None else notices).append
    return plan_of(path, None, (), {}, sheet=sheet, decimal=decimal, notify=notify)


def values(path, **options):
    """Return each row's values, or its error."""
    return [entry.values for entry in plan(path, **options)]


def workbook(rows, merge=None, **others):
    book = openpyxl.Workbook()
    for name, content in {"Drugs": rows, **others}.items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(row)
    if merge:
        book["Drugs"].merge_cells(merge)
    book.save("t.xlsx")
    return "t.xlsx"


def edit_workbook(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name.encode().replace(old, new).decode(), part.replace(old, new))


@pytest.mark.parametrize("name", ["clean.csv", "european.csv", "trailing-rows.xlsx"])
def test_three_savings_of_one_formulary_give_its_known_costs(cli, fixtures, name):
    _, *rows = csv.reader(io.StringIO(cli.text("sweep", fixtures / "tables" / name)))
    assert [row[0] for row in rows] == ["Héparine", "=1+1", "007"]
    costs = [9.612671292, 305.469447019, 1722.491556099]
    assert [float(row[6]) for row in rows] == pytest.approx(costs, abs=1e-9)
    cli.text("sweep", fixtures / "tables" / name, "--output", "out.xlsx")
    cells = [row[0] for row in openpyxl.load_workbook("out.xlsx").active.rows][1:]
    assert [(c.value, c.data_type) for c in cells] == [(row[0], "s") for row in rows]


def test_zero_is_zero_and_a_blank_is_the_default(cli, fixtures):
    run = cli("sweep", fixtures / "tables/zero-or-blank.csv")
    rows = list(csv.DictReader(io.StringIO(run.out)))
    assert run.status == 2
    assert float(rows[0]["optimal_cost"]) == 1
    assert [row["optimal_cost"] for row in rows[1:4]] == ["", "", ""]
    starts = ["", "disruption_rate is missing", "capacity is 0", 'recovery_rate is "12 days"', ""]
    assert [row["error"].split(".")[0] for row in rows] == starts
    known = REFERENCE["paper_model"][0]["optimal_cost"]
    assert float(rows[4]["optimal_cost"]) == pytest.approx(known, rel=1e-12)
    assert "zero-or-blank.csv, row 4: capacity is 0" in run.err


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nlambda;mu;alpha;h;K\n144;1;12;0,5;10",
        "λ\tµ\tα\tH\tk\r144\t1\t12\t.5\t1e1\r",
        "Demand.Rate,disruptionRate,Recovery rate (α),HOLDINGCOST,K*\n144,1,12,0.5,10",
        'lambda, mu, alpha, h, K\n144, 1, 12, "0,5", 10',
        "K and h, by drug\n\n# a remark\nlambda;mu;alpha;h;K;;\n;;;;\n144;1;12;0,5;10;;",
        f"{HEAD}\n144,1,12,0.5,10,\n\nSource: the pharmacy\n",
        f"{HEAD}\n{HEAD}\n144,1,12,0.5,10\n# the end\n\x1a",
        "```\n| lambda | mu | alpha | h | K |\n|---|---|---|---|---|\n|144|1|12|0.5|10|\n```",
        "lambda  mu  alpha    h   K\n   144   1     12  0.5  10\n",
        '"","lambda","mu","alpha","h","K","capacity"\n"1",144,1,12,0.5,10,NA',
        f"{HEAD},capacity\n144,1,12,0.5,10",
    ],
)
def test_a_loosely_written_table_is_the_clean_one(write, text):
    assert values(write("t.csv", text)) == [MODEL]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_names_survive_each_encoding(write, encoding):
    notices = []
    path = write("t.csv", f"drug,{HEAD}\nŒstrogène €,144,1,12,0.5,10\n".encode(encoding))
    assert [entry.cells for entry in plan(path, notices)] == [["Œstrogène €", *ROW]]
    assert len(notices) == (encoding == "cp1252")


def test_the_encoding_is_judged_from_the_whole_file(write):
    # In Windows-1252, these first 300 kB happen to be valid UTF-8 too.
    text = f"drug,{HEAD}\n" + f"{'Ã©' * 500},1,1,1,1,1\n" * 300 + "Héparine,1,1,1,1,1\n"
    for encoding in ("utf-8", "cp1252"):
        *_, (_, last) = tables.read_table(write("t.csv", text.encode(encoding)), None, print)
        assert last[0] == "Héparine"


def test_a_byte_that_windows_lacks_is_shown_and_not_dropped(write):
    path = write("t.csv", f"drug,{HEAD}\nSalbe für Kinder,1,1,1,1,1\n".encode("cp850"))
    assert [entry.cells[0] for entry in plan(path)] == ["Salbe f\\x81r Kinder"]


def test_a_file_in_utf_8_is_read_without_loading_chardet(write, process):
    path = write("m.toml", "name = 'Héparine'\n" + "".join(f"{k} = 1\n" for k in KEYS))
    code = f"import sys, qrgap; qrgap.load_model({path!r}); print('chardet' in sys.modules)"
    assert process(code=code).communicate()[0] == "False\n"


@pytest.mark.parametrize(
    ("delimiter", "doubtful", "other", "decimal", "expected"),
    [
        (";", "1.500", "0,5", None, 1500),
        (";", "1,500", "0,5", None, 1.5),
        (";", "1,500", "0.5", None, 1500),
        (";", "1.500", "1.000.000", None, 1500),
        (";", "1.500", "1 000,125", None, 1500),
        ("\t", "1.500", "0.125", None, 1.5),
        (",", "1.500", "2", None, 1.5),
        (",", '"1,500"', "2.25", None, 1500),
        (";", "1.500", "2", "comma", 1500),
        (";", "1.500", "2", "point", 1.5),
        (";", "1.500", "2", None, None),
        (";", "1,500", "2", None, None),
        (",", '"1,500"', "2", None, None),
    ],
)
def test_the_whole_file_decides_the_decimal_mark(
    write, delimiter, doubtful, other, decimal, expected
):
    rows = [KEYS, ["144", "1", "12", "1", doubtful], ["144", "1", "12", other, "10"]]
    notices = []
    path = write("t.csv", "\n".join(map(delimiter.join, rows)))
    first, _ = values(path, decimal=decimal, notices=notices)
    if expected is None:
        assert "could mean 1500 or 1.5" in first
    else:
        assert first["secondary_fixed_cost"] == expected
    assert len(notices) == bool(expected and not decimal and (delimiter, expected) != (",", 1.5))


@pytest.mark.parametrize(("other", "is_read"), [("10", False), ("10,000", True)])
def test_a_round_thousand_is_not_read_as_1_beside_whole_numbers(write, other, is_read):
    text = f"lambda;mu;alpha;h;K\n144;1;12;0,5;1,000\n144;1;12;0,5;{other}"
    first, _ = values(write("t.csv", text))
    if is_read:
        assert first["secondary_fixed_cost"] == 1
    else:
        assert "could mean 1000 or 1." in first


def test_marks_that_disagree_leave_only_the_doubtful_number_unread(write):
    rows = "144;1;12;0,5;10\n144;1;12;0.5;10\n144;1;12;1;1.500"
    first, second, third = values(write("t.csv", f"{HEAD.replace(',', ';')}\n{rows}"))
    assert first == second == MODEL
    assert "--decimal" in third


@pytest.mark.parametrize(
    ("extra", "good", "split"),
    [
        ("", "144,1,12,0.5,10", "144,1,12,0,5,10"),
        (",", "144,1,12,0.5,10,", "144,1,12,0,5,10,"),
        (",capacity", "144,1,12,0.5,10,", "144,1,12,0,5,10,"),
    ],
)
def test_a_number_split_by_its_own_comma_is_not_read_as_two(write, extra, good, split):
    first, second = values(write("t.csv", f"{HEAD}{extra}\n{good}\n{split}"))
    assert first == MODEL
    assert "and the header names" in second


def test_a_row_of_errors_or_a_lone_name_is_reported_and_not_skipped(write):
    rows = "Insulin,,,,,\n#N/A,#N/A,#N/A,#N/A,#N/A,#N/A\n#3,144,1,12,0.5,10\nTotal,144,1,12,0.5,10"
    notices = []
    name, errors, *others = values(write("t.csv", f"drug,{HEAD}\n{rows}"), notices=notices)
    assert (name, others) == ({}, [MODEL, MODEL])
    assert '"#N/A"' in errors
    assert notices == [
        't.csv: row 2, "Insulin": taken as a model, with every key blank. '
        "Remove any row that is none.",
        't.csv: row 5, "Total": counted, though labelled like a total. Remove any row of totals.',
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (HEAD, "a header and no rows"),
        ("144,1,12,0.5,10", "no row is a header"),
        (f"{HEAD},demand rate\n1,1,1,1,1,1", '"lambda" and "demand rate" both give demand_rate'),
        ("lambda,mu,Recovery rate (days),h,K\n1,1,1,1,1", 'If "Recovery rate (days)" holds it'),
        ("lambda,mu,alpha,K\n1,1,1,1", "holding_cost is missing. Add a column"),
        (f'drug,{HEAD}\n"a,1,1,1,1,1\nb,1,1,1,1,1\n', "row 2 opens a quote"),
        (f'drug,{HEAD}\n"a,1,1,1,1,1\n"b,1,1,1,1,1\n', "row 2 opens a quote"),
        (f"{HEAD}\n1,1,1,1,1\nmu,lambda,alpha,h,K\n1,1,1,1,1", "rows 1 and 3 are headers"),
        (f"{HEAD}\n1,1,1,1,1\n{HEAD},K1\n1,1,1,1,1,1", "rows 1 and 3 are headers"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not text"),
        (b"lambda,mu\r\n144,1\r\n7\x002,1\r\n", "line 3 has a NUL byte"),
        (b"lambda,mu,name\n144,1,H\xe9parine\n" + bytes(99), "line 3 has a NUL byte"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "cannot be read as a workbook"),
        (b"PK\3\4 cut short", "cannot be read as a workbook"),
        pytest.param(HEAD + ",x" * 10_000 + "\n1", "10,005 columns", id="wide"),
        pytest.param("x" * 2**18, "line 1 is past the limit", id="long"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(cli, write, content, message):
    refusal = cli.refusal("sweep", write("t.csv", content))
    assert refusal.startswith("t.csv: ")
    assert message in refusal


def test_too_many_plain_rows_are_refused_before_any_is_copied(write, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 300)
    text = f"drug,{HEAD}\n" + '"a\nb",1,1,1,1,1\n\n' * 300
    assert len(values(write("t.csv", text))) == 300
    monkeypatch.setattr(tabular, "Table", None)
    with pytest.raises(InputError, match="the limit is 300 rows"):
        plan(write("t.csv", text + "c,1,1,1,1,1"))


def test_too_long_a_sheet_is_refused_before_any_row_is_copied(folder, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 300)
    assert len(values(workbook([KEYS, *[ROW] * 300]))) == 300
    monkeypatch.setattr(tabular, "Table", None)
    with pytest.raises(InputError, match="the limit is 300 rows"):
        plan(workbook([KEYS, *[ROW] * 301]))


def test_the_limits_on_size_hold_exactly(write, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 2500)
    assert len(values(write("t.csv", HEAD + "\n1,1,1,1,1" * 2500))) == 2500
    with pytest.raises(InputError, match="the limit is 2,500 rows"):
        plan(write("t.csv", HEAD + "\n1,1,1,1,1" * 2501))
    monkeypatch.setattr(workbooks, "_MOST_HELD", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        plan(workbook([KEYS, ROW]))


@pytest.mark.parametrize(
    ("header", "key"),
    [
        ("capacty", "capacity"),
        ("Capacity (units)", "capacity"),
        ("max capacity", "capacity"),
        ("expiry", "expiry_rate"),
        ("K1 [$]", "primary_fixed_cost"),
        ("Max stock", "capacity"),
        ("expiration rate", "expiry_rate"),
        ("drug", None),
        ("units sold", None),
        ("Regular supplier order fee", "primary_fixed_cost"),
        ("expiry date", "expiry_rate"),
        ("name", None),
        ("emergency premium", "secondary_unit_cost"),
        ("Primary setup cost", "primary_fixed_cost"),
        ("disposal fee", "waste_cost"),
    ],
)
@pytest.mark.parametrize(
    "cell", ["3", "$3.50", "USD 3", "3 EUR", "12 packs", "10 vials/box", "three"]
)
def test_an_unused_column_of_numbers_or_like_a_key_gets_a_notice(write, header, key, cell):
    notices = []
    path = write("t.csv", f"{HEAD},{header}\n144,1,12,0.5,10,\n144,1,12,0.5,10,{cell}")
    assert values(path, notices=notices) == [MODEL] * 2
    assert len(notices) == (key is not None or cell != "three")
    for notice in notices:
        assert f'"{header}"' in notice
        assert re.findall(r'you mean "?(\w+)', notice) == ([key] if key else [])


@pytest.mark.parametrize(
    ("header", "cell", "words"),
    [
        ("Lead time", "3 days", 'random lead time as "primary_lead_time"'),
        ("Primary lead time (days)", "3", "in the unit of the rates and rename it primary_lead"),
        ("Emergency lead time", "3", "unit of the rates and rename it secondary_lead_time"),
        ("MOQ", "50", 'The nearest is "pack_size"'),
        ("Unit cost", "USD 4", "price is not modelled"),
        ("Shelf life (years)", "2", "1 / (its mean)"),
        ("MTTR", "12", "1 / (the mean down time)"),
    ],
)
def test_a_column_that_renaming_would_misread_gets_advice_and_no_key(write, header, cell, words):
    notices = []
    path = write("t.csv", f"{HEAD},{header}\n144,1,12,0.5,10,{cell}")
    assert values(path, notices=notices) == [MODEL]
    assert words in notices[-1]
    assert "you mean" not in " ".join(notices)


def test_a_supplier_that_never_fails_needs_no_column_for_recovery(write):
    rows = qrgap.sweep(write("t.csv", "lambda,mu,h,K\n144,0,0.5,10"))
    assert list(rows["optimal_cost"]) == [pytest.approx(0.5)]  # One unit is kept, for free.


def test_a_missing_rate_is_traced_to_a_column_of_mean_times(write):
    with pytest.raises(InputError, match=r'missing. The column "MTTR" is no key. Give 1 / '):
        plan(write("t.csv", "lambda,mu,MTTR,h,K\n144,1,12,0.5,10"))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (",Total,144,1,12,0.5,10", 'row 3, "Total": counted, though labelled like'),
        ("ANTIBIOTICS\nPage 1 of 2", 'rows 3, 4, such as "ANTIBIOTICS": taken as a model, with'),
    ],
)
def test_a_reports_own_lines_are_pointed_out(write, rows, words):
    notices = []
    plan(write("t.csv", f"code,drug,{HEAD}\nx,A,144,1,12,0.5,10\n{rows}"), notices=notices)
    assert words in notices[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("drug,{}\nA,1,2,3,4,5\nB,2,2,3,4,5\n,3,4,6,8,10", "row 4: counted, though equal to"),
        ("{}\n1,2,3,0.5,5\n2,2,3,0.25,5\n3,4,6,0.75,10", "row 4: counted, though equal to"),
        ("{}\n1,2,3,4,5\n2,2,3,4,5\n3,,,,", "row 4: counted, though equal to"),
        ("drug,{}\nA,1,2,3,4,5\nB,3,2,3,4,5\n,2,2,3,4,5\nC,1,1,1,1,1", "row 4: counted, though wi"),
        ("{}\n1,2,3,4,5\n2,2,3,4,5\n3,2,3,4,5", None),
        ("drug,{}\nA,1,2,3,4,5\nB,2,2,3,4,5\nC,3,4,6,8,10", None),
        ("note,{}\n,1,2,3,4,5\nnew,2,2,3,4,5\n,3,2,3,4,5", None),
    ],
)
def test_a_total_without_a_label_is_pointed_out(write, text, words):
    notices = []
    plan(write("t.csv", text.format(HEAD)), notices=notices)
    assert [words in notice for notice in notices] == [True] * (words is not None)


def test_a_short_second_header_is_refused_and_a_title_with_a_key_is_no_header(write):
    with pytest.raises(InputError, match="rows 1 and 4 are headers with different columns"):
        tables.read_table(
            write("t.csv", "drug,lambda,K\nA,9,3\n\ndrug,Capacity,K\nA,4,3"), None, print
        )
    path = write("t.csv", "Holding cost,2\n\ndrug,lambda\nA,100")
    assert tables.read_table(path, None, print).header == ["drug", "lambda"]


@pytest.mark.parametrize("name", ["old.xls", "open.ods"])
def test_any_workbook_given_as_a_model_is_sent_to_the_sweep(cli, fixtures, name):
    assert "qrgap sweep" in cli.refusal("solve", fixtures / "tables" / name)


def test_python_is_warned_of_unused_numbers_and_not_of_names_or_codes(fixtures, write):
    expected = (
        r'"primary_order_cost" \(did you mean primary_fixed_cost\?\), '
        r'"premium" \(did you mean secondary_unit_cost\?\)\.'
    )
    with pytest.warns(UserWarning, match=expected):
        sweep(fixtures / "tables/ignored-columns.csv", best_qr=False)
    notices = []
    plan(write("t.csv", f"drug,code,seen,{HEAD}\n5-FU,0071,4.3.2021,144,1,12,0.5,10"), notices)
    assert notices == []


def test_a_name_that_starts_with_a_hash_is_a_row(cli, fixtures):
    run = cli("sweep", fixtures / "tables/hash.csv", "--base", fixtures / "tables/drug.toml")
    rows = list(csv.DictReader(io.StringIO(run.out)))
    assert [row["demand_rate"] for row in rows] == ["144", "144", "1200", "12 boxes", "1200"]
    assert (run.status, [bool(row["error"]) for row in rows]) == (2, [0, 0, 0, 1, 0])


@pytest.mark.parametrize("name", ["#11 blade", "# 11 blade", "#A4", "#"])
@pytest.mark.parametrize("rest", [",", ",many", ",1 200"])
def test_a_hash_alone_makes_no_comment(write, name, rest):
    notices = []
    table = tables.read_table(write("t.csv", f"sku,K\n{name}{rest}\na,1"), None, notices.append)
    is_comment = (name, rest) == ("#", ",")
    assert (table.count, "as a comment" in " ".join(notices)) == (2 - is_comment, is_comment)


def test_every_row_that_is_left_out_is_named(write):
    notices = []
    text = f"Drugs\n{HEAD}\n# old, 2019\n144,1,12,0.5,10\n{HEAD}\n#end\n\nSource: us"
    assert values(write("t.csv", text), notices=notices) == [MODEL]
    assert notices == [
        't.csv: row 1, "Drugs": left out as a title above the table.',
        't.csv: rows 3, 6, such as "# old": left out as a comment.',
        't.csv: row 5, "lambda": left out as a repeat of the header.',
        't.csv: row 8, "Source: us": left out as a note below the table.',
    ]


def test_a_unit_in_a_format_is_an_error_and_a_code_stays_as_shown(fixtures):
    first, second = plan(fixtures / "tables/formatted.xlsx")
    assert [first.cells[0], second.cells[0]] == ["00071-0155-23", "00004-0911-20"]
    assert ['is "12 days"' in str(row.values) for row in (first, second)].count(True) == 1


@pytest.mark.parametrize(
    ("code", "value", "cell"),
    [
        ('0.0 "weeks"', 1.25, "1.25 weeks"),
        ('General" per month"', 12, "12 per month"),
        ("#,##0\\ \\k\\g;[Red]-0", 1200, "1200 kg"),
        ('"every "0', 3, "every 3"),
        ('0"%"', 25, "25%"),
        ("0000\\-0000", 71, "0000-0071"),
        ('"NDC "000', 7, "NDC 007"),
        ("00", 1234, "1234"),
        ("#,##0.00", 1200.125, 1200.125),
        ('_("$"* #,##0.00_)', 10, 10),
        ('0.00 "EUR"', 10, 10),
        ("[$€-407] 0", 10, 10),
        ('#,##0.00\\ "TL"', 10.5, 10.5),
        ('"Rp"#,##0', 15000, 15000),
        ("\\R\\M#,##0.00", 10, 10),
        ('#,##0.00\\ "лв."', 10, 10),
        ('#,##0.00\\ "грн."', 10, 10),
        ('"S/."\\ #,##0.00', 10, 10),
        ('0 "MXN"', 10, 10),
        ('0 "VND"', 10, 10),
        ('0 "F CFA"', 10, 10),
        ('0 "ريال"', 10, 10),
        ('0 "ml"', 10, "10 ml"),
        ("0.00E+00", 10, 10),
        ("0%", 0.25, 0.25),
    ],
)
def test_a_cell_is_read_as_its_format_shows_it(folder, code, value, cell):
    book, notices = openpyxl.Workbook(), []
    book.active["C2"], book.active["C3"] = "K", value
    book.active["C3"].number_format = code
    book.save("t.xlsx")
    assert list(tables.read_table("t.xlsx", None, notices.append)) == [(3, [None, None, cell])]
    assert ["25% in row 3 is 0.25" in notice for notice in notices] == [True] * (code == "0%")


@pytest.mark.parametrize("name", ["strict.xlsx", "fill.xlsx"])
def test_workbooks_from_other_programs_give_their_known_costs(cli, fixtures, name):
    run = cli("sweep", fixtures / "tables" / name, "--no-best-qr")
    costs = [float(row["optimal_cost"]) for row in csv.DictReader(io.StringIO(run.out))]
    assert costs == pytest.approx([72.8482, 159.9460], abs=5e-5)
    assert "Note" not in run.err


@pytest.mark.parametrize("name", ["old.xls", "open.ods"])
def test_xls_and_ods_are_read(fixtures, name):
    notices = []
    assert values(fixtures / "tables" / name, notices=notices) == [MODEL]
    assert ["only its values" in notice for notice in notices] == [True] * (name == "old.xls")


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ('"float" office:value="12"><text:p>12 days', 'is "12 days"'),
        ('"string" office:string-value="" calcext:value-type="error"><text:p>#REF!', 'is "#REF!"'),
        ('"float" office:value="1" table:number-columns-repeated="9999999"><text:p>', "many cells"),
    ],
)
def test_ods_has_the_same_checks_as_xlsx(cli, fixtures, write, cell, words):
    path = write("t.ods", (fixtures / "tables/open.ods").read_bytes())
    edit_workbook(path, b'"float" office:value="12"><text:p>12', cell.encode())
    run = cli("sweep", path)
    assert (run.status, words in run.err) == (2, True)


def test_ods_reads_a_currency_as_its_number(fixtures, write):
    path = write("t.ods", (fixtures / "tables/open.ods").read_bytes())
    edit_workbook(path, b'"12"><text:p>12', '"12"><text:p>12,00 лв.'.encode())
    assert values(path) == [MODEL]


def test_an_error_is_no_blank_wherever_the_main_part_is(folder):
    path = workbook([[*KEYS, "capacity"], [*ROW, "#DIV/0!"], ROW])
    edit_workbook(path, b"workbook.xml", b"main.xml")
    assert "xl/main.xml" in zipfile.ZipFile(path).namelist()
    error, good = values(path)
    assert (error.split(". ")[0], good) == ('capacity is "#DIV/0!"', MODEL)


def test_an_escape_in_a_shared_string_is_decoded_once(folder):
    path = workbook([["drug", *KEYS], [777, *ROW]])
    edit_workbook(path, b't="n"><v>777</v>', b't="s"><v>0</v>')
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    parts["xl/sharedStrings.xml"] = "<sst><si><t>a_x005F_x000D_b_x000D_c</t></si></sst>"
    with zipfile.ZipFile(path, "w") as new:
        for name, part in parts.items():
            new.writestr(name, part)
    assert [entry.cells[0] for entry in plan(path)] == ["a_x000D_b\rc"]


def test_styles_that_cannot_be_parsed_cost_only_a_notice(folder):
    path, notices = workbook([KEYS, ROW]), []
    edit_workbook(path, b"<fonts", b"\7<fonts")
    assert values(path, notices=notices) == [MODEL]
    assert ["only its values" in notice for notice in notices] == [True]


def test_a_stray_far_cell_is_refused_before_the_sheet_is_held(folder):
    path = workbook([KEYS, ROW, [1]])
    edit_workbook(path, b'r="A3"', b'r="CV900000"')
    with pytest.raises(InputError, match="row 900,000 and column 100"):
        plan(path)


def test_hidden_rows_and_other_sheets_are_mentioned(folder):
    book, notices = openpyxl.load_workbook(workbook([KEYS, ROW, ROW], Notes=[["a"]])), []
    book["Drugs"].row_dimensions[3].hidden = True
    book.save("t.xlsx")
    assert values("t.xlsx", notices=notices) == [MODEL] * 2
    assert "hidden rows are read too: 1, from row 3" in notices[0]
    assert 'only the sheet "Drugs"' in notices[1]


def test_the_sheet_with_models_is_found_and_two_need_a_choice(folder):
    assert values(workbook([["Title"], [], KEYS, ROW], Notes=[["K", "per order"]])) == [MODEL]
    path = workbook([KEYS, [1] * 5], Next=[KEYS, ROW])
    with pytest.raises(InputError, match='several sheets hold models: "Drugs", "Next"'):
        plan(path)
    assert values(path, sheet="next") == [MODEL]
    with pytest.raises(InputError, match='Did you mean "Next"'):
        plan(path, sheet="Nxt")


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        (b'"><f>A2*2</f><v>288</v>', MODEL | {"waste_cost": 288}),
        (b'" t="str"><f>A2*2</f><v></v>', MODEL),
        (b'"><f>A2*2</f><v/>', None),
        (b'"><f>A2*2</f><v>0</v>', None),
    ],
)
def test_a_formula_gives_its_saved_result_and_never_a_default(folder, saved, expected):
    path = workbook([[*KEYS, "waste_cost"], [*ROW, 777]])
    edit_workbook(path, b'" t="n"><v>777</v>', saved)
    (row,) = values(path)
    assert row == expected if expected else 'the formula "=A2*2", with no saved result' in row


def test_a_calculated_zero_is_zero(folder):
    path = workbook([[*KEYS, "waste_cost"], [*ROW, 777]])
    edit_workbook(path, b"<v>777</v>", b"<f>A2*0</f><v>0</v>")
    edit_workbook(path, b'fullCalcOnLoad="1"', b"")
    assert values(path) == [MODEL | {"waste_cost": 0}]


def test_a_merged_cell_holds_for_each_of_its_rows(folder):
    path = workbook([[*KEYS, "capacity"], [*ROW, 9], ROW, ROW], merge="F2:F3")
    assert [row.get("capacity") for row in values(path)] == [9, 9, None]


def test_a_date_is_no_number_but_passes_through_with_a_padded_code(cli, folder):
    day = datetime.datetime(2026, 5, 1)
    path = workbook([["code", "seen", *KEYS], [7, day, *ROW], [8, day, 144, 1, 12, day, 10]])
    book = openpyxl.load_workbook(path)
    book["Drugs"]["A2"].number_format = "000"
    book.save(path)
    assert "holding_cost is the date" in values(path)[1]
    assert cli("sweep", path).out.splitlines()[1].startswith("007,2026-05-01,144,")
    cli("sweep", path, "--output", "out.xlsx")
    assert list(openpyxl.load_workbook("out.xlsx").active.values)[1][:2] == ("007", day)


names = st.text(st.characters(codec="utf-8", exclude_characters="\0\ufeff\x1a"), max_size=12)
amounts = st.integers(0, 10**9) | st.floats(0, 1e9)


@fuzz
@given(
    st.lists(st.tuples(names, *[amounts] * 5), max_size=4),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_saved_table_reads_back(write, rows, delimiter, mark, encoding, quoting):
    rows = [*rows, ("last", *ROW)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerow(["drug", *KEYS])
    writer.writerows([name, *(str(n).replace(".", mark) for n in rest)] for name, *rest in rows)
    path = write("t.csv", text.getvalue().encode(encoding))
    assert [tuple(entry.cells) for entry in plan(path)] == rows


pieces = [*KEYS, HEAD, "q1", "phases", "phases.a.rates.b", "sep=", *',;\t"\n\r#=[ .', "1", "1,000"]
scraps = st.sampled_from([piece.encode() for piece in pieces]) | st.binary(max_size=3)


@fuzz
@given(st.sampled_from([b"", f"{HEAD},phases\n".encode()]), st.lists(scraps, max_size=40))
def test_any_bytes_are_read_or_refused(write, start, parts):
    try:
        rows = values(write("t.csv", start + b"".join(parts)))
    except InputError as error:
        assert str(error).startswith("t.csv: ")
        assert "\n" not in str(error)
    else:
        assert rows


@settings(fuzz, max_examples=fuzz.max_examples // 3)
@given(st.integers(0, 20), st.integers(0, 5000), st.integers(0, 9), st.binary(max_size=4))
def test_damage_changes_no_more_than_it_hits(fixtures, folder, part, place, cut, put):
    whole, hit = fixtures / "tables/trailing-rows.xlsx", None
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile("t.xlsx", "w") as new:
        for index, name in enumerate(listed := old.namelist()):
            data = old.read(name)
            if index == part % len(listed) and (cut or put):
                at, hit = place % len(data), name
                data = data[:at] + put + data[at + cut :]
            new.writestr(name, data)
    is_harmless = hit is None or hit.startswith(("docProps", "xl/theme"))
    holds_cells = hit and ("worksheets" in hit or "Strings" in hit)
    try:
        rows = values("t.xlsx")
    except InputError as error:
        assert not is_harmless
        assert str(error).startswith("t.xlsx: ")
        while error.__context__:  # A refusal must not be a bug in disguise.
            error = error.__context__
        assert isinstance(error, InputError | CalamineError)
    else:
        assert rows if holds_cells else rows == values(whole)


def test_a_bug_in_reading_a_workbook_is_not_blamed_on_the_file(folder, monkeypatch):
    monkeypatch.setattr(workbooks, "_value", lambda _: [][0])
    with pytest.raises(IndexError):
        plan(workbook([KEYS, ROW]))
