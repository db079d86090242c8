"""Pyomo models and mpi-sppy's folders, against mpi-sppy's own extensive form."""

import json

import pytest

import jkengine as jk
from jkengine.cli.main import main

NAMES = [f"scen{number}" for number in range(4)]
PLANTS, MARKETS = ("north", "south", "spare"), (1, 2)


def write_stock_folder(folder, **changes):
    """Stock at 1 now, or at 3 once the demand is known."""
    folder.mkdir(exist_ok=True)
    files = {}
    for name, demand in (("low", 2), ("high", 9)):
        files[f"{name}.lp"] = f"min\n cost: stock + 3 late\nst\n demand: stock + late >= {demand}\nend\n"
        tree = {"scenarioData": {"scenProb": 0.5}, "treeData": {"nodes": {"ROOT": {"nonAnts": ["stock"]}}}}
        files[f"{name}_nonants.json"] = json.dumps(tree)
    for name, text in files.items():
        text = changes.get(name.replace(".", "_"), lambda text: text)(text)
        if text is not None:
            (folder / name).write_text(text)
    return folder


def depots(name, chances=(0.1, 0.2, 0.3, 0.4), sign=1):
    """Whatever may differ between scenarios does: costs of both stages, bounds, and which rows and columns exist."""
    import pyomo.environ as pyo
    from mpisppy.utils.sputils import attach_root_node

    number, model = int(name[-1]), pyo.ConcreteModel(name)
    model.open = pyo.Var(PLANTS, within=pyo.Binary)
    model.stock = pyo.Var(PLANTS, bounds=(0, 30 - number))
    model.open["spare"].fix(0)
    model.ship = pyo.Var(PLANTS[:2], MARKETS, bounds=(0, None if number == 1 else 9 + number))
    model.vans = pyo.Var(MARKETS[:: 1 if number % 2 else -1], within=pyo.NonNegativeIntegers)
    if number == 2:
        model.vans[1].fix(3)
        model.extra = pyo.Constraint(expr=model.stock["south"] >= 2)
    model.room = pyo.Constraint(PLANTS[:2], rule=lambda m, p: m.stock[p] <= 25 * m.open[p])
    model.supply = pyo.Constraint(PLANTS[:2], rule=lambda m, p: (-40, sum(m.ship[p, :]) - m.stock[p], 0))
    model.demand = pyo.Constraint(
        MARKETS, rule=lambda m, k: sum(m.ship[:, k]) * (1 - 0.05 * number) + 4 * m.vans[k] >= 5 + 3.3 * number * k
    )
    first = sum(6 * model.open[p] + (1 + 0.1 * number * (p == "north")) * model.stock[p] for p in PLANTS[:2])
    later = 0.3 * sum(model.ship["south", :]) + (14 + number) * sum(model.vans[:]) + 7 * number
    model.cost = pyo.Objective(expr=sign * (first + later), sense=sign)
    attach_root_node(model, first, [model.open, model.stock])
    if chances:
        model._mpisppy_probability = chances[number]
    return model


def extensive_optimum(**keywords):
    import pyomo.environ as pyo
    from mpisppy.utils.sputils import create_EF

    whole = create_EF(NAMES, depots, scenario_creator_kwargs=keywords)
    pyo.SolverFactory("appsi_highs").solve(whole, options={"mip_rel_gap": 0})
    return pyo.value(whole.EF_Obj)


@pytest.mark.parametrize("keywords", [{}, {"chances": None}, {"sign": -1}])
def test_a_pyomo_model_gets_mpi_sppys_optimum(keywords):
    problem = jk.from_pyomo(depots, NAMES, **keywords)
    best = jk.exact(problem)
    assert best.value == pytest.approx(extensive_optimum(**keywords), rel=1e-6)
    assert best.names == tuple(f"{kind}[{plant}]" for kind in ("open", "stock") for plant in PLANTS)
    assert "distribution" in problem.notes[-1] and "gap_from_data" in problem.notes[-1]


def test_a_bound_on_a_candidate_in_the_models_names():
    problem = jk.from_pyomo(depots, NAMES, scenario_creator_kwargs={"chances": None})
    candidate = {"open[south]": 1, "stock[south]": 10}
    bound = jk.gap(problem, candidate, n=20, m=4, estimator="naive")
    assert (
        bound.candidate["stock[south]"] == 10
        and abs(bound.estimate - jk.exact_gap(problem, candidate)) < 5 * bound.stderr
    )
    with pytest.raises(jk.InputError, match=r"open\[spare\] is 1"):
        jk.exact_gap(problem, {**candidate, "open[spare]": 1})
    assert jk.exact(jk.from_pyomo(depots, NAMES, risk=jk.CVaR(0.6))).value > extensive_optimum()


def changed(change):
    def creator(name):
        import pyomo.environ as pyo

        model = depots(name)
        if name == "scen1":
            change(model, pyo)
        return model

    return creator


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, pyo: setattr(m, "bent", pyo.Constraint(expr=m.vans[1] ** 2 <= 9)), "scen1.*bent is nonlinear"),
        (lambda m, pyo: m.add_component("one", pyo.SOSConstraint(var=m.vans, sos=1)), "one is a SOSConstraint"),
        (lambda m, pyo: m._mpisppy_node_list.append(m._mpisppy_node_list[0]), "scen1 is multistage"),
        (lambda m, pyo: m.cost.deactivate(), "one active objective"),
        (lambda m, pyo: delattr(m, "_mpisppy_node_list"), "attach_root_node"),
        (lambda m, pyo: setattr(m, "_mpisppy_probability", 0.3), "sum to 1.1"),
        (lambda m, pyo: m._mpisppy_node_list[0].nonant_vardata_list.pop(), r"only one of them lists stock\[spare\]"),
        (lambda m, pyo: setattr(m.vans[1], "domain", pyo.Reals), r"vans\[1\] is an integer variable in some"),
    ],
)  # fmt: skip
def test_pyomo_models_are_refused_by_name(change, message):
    with pytest.raises(jk.InputError, match=message):
        jk.from_pyomo(changed(change), NAMES)


@pytest.mark.may_warn("No model file")
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_folder_that_mpi_sppy_wrote(tmp_path, suffix, capsys):
    from mpisppy.extensions.scenario_lp_mps_files import Scenario_lp_mps_files

    class Hub:
        options = {"write_lp_mps_extension_options": {"write_scenario_lp_mps_files_dir": tmp_path / "out"}}  # noqa: RUF012
        local_scenarios, all_nodenames, default_rho = {name: depots(name) for name in NAMES}, ("ROOT",), 1.0

    writer = Scenario_lp_mps_files(Hub)
    writer.cfg = Hub
    writer.pre_iter0()
    for file in (tmp_path / "out").glob("*.lp" if suffix == "mps" else "*.mps"):
        file.unlink()
    with pytest.warns(jk.JKWarning, match=r"open\(spare\), stock\(spare\), so they are left out"):
        problem = jk.read_scenarios(tmp_path / "out")
    assert jk.exact(problem).value == pytest.approx(extensive_optimum(), rel=1e-6)
    assert jk.exact(jk.read_scenarios(tmp_path / "out", relax=True)).value < jk.exact(problem).value
    capsys.readouterr()
    with pytest.raises(SystemExit) as stopped:
        main(["solve", str(tmp_path / "out"), "-n", "8", "--integer-gap", "0", "--risk", "cvar:0.5", "--json"])
    assert stopped.value.code == 0 and "stock(north)" in json.loads(capsys.readouterr().out)["candidate"]


def test_brackets_may_have_become_underscores(tmp_path):
    def model(text):
        return text.replace("stock", "stock_a_")

    def tree(text):
        return text.replace("stock", "stock(a)")

    folder = write_stock_folder(tmp_path, low_lp=model, high_lp=model, low_nonants_json=tree, high_nonants_json=tree)
    assert jk.exact_gap(jk.read_scenarios(folder), {"stock(a)": 5}) == pytest.approx(2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"low_lp": lambda text: None}, "lacks low.lp or low.mps"),
        ({"low_nonants_json": lambda text: None}, "lacks low_nonants.json"),
        ({"low_lp": lambda text: text[:-12]}, "low.lp is no whole LP file"),
        ({"low_lp": lambda text: text.replace("3 late", "[ late ^ 2 ] / 2")}, "low.lp has a nonlinear"),
        ({"low_lp": lambda text: text.replace(">= 2", ">= 2,5")}, "low.lp cannot be read"),
        ({"low_lp": lambda text: text.replace("3 late", "3,5 late")}, "low.lp cannot be read"),
        ({"low_nonants_json": lambda text: text[:-1]}, "low_nonants.json, line 1"),
        ({"low_nonants_json": lambda text: "[]"}, "must hold scenarioData.scenProb"),
        ({"low_nonants_json": lambda text: text.replace('{"ROOT"', '{"ROOT_0": 1, "ROOT"')}, "low is multistage"),
    ],
)
def test_faulty_folders_are_refused_by_name(tmp_path, changes, message):
    with pytest.raises(jk.InputError, match=message):
        jk.read_scenarios(write_stock_folder(tmp_path, **changes))


def sppy_value(names, creator):
    import pyomo.environ as pyo
    from mpisppy.utils.sputils import create_EF

    whole = create_EF(names, creator, suppress_warnings=True)
    pyo.SolverFactory("appsi_highs").solve(whole, options={"mip_rel_gap": 0})
    return pyo.value(whole.EF_Obj), whole


def stock(name, chances=(0.25,) * 4, own_names=False, change=lambda model, number: None):
    import pyomo.environ as pyo
    from mpisppy.utils.sputils import attach_root_node

    number, model = int(name[-1]), pyo.ConcreteModel(name)
    model.add_component(f"x{number}" if own_names else "x", x := pyo.Var(["a"], ["b", "c"], bounds=(0, 20)))
    model.late = pyo.Var(bounds=(0, 9))
    model.demand = pyo.Constraint(expr=x["a", "b"] + 2 * x["a", "c"] + model.late >= 3 + 2 * number)
    model.cost = pyo.Objective(expr=x["a", "b"] + 2.5 * x["a", "c"] + 3 * model.late)
    attach_root_node(model, x["a", "b"], [x])
    model._mpisppy_probability = chances[number]
    change(model, number)
    return model


def write_folder(folder, models, suffix="lp"):
    folder.mkdir()
    for model in models:
        model.write(str(folder / f"{model.name}.{suffix}"), io_options={"symbolic_solver_labels": True})
        root = {"ROOT": {"nonAnts": ["x(a_b)", "x(a_c)"]}}
        tree = {"scenarioData": {"scenProb": model._mpisppy_probability}, "treeData": {"nodes": root}}
        (folder / f"{model.name}_nonants.json").write_text(json.dumps(tree))
    return folder


def fixed_row(total):
    def change(model, number):
        import pyomo.environ as pyo

        model.p, model.r = pyo.Var(), pyo.Var()
        model.p.fix(0.1), model.r.fix(0.2)
        model.shares = pyo.Constraint(expr=model.p + model.r == (total if number == 2 else 0.3))

    return lambda name: stock(name, change=change)


@pytest.mark.parametrize("form", ["pyomo", "lp", "mps"])
def test_a_row_of_fixed_variables_holds_or_is_named(form, tmp_path):
    def read(total):
        if form == "pyomo":
            return jk.from_pyomo(fixed_row(total), NAMES)
        return jk.read_scenarios(write_folder(tmp_path / str(total), map(fixed_row(total), NAMES), form))

    assert jk.exact(read(0.3)).value == pytest.approx(sppy_value(NAMES, stock)[0])
    with pytest.raises(jk.InputError, match=r"scenario scen2, the constraint \w*shares"):
        read(0.4)


def test_an_infeasible_scenario_or_row_is_named():
    import pyomo.environ as pyo

    def no_recourse(model, number):
        model.cap = pyo.Constraint(expr=model.late <= 5 - 9 * (number == 1))

    def conflict(model, number):
        model.least, model.most = (
            pyo.Constraint(expr=one) for one in (model.x["a", "b"] >= 2, sum(model.x[:, :]) <= 1)
        )

    with pytest.raises(jk.InputError, match="in the scenario scen1"):
        jk.exact(jk.from_pyomo(stock, NAMES, change=no_recourse))
    with pytest.raises(jk.InputError, match="constraint least .*constraint most"):
        jk.from_pyomo(stock, NAMES, change=conflict)


def test_first_stages_with_other_names_and_bundles_are_matched_by_position():
    from mpisppy.utils.sputils import attach_root_node, create_EF

    def bundle(name, has_node):
        whole = create_EF(NAMES[:1] + NAMES[3:] if name == "ends" else NAMES[1:3], stock, EF_name=name)
        if has_node:
            attach_root_node(whole, 0, list(whole.ref_vars.values()))
        return whole

    right = sppy_value(NAMES, lambda name: stock(name, own_names=True))[0]
    problem = jk.from_pyomo(stock, NAMES, own_names=True)
    assert jk.exact(problem).value == pytest.approx(right) and any("by position" in note for note in problem.notes)
    for has_node in (True, False):
        best = jk.exact(jk.from_pyomo(bundle, ["ends", "middle"], has_node=has_node))
        assert best.value == pytest.approx(right) and best.names == ("x[a,b]", "x[a,c]")


def test_a_subset_is_rescaled_and_an_impossible_scenario_is_warned_of():
    with pytest.warns(jk.JKWarning, match="sum to 0.75.*rescaled"):
        assert jk.exact(jk.from_pyomo(stock, NAMES[1:])).value == pytest.approx(sppy_value(NAMES[1:], stock)[0])
    with pytest.warns(jk.JKWarning, match="scen3 have probability 0.*mpi-sppy those constraints still bind"):
        found = jk.exact(jk.from_pyomo(stock, NAMES, chances=(0.5, 0.25, 0.25, 0)))
    assert found.value == pytest.approx(sppy_value(NAMES[:3], lambda name: stock(name, (0.5, 0.25, 0.25)))[0])


def test_a_variable_that_is_fixed_in_some_files_is_warned_of(tmp_path):
    def creator(name):
        return stock(name, change=lambda model, number: number == 1 and model.x["a", "c"].fix(4))

    assert jk.exact(jk.from_pyomo(creator, NAMES)).value == pytest.approx(sppy_value(NAMES, creator)[0])
    with pytest.warns(jk.JKWarning, match=r"x\(a_c\) are missing from the model file\(s\) of scen1.*mpi-sppy"):
        assert jk.exact(jk.read_scenarios(write_folder(tmp_path / "out", map(creator, NAMES)))).warnings


def test_mpi_sppys_solution_files_are_candidates(tmp_path):
    from mpisppy.utils import sputils

    from jkengine.io.sources import load_candidate

    whole = sppy_value(NAMES, stock)[1]
    sputils.first_stage_nonant_writer(tmp_path / "x.csv", whole.scen0, bundling=True)
    sputils.first_stage_nonant_npy_serializer(tmp_path / "x.npy", whole.scen0, bundling=True)
    sputils.ef_nonants_csv(whole, tmp_path / "ef.csv")
    folder = jk.read_scenarios(write_folder(tmp_path / "out", map(stock, NAMES)))
    for problem in (folder, jk.from_pyomo(stock, NAMES)):
        for name in ("x.csv", "x.npy", "ef.csv"):
            assert load_candidate(problem, name, tmp_path)[0] == pytest.approx([7, 0])
        assert jk.exact_gap(problem, {"x[a,b]": 7}) == pytest.approx(0)
