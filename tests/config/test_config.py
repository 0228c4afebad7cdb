import dataclasses
import math

import pytest
import yaml
from support import cbsde, shipped

from cbsde_pl.config import catalogue
from cbsde_pl.config.loading import Config
from cbsde_pl.config.sweep import read_sweep
from cbsde_pl.problem.description import describe
from cbsde_pl.problem.facelift_problem import FaceliftProblem
from cbsde_pl.problem.problem import problem_from

CLEAN = catalogue.shipped("train")["digital"].read_text()


def meaning(path, *overrides):
    config = Config.read(str(path)).overridden(overrides)
    return describe(problem_from(config)), dataclasses.asdict(config.settings())


@pytest.mark.parametrize("kind", catalogue.FOLDERS)
def test_every_shipped_config_loads_and_is_described(kind):
    listing = cbsde("configs").out
    for name, file in catalogue.shipped(kind).items():
        if kind == "sweep":
            assert all(
                problem_from(config) for cell in read_sweep(name, [], [], None)[1] for config in cell.configs.values()
            )
        else:
            config = Config.read(name, kind)
            assert problem_from(config) if kind == "train" else FaceliftProblem.from_config(config)
        assert name in listing
        assert len(catalogue.description(file)) > 20


def test_a_config_is_written_out_once(tmp_path):
    assert cbsde("configs", "digital", tmp_path / "mine.yaml").status == 0
    assert (tmp_path / "mine.yaml").read_text() == CLEAN
    assert cbsde("configs", "bergman", tmp_path / "mine.yaml").status == 2


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"```yaml\n{CLEAN}```\n".encode(),
        CLEAN.replace("description: ", "description: 日本 ").encode("cp932"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        ("# prix de l'option à barrière\n" + CLEAN).encode("latin-1"),
        CLEAN.replace("sigma: 0.2", "sigma: 20%").replace("maturity: 0.5", "maturity: 1/2").encode(),
        CLEAN.replace("type: box", "type: Box").replace("black_scholes", "BlackScholes").encode(),
        CLEAN.replace("dates: 20", "dates: 020").replace("x0: 100", "x0: [1e2]").replace("0.5", ".5e0").encode(),
        CLEAN.replace("borrow: 0.03", "borrow: ${.lend}")
        .replace("x0: 100", "x0: ${problem.parameters.strike}")
        .encode(),
        CLEAN.replace("lend: 0.03", "lend: &r 0.03").replace("borrow: 0.03", "borrow: *r").encode(),
        CLEAN.replace("time:\n  dates", "time.dates").encode(),
    ],
)
def test_configs_as_people_save_and_type_them(tmp_path, data):
    (tmp_path / "c.yaml").write_bytes(data)
    assert meaning(tmp_path / "c.yaml") == meaning("digital")


def test_overrides():
    changes = ["dbdp.iterations=1e5", "facelift.epsilon=1/50", "problem.constraint.lower=-.5", "check.enabled=no"]
    problem, settings = meaning("digital", *changes, "problem.constraint.upper=inf", "time.dates=[0.1, 1/4]")
    assert problem["constraint"] == {"type": "box", "lower": -0.5, "upper": math.inf}
    assert (settings["dbdp"]["iterations"], settings["facelift"]["epsilon"]) == (100_000, 0.02)
    assert (settings["check"]["enabled"], settings["time"]["dates"]) == (False, [0.1, 0.25])


def test_a_change_of_type_drops_the_old_keys():
    problem, _ = meaning("digital", "problem.constraint.radius=2", "problem.constraint.type=L1Ball")
    assert problem["constraint"] == {"type": "l1_ball", "radius": 2}


def test_the_paper_preset_yields_to_explicit_settings():
    _, settings = meaning("ball_2d", "network.width=50", "preset=paper")
    assert (settings["network"]["width"], settings["facelift"]["iterations"]) == (50, 100_000)


def test_a_correlation_of_100_by_100(tmp_path):
    tree = yaml.safe_load(catalogue.shipped("train")["rates_100d"].read_text())
    tree["problem"]["dynamics"]["correlation"] = [[0.5 ** abs(i - j) for i in range(100)] for j in range(100)]
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(tree))
    assert shipped(str(tmp_path / "c.yaml")).dynamics.correlation[3, 5] == 0.25


def test_functions_are_imported_from_beside_the_config(tmp_path):
    (tmp_path / "my_claims.py").write_text("def triple(x):\n    return 3 * x[:, 0]\n")
    (tmp_path / "c.yaml").write_text(CLEAN.replace("100 * (x > strike)", "my_claims:triple"))
    problem = shipped(str(tmp_path / "c.yaml"))
    assert problem._model.payoff(problem._model.x0[None]).item() == 300
    assert describe(problem)["payoff"] == "my_claims:triple"


def refused(outcome, message):
    assert outcome.status == 2
    assert message in outcome.err
    assert outcome.err.count("error:") == 1
    assert not outcome.out


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("time.date=5", "Did you mean time.dates"),
        ("dates=5", "Did you mean time.dates"),
        ("problem.dynamics.sigam=1", "Did you mean sigma"),
        ("problem.parameters.limt=1", "Did you mean limit"),
        ("problem.constraint.type=bx", "Did you mean box"),
        ("seed=many", "seed"),
        ("seed=1.5", "whole number"),
        ("seed=[1]", "seed must be a finite number"),
        ("time=3", "section"),
        ("time.dates=0", "time.dates"),
        ("time.dates=1e9", "limit"),
        ("time.dates=[0.3, 0.1]", "increase"),
        ("time.dates=[2]", "maturity"),
        ("time.substeps=1e5", "limit"),
        ("optim.budget=nan", "NaN"),
        ("problem.maturity=.nan", "NaN"),
        ("problem.maturity=1:30", "problem.maturity"),
        ("problem.dim=1e6", "dimension"),
        ("problem.dynamics.sigma=0,3", "decimal comma"),
        ("problem.dynamics.sigma=20", "fractions"),
        ("problem.x0=[1,5, 2,5]", "decimal comma"),
        ("problem.driver={type: differential_rates, lend: 0,05}", "decimal comma"),
        ("problem.payoff=pos(x - ", "character 8"),
        ("problem.payoff=no_such_module:f", "cannot import"),
        ("problem.payoff=${oc.env:HOME}", "only references"),
        ("problem.payoff=${problem.payoff}", "itself"),
        ("problem.payoff=pos(6*x - 100)", "No finite price"),
        ("trainer.precision=8", "32-true"),
        ("facelift.inner=maybe", "true or false"),
        ("oops", "key=value"),
    ],
)
def test_bad_overrides_are_refused_before_anything_is_written(tmp_path, override, message):
    refused(cbsde("train", "digital", override, "--out", tmp_path / "run"), message)
    assert not (tmp_path / "run").exists()


def bomb(first, step):
    return f"a0: {first}\n" + "".join(f"a{i + 1}: {step(i)}\n" for i in range(30))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "key: value"),
        ("digital", "key: value"),
        ("seed: 1\n", "no `problem` section"),
        (CLEAN + "time: {}\n", "twice"),
        (CLEAN.replace("  x0", "\tx0"), "line 3"),
        (CLEAN.split("  constraint")[0], "problem.constraint is missing"),
        ("a: " + "[" * 1000 + "]" * 1000, "limit"),
        ("a: !!python/object/apply:os.getcwd []", "tag"),
        (bomb("&a0 [1, 1]", lambda i: f"&a{i + 1} [{', '.join([f'*a{i}'] * 9)}]"), "limit"),
        (bomb("x", lambda i: f"${{a{i}}}" * 9), "limit"),
    ],
)
def test_bad_files_are_refused(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    refused(cbsde("train", tmp_path / "c.yaml"), message)


def test_an_unknown_config_suggests_a_shipped_one():
    refused(cbsde("train", "digtal"), "Did you mean digital")
