import json
import textwrap

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jkengine as jk
from jkengine.cli.main import main
from tests.helpers import assert_mean, outside_data

CORE = """NAME stock
ROWS
 N cost
 N spare
 L budget
 G demand
COLUMNS
 x cost 1 budget 1
 x demand 1 spare 7
 y cost .15E+01 demand 1.
RHS
 rhs budget 10 demand 2
BOUNDS
 UP b y 100
ENDATA
"""
TIME = "TIME other\nPERIODS LP\n x cost first stage\n y demand second stage\nENDATA"
STOCH = "STOCH s\nINDEP DISCRETE\n RHS demand 1 0.25\n RHS demand 4 second 0.75\nENDATA\n"


def write(folder, core=CORE, time=TIME, stoch=STOCH):
    for name, text in (("a.COR", core), ("b.time", time), ("c.sto", stoch)):
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder


def support(problem):
    rows, weights = problem.scenarios._inner.support()
    return sorted((*row, round(weight, 9)) for row, weight in zip(rows.tolist(), weights.tolist(), strict=True))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("pgp2", 447.3243455),
        ("baa99", -238.7782985),
        ("lands2", 227.60375),
        ("lands", 397.7513333),
        ("sslp_5_25_50", -160.0633597),
        ("farmer-dsp", -108527.4994),
        ("smi-bug", 0.5),
    ],
)
def test_public_instances_have_their_optima(name, value):
    problem = jk.read_smps(outside_data(f"smps/{name}"), relax=True)
    assert jk.exact(problem).value == pytest.approx(value, rel=3e-10)
    assert not jk.replicate(problem, n=20, m=2).warnings


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lands3-badprob", r"line \d+: .*sum to 0.99"),
        ("app0110", "more than two stages takes no integers"),
    ],
)
def test_public_instances_are_refused_by_name(name, message):
    with pytest.raises(jk.InputError, match=message):
        jk.read_smps(outside_data(f"smps/{name}"))


@pytest.mark.parametrize("name", ["ssn", "20term", "storm"])
def test_large_instances_match_the_extensive_form(name):
    fast, general = (
        jk.solve(jk.read_smps(outside_data(f"smps/{name}"), method=method), n=10) for method in ("auto", "extensive")
    )
    assert fast.value == pytest.approx(general.value, rel=1e-8, abs=1e-7)


@pytest.mark.parametrize(
    ("change", "value"),
    [
        ({}, 4.0),
        ({"core": b"* caf\xe9\r\n" + CORE.replace(" ", "\t").replace("\n", "\r\n").encode()}, 4.0),
        ({"core": CORE.replace("\n ", "\n").encode("utf-16")}, 4.0),
        ({"core": CORE.replace("BOUNDS", " rhs cost -5\nBOUNDS")}, 9.0),
        ({"core": CORE.replace(" rhs budget 10 demand 2\n", "")}, 4.875),
        ({"core": CORE.replace("ROWS", "OBJSENSE\n MAX\nROWS")}, 160.0),
        ({"core": CORE.replace("BOUNDS", "RANGES\n r demand 1 budget -9\nBOUNDS")}, 4.25),
        ({"core": CORE.replace(" UP b y 100", " FX b x 2")}, 4.25),
        ({"core": CORE.replace(" UP b y 100", " MI b y\n LO b x 3\n UP b x 6")}, 1.875),
        ({"core": CORE.replace(" UP b y 100", " FR y\n PL x")}, -0.125),
        (
            {"time": "TIME\nPERIODS EXPLICIT\n a\n second\nROWS\n budget a\n demand second\nCOLUMNS\n x a\n y second"},
            4.0,
        ),
        (
            {
                "core": CORE.replace(" L budget\n", "")
                .replace("budget 1 ", "")
                .replace(" budget 1\n", "\n")
                .replace("budget 10 ", ""),
                "time": TIME.replace("x cost", "x demand"),
            },
            4.0,
        ),
        ({"stoch": "NAME\nSCENARIOS\nENDATA"}, 2.0),
        ({"core": "".join(line * (1 + (line[0] == " ")) for line in CORE.splitlines(True))}, 4.0),
        ({"stoch": STOCH.replace("ENDATA", " RHS demand 1 0.25\nENDATA")}, 4.0),
        ({"stoch": STOCH.replace(" RHS demand 4 second 0.75\n", " RHS demand 4 0.375\n" * 2)}, 4.0),
        ({"stoch": "STOCH\nSCENARIOS\n SC a ROOT 1 t\n rhs demand 5 demand 5\n rhs demand 5\nENDATA"}, 5.0),
        ({"time": TIME.replace("ENDATA", ""), "stoch": STOCH.replace("ENDATA", "")}, 4.0),
        ({"core": textwrap.indent("* remark\n" + CORE, "  "), "stoch": STOCH.replace("INDEP", " INDEP")}, 4.0),
        ({"core": CORE.replace("budget 10", "budget 1e30").replace("BOUNDS", "RANGES\n r demand inf\nBOUNDS")}, 4.0),
        ({"core": CORE.replace("ENDATA", " UP other x 2\nENDATA")}, 4.25),
    ],
)
@pytest.mark.may_warn("merged the BOUNDS set")
def test_forms_of_the_core_and_time_files(tmp_path, change, value):
    assert jk.exact(jk.read_smps(write(tmp_path, **change) / "b.time")).value == pytest.approx(value)


@pytest.mark.parametrize(
    ("stoch", "expected"),
    [
        ("INDEP DISCRETE ADD\n RIGHT demand 1 .5\n RIGHT demand 2 .5", [(3, 0.5), (4, 0.5)]),
        ("INDEP DISCRETE MULTIPLY\n y cost 2 .4995\n y cost 4 .4995", [(3, 0.5), (6, 0.5)]),
        (
            "BLOCKS DISCRETE\n BL b t .2\n y cost 5 demand 6\n BL b t .8\n y demand 7\nINDEP DISCRETE\n x demand 9 1",
            [(5, 6, 9, 0.2), (5, 7, 9, 0.8)],
        ),
        (
            "SCENARIOS DISCRETE\n SC a 'ROOT' .2 t\n RHS1 demand 5\n x demand 3\n SC b a .3 t\n x demand 4\n SC c "
            "ROOT .5 t",
            [(2, 1, 0.5), (5, 3, 0.2), (5, 4, 0.3)],
        ),
    ],
)
def test_forms_of_the_stoch_file(tmp_path, stoch, expected):
    assert support(jk.read_smps(write(tmp_path, stoch=f"STOCH\n{stoch}\nENDATA"))) == expected


def test_continuous_laws(tmp_path):
    stoch = "STOCH\nINDEP NORMAL MULTIPLY\n RHS demand 3 second stage 4\nINDEP UNIFORM ADD\n x demand 0 6\nENDATA"
    sample = jk.read_smps(write(tmp_path, stoch=stoch)).scenarios.sample(20_000)
    assert_mean(np.c_[sample, (sample - [6, 4]) ** 2], [6, 4, 16, 3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"core": CORE.replace("ENDATA\n", "")}, "a.COR, line 14: the file ends without ENDATA"),
        ({"core": CORE.replace(".15E+01", "1,5")}, "line 10: '1,5' is not a number"),
        ({"core": CORE.replace("demand 1.", "demnd 1.")}, "line 10: .*Did you mean 'demand'"),
        ({"core": CORE.replace("demand 1.", "budget 1.")}, "line 10: a second-stage column is in a first-stage row"),
        ({"core": CORE.replace("ENDATA", "QUADOBJ\n x x 1\nENDATA")}, "quadratic"),
        ({"stoch": STOCH.replace("ENDATA", "CHANCE\n G c demand .9\nENDATA")}, "c.sto, line 5: CHANCE"),
        ({"stoch": STOCH.replace("0.75", "0.74")}, "line 3: .*sum to 0.99"),
        ({"stoch": STOCH.replace("RHS", "xx")}, "no column or right-hand side 'xx'"),
        ({"stoch": STOCH.replace("demand", "budget")}, "not in the second stage"),
        ({"stoch": STOCH.replace("DISCRETE", "GAMMA")}, "GAMMA is not supported"),
        ({"stoch": STOCH.replace("second", "first")}, "line 4: the period 'first' is the first"),
        ({"stoch": STOCH.replace("second", "third")}, "line 4: the period 'third' is neither"),
        ({"core": CORE.replace("RHS\n", " y demand 2\nRHS\n")}, "line 11: .* twice, with two values"),
        ({"core": CORE.replace("BOUNDS", " rhs budget 11\nBOUNDS")}, "line 13: .* twice, with two values"),
        ({"core": CORE.replace("ENDATA", " UP b y 99\nENDATA")}, "line 15: .* twice, with two values"),
        ({"core": CORE.replace("demand 2", "demand 1e30")}, "infinite right-hand side"),
        ({"core": CORE.replace("RHS\n rhs budget 10 demand 2", "RHS\nRHS budget 1,5")}, "'1,5' is not a number"),
        ({"stoch": "STOCH\nSCENARIOS\n SC a ROOT 1 t\n x demand 2 demand 3\nENDATA"}, "line 4: .*two values"),
        ({"stoch": "STOCH\nINDEP\n UP b x 2 1\nENDATA"}, "line 3: .*not in the second stage"),
    ],
)
def test_errors_name_the_file_and_line(tmp_path, change, message):
    with pytest.raises(jk.InputError, match=message):
        jk.read_smps(write(tmp_path, **change))


@given(st.integers(0, 10**6))
def test_a_written_program_reads_back(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    d, rows = rng.integers(1, 4, 2)
    c = rng.uniform(1, 2, d)
    t = rng.uniform(0, 1, (rows, d))
    h = rng.normal(size=rows)
    values = rng.normal(2, 1, (3, 2))
    q, gap = rng.uniform(2, 9, rows), rng.choice([" ", "\t", "    "])
    lines = ["NAME", "ROWS", " N z", *(f" G r*{i}" for i in range(rows)), "COLUMNS"]
    for j in range(d):
        lines += [f" x{j} z {c[j]:.17e}", "* a remark", *(f" x{j} r*{i} {t[i, j]:.17g}" for i in range(rows))]
    lines += [
        *(f" y{i} z {q[i]:.17g} r*{i} 1" for i in range(rows)),
        "RHS",
        *(f" B r*{i} {h[i]:.17g}" for i in range(rows)),
        "ENDATA",
    ]
    stoch = "".join(f" SC s{s} ROOT {1 / 3} t\n B r*0 {a:.17g}\n x0 r*0 {b:.17g}\n" for s, (a, b) in enumerate(values))
    texts = ("\n".join(lines), "TIME\nPERIODS\n x0 z a\n y0 r*0 b\nENDATA", f"STOCH\nSCENARIOS\n{stoch}ENDATA")
    read = jk.read_smps(write(tmp_path_factory.mktemp("smps"), *(text.replace(" ", gap) for text in texts)))
    direct = jk.TwoStageLP(c, q, t, np.eye(rows), h, jk.Empirical(values), [("h", 0), ("T", 0, 0)])
    assert jk.exact(read).value == pytest.approx(jk.exact(direct).value)


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.sampled_from(["core", "time", "stoch"]),
    st.floats(0, 1),
    st.integers(0, 12),
    st.sampled_from(["", "\n", " ", "x", "-", "1e99", "nan", "\n y", "*", "é", " RHS ", "\nROWS\n"]),
)
def test_a_damaged_file_gives_a_model_or_a_located_error(tmp_path_factory, which, where, length, insert):
    text = {"core": CORE, "time": TIME, "stoch": STOCH}[which]
    start = int(where * len(text))
    try:
        problem = jk.read_smps(
            write(tmp_path_factory.mktemp("smps"), **{which: text[:start] + insert + text[start + length :]})
        )
    except jk.InputError as error:
        assert ", line " in str(error) or "a.COR: The problem is infeasible" in str(error)
    else:
        assert len(problem.names) >= 1


@pytest.mark.parametrize(
    ("core", "value", "note"),
    [
        (CORE.replace("ENDATA", " UP rival y 1\n UP rival x 0\nENDATA"), 4.0, "left out the BOUNDS set 'rival'"),
        (CORE.replace("BOUNDS", " rhs gone 3\nBOUNDS"), 4.0, "skipped an entry of the row 'gone'"),
        (
            CORE.replace(" x cost", " m 'MARKER' 'INTORG'\n x cost").replace(
                " y cost", " m 'MARKER' 'INTEND'\n y cost"
            ),
            4.375,
            "[0, 1]",
        ),
    ],
)
def test_what_is_decided_for_the_user_is_noted(tmp_path, core, value, note):
    problem = jk.read_smps(write(tmp_path, core=core), relax=True)
    assert jk.exact(problem).value == pytest.approx(value) and note in " ".join(problem.notes)


def test_names_with_spaces_in_fixed_columns(tmp_path):
    def card(kind="", name="", row="", value="", second="", last=""):
        return f" {kind:2} {name:8}  {row:8}  {value:>12}   {second:8}  {last:>12}".rstrip()

    rows = [card("N", "cost"), card("G", "the need")]
    columns = [card("", "buy now", "cost", "1", "the need", "1"), card("", "buy late", "cost", "3", "the need", "1")]
    time = [
        "TIME",
        "PERIODS",
        card("", "buy now", "cost", "", "one"),
        card("", "buy late", "the need", "", "two"),
        "ENDATA",
    ]
    stoch = ["STOCH", "INDEP", *(card("", "RHS", "the need", need, "two", "0.5") for need in "28"), "ENDATA"]
    problem = jk.read_smps(
        write(tmp_path, *map("\n".join, (["NAME", "ROWS", *rows, "COLUMNS", *columns, "ENDATA"], time, stoch)))
    )
    assert problem.names == ("buy now",) and jk.exact(problem).value == pytest.approx(8)


def test_a_family_of_files(tmp_path, capsys):
    for name, text in {
        "shop1.cor": CORE,
        "shop10.cor": CORE.replace("x cost 1", "x cost 9"),
        "shop.tim": TIME,
        "shop1-a.sto": STOCH,
        "shop10-a.sto": STOCH,
    }.items():
        (tmp_path / name).write_text(text)
    near, far = (jk.read_smps(tmp_path / name) for name in ("shop1-a.sto", "shop10-a.sto"))
    assert (jk.exact(near).value, jk.exact(far).value) == (4, 4.875) and "shop1.cor, shop.tim" in near.notes[1]
    mixed = [tmp_path / name for name in ("shop1-a.sto", "shop.tim", "shop10.cor")]
    assert jk.exact(jk.read_smps(*mixed)).value == jk.exact(jk.read_smps(mixed)).value == 4.875
    with pytest.raises(SystemExit):
        main(["gap", *map(str, mixed), "--candidate", "4", "-n", "8", "--json"])
    assert json.loads(capsys.readouterr().out)["exact_gap"] == pytest.approx(36 - 4.875)
    with pytest.raises(jk.InputError, match="several core files"):
        jk.read_smps(tmp_path)


@pytest.mark.parametrize(
    ("core", "stoch", "value"),
    [
        # The demand is 2. Stock costs 2 and a late unit 1.5, so the late ones take as much as is sure to be there.
        ("", "INDEP DISCRETE\n UP b y 0.5 second 0.5\n UP b y 200 0.5", 2 * 1.5 + 1.5 * 0.5),
        ("", "SCENARIOS\n SC a ROOT .5 t\n LO b y 3\n SC b ROOT .5 t", 1.5 * 2.5),
        ("", "BLOCKS\n BL a t .5\n FX b y 1\n BL a t .5\n FX y 5", 2 + 1.5 * 3),
        ("", "INDEP\n FX b y 1 0.5\n FX b y 5 0.5", 2 + 1.5 * 3),
        # A late unit earns 1, up to the top of the range.
        ("RANGES\n r demand 50\n", "BLOCKS\n BL a t .5\n y cost -1\n r demand 1\n BL a t .5\n r demand -7", -6),
        ("", "SCENARIOS\n SC a ROOT .5 t\n y cost -1\n RANGE demand 1\n SC b ROOT .5 t\n y cost -1", -51.5),
    ],
)
def test_random_bounds_and_ranges(tmp_path, core, stoch, value):
    dear = CORE.replace("x cost 1", "x cost 2").replace("BOUNDS", core + "BOUNDS")
    problem = jk.read_smps(write(tmp_path, core=dear, stoch=f"STOCH\n{stoch}\nENDATA"))
    assert jk.exact(problem).value == pytest.approx(value)
    assert jk.solve_batch(problem, problem.scenarios.rows[None]).value[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, 8) for name in ("duprhs", "noend", "indent", "cap1e30", "family/shop-a-1.sto")),
        ("twosets", 9),
        ("marker", 13),
    ],
)
@pytest.mark.may_warn("merged the BOUNDS set")
def test_reported_files(name, value):
    assert jk.exact(jk.read_smps(outside_data(f"inputs/reported/smps-{name}"), relax=True)).value == pytest.approx(
        value
    )
