"""Each fault gets exit code 2 and one line that names the file, the place and the cause."""

import numpy as np
import pandas as pd
import pytest

import jaxnv

HISTORY = 'products = "products.csv"\n[defaults]\nwalk_away = 0.5\n[demand]\nhistory = "sales.csv"\n'
NORMAL = (
    'products = "products.csv"\n[defaults]\nwalk_away = 0.5\nmean = 9\nstd = 2\n[demand]\ndistribution = "normal"\n'
)
MATRIX = HISTORY + '[substitution]\nrule = "matrix"\nmatrix = "table.csv"\n'
CORRELATED = NORMAL + 'correlation = "table.csv"\n'
LONG = "date,product,demand\nmon,navy,1\nmon,red,2\nmon,olive,3\n"


def square(*rows):
    return ",navy,red,olive\n" + "".join(
        f"{name},{row}\n" for name, row in zip(("navy", "red", "olive"), rows, strict=False)
    )


FAULTS = {
    "missing column": ({"products": "name,price\nnavy,9\n"}, "products.csv", "'cost' is missing"),
    "misspelt column": ({"products": "name,price,cost,salvge\nnavy,9,6,1\n"}, "products.csv", "did you mean 'salvage'"),
    "column twice": ({"products": "name,price,cost,Cost\nnavy,9,6,1\n"}, "products.csv", "more than once"),
    "no products": ({"products": "name,price,cost\n"}, "products.csv", "no products"),
    "empty file": ({"products": ""}, "products.csv", "empty"),
    "duplicate names": (
        {"products": "name,price,cost\nnavy,9,6\n\nnavy,8,5\n"},
        "products.csv: line 4",
        "also on line 2",
    ),
    "blank name": ({"products": "name,price,cost\n,9,6\n"}, "products.csv: line 2", "name is missing"),
    "blank price": ({"products": "name,price,cost\nnavy,9,6\nred,,6\n"}, "line 3, column 'price'", "missing"),
    "word for a price": (
        {"products": "name,price,cost\nnavy,nine,6\n"},
        "line 2, column 'price'",
        "'nine' is not a number",
    ),
    "infinite price": ({"products": "name,price,cost\nnavy,inf,6\n"}, "line 2, column 'price'", "not a number"),
    "salvage at cost": (
        {"products": "name,price,cost,salvage\nnavy,9,6,6\n"},
        "line 2, column 'salvage'",
        "not below cost",
    ),
    "walk_away in percent": ({"products": "name,price,cost,walk_away\nnavy,9,6,50\n"}, "line 2", "above 1"),
    "unclear flag": ({"products": "name,price,cost,required\nnavy,9,6,maybe\n"}, "line 2", "true or false"),
    "long first row": ({"products": "name,price,cost\nnavy,9,6,3\n"}, "products.csv: line 2", "more values"),
    "long later row": ({"products": "name,price,cost\nnavy,9,6\nred,9,6,3\n"}, "products.csv: line 3", "more values"),
    "open quote": ({"products": 'name,price,cost\nnavy,9,6\n"red,9,6\n'}, "products.csv: line 3", "never closed"),
    "unclear code page": ({"products": "name,price,cost\nХлеб,9,6\n".encode("cp1251")}, "[files] encoding", "cp1251"),
    "binary": ({"sales": bytes(range(256)) + bytes(64)}, "sales.csv", "not a text file"),
    "broken workbook": ({"sales": b"PK\3\4\0\0"}, "sales.csv", "not a workbook"),
    "broken Parquet": ({"sales": b"PAR1\0\0"}, "sales.csv", "not Parquet"),
    "absent product": ({"sales": "navy,red,olve\n1,2,3\n"}, "sales.csv", "'olive' has no column", "'olve'"),
    "negative demand": ({"sales": "navy,red,olive\n1,2,3\n1,-2,3\n"}, "sales.csv: line 3, column 'red'", "negative"),
    "missing demand": ({"sales": "navy,red,olive\n1,,3\n"}, "sales.csv: line 2, column 'red'", "missing"),
    "NaN demand": ({"sales": "navy,red,olive\n1,NaN,3\n"}, "sales.csv: line 2, column 'red'", "not a number"),
    "point or thousands": ({"sales": "navy;red;olive\n1;2;3\n1.200;2;3\n"}, "sales.csv: line 3", "could mean 1200"),
    "no periods": ({"sales": "navy,red,olive\n"}, "sales.csv", "no rows"),
    "long, absent product": ({"sales": LONG.replace("red", "rad")}, "sales.csv", "'red' has no row"),
    "where matches nothing": ({"problem": HISTORY + 'where = { date = "sun" }'}, "sales.csv", "no row has", "'mon'"),
    "zero weights": (
        {"problem": HISTORY + 'weight = "w"', "sales": "navy,red,olive,w\n1,2,3,0\n"},
        "sales.csv",
        "every weight",
    ),
    "missing file": ({"problem": HISTORY.replace("sales", "sale")}, "sale.csv", "did you mean 'sales.csv'"),
    "row above 1": (
        {"problem": MATRIX, "table": square("0,.1,.1", ".7,0,.4", "0,0,0")},
        "table.csv: line 3",
        "'red' sums to 1.1",
    ),
    "negative fraction": (
        {"problem": MATRIX, "table": square("0,-.1,0", "0,0,0", "0,0,0")},
        "table.csv: line 2",
        "negative",
    ),
    "diagonal": ({"problem": MATRIX, "table": square("1,0,0", "0,0,0", "0,0,0")}, "table.csv: line 2", "itself"),
    "short matrix": ({"problem": MATRIX, "table": square("0,0,0", "0,0,0")}, "table.csv", "'olive' is missing"),
    "one fraction too large": (
        {"problem": MATRIX.replace('"table.csv"', "0.6")},
        "problem.toml: [substitution] matrix",
        "1.2",
    ),
    "no matrix": (
        {"problem": MATRIX.replace('matrix = "table.csv"', "")},
        "problem.toml: [substitution] matrix",
        "missing",
    ),
    "no walk_away": ({"problem": HISTORY.replace("walk_away = 0.5", "")}, "products.csv", "'walk_away' is missing"),
    "common correlation": ({"problem": NORMAL + "correlation = -0.6"}, "problem.toml: [demand] correlation", "-0.5"),
    "indefinite": (
        {"problem": CORRELATED, "table": square("1,.9,.9", ".9,1,-.9", ".9,-.9,1")},
        "table.csv",
        "impossible",
    ),
    "lopsided": (
        {"problem": CORRELATED, "table": square("1,.2,0", ".3,1,0", "0,0,1")},
        "table.csv: line 2",
        "make them equal",
    ),
    "unattainable": (
        {"problem": NORMAL.replace('"normal"', '"lognormal"').replace("std = 2", "std = 18") + "correlation = -0.4"},
        "problem.toml: [demand] correlation",
        "nearest attainable",
    ),
    "narrow counts": (
        {"problem": NORMAL.replace("normal", "negative-binomial")},
        "problem.toml: std",
        "'navy'",
        "variance",
    ),
    "two means": (
        {"problem": NORMAL.replace("std = 2", "std = 2\nshare = 0.333333333") + "mean = 5"},
        "[demand] mean",
        "keep one",
    ),
    "misspelt key": ({"problem": NORMAL + "scenarois = 9"}, "problem.toml: [demand]", "did you mean 'scenarios'"),
    "misspelt table": ({"problem": HISTORY + "[substitutoin]"}, "problem.toml", "did you mean 'substitution'"),
    "misspelt default": (
        {"problem": HISTORY.replace("walk_away", "walkaway")},
        "problem.toml: [defaults]",
        "'walk_away'",
    ),
    "misspelt value": (
        {"problem": NORMAL.replace("normal", "nromal")},
        "[demand] distribution",
        "did you mean 'normal'",
    ),
    "misspelt product key": (
        {"problem": '[[products]]\nname = "a"\nprise = 1'},
        "problem.toml: [[products]], row 1",
        "'price'",
    ),
    "text for a number": ({"problem": NORMAL + 'scenarios = "many"'}, "problem.toml: [demand] scenarios", "'many'"),
    "both demands": ({"problem": NORMAL + 'history = "sales.csv"'}, "problem.toml: [demand]", "either"),
    "key of the other demand": ({"problem": HISTORY + "seed = 1"}, "problem.toml: [demand] seed", "does not apply"),
    "not TOML": ({"problem": "products = \n"}, "problem.toml", "line 1"),
    "newer format": ({"problem": "format = 2\n" + HISTORY}, "problem.toml: format", "reads format 1"),
    "too many scenarios": (
        {"problem": NORMAL + "scenarios = 1_000_000_000"},
        "[demand] scenarios",
        "limit of 4,000,000",
    ),
    "too many products": (
        {"products": "name,price,cost\n" + "".join(f"p{i},2,1\n" for i in range(2001))},
        "products.csv",
        "limit of 2,000",
    ),
    "absent device": ({"problem": HISTORY + '[solver]\ndevice = "gpu:7"'}, "problem.toml: [solver] device", "absent"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_a_file(fault, shop, cli):
    files, *phrases = FAULTS[fault]
    problem = shop(**files)
    run = cli("solve", problem, "--json")
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert [phrase for phrase in phrases if phrase not in run.err] == []
    with pytest.raises(jaxnv.InputError) as raised:
        jaxnv.solve(jaxnv.load(problem))
    assert run.err == f"error: {raised.value}\n"


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["--policy", "globl"], "did you mean 'global'"),
        (["--set", "demand"], "key=value"),
        (["--set", "demand.history.x=1"], "not a table"),
        (["--set", "solver.efort=2"], "did you mean 'effort'"),
        (["--set", "products.nvy.price=2"], "did you mean 'navy'"),
        (["--set", "products.navy.price=-2"], "negative"),
        (["--set", "defaults.walk_away=nan"], "from 0 to 1"),
        (["--time-limit", "0"], "greater than 0"),
        (["--device", "abacus"], "not a device"),
    ],
)
def test_a_fault_in_the_arguments(arguments, phrase, shop, cli):
    run = cli("solve", shop(), *arguments)
    assert run.code == 2
    assert phrase in run.err


@pytest.mark.parametrize(
    ("plan", "phrase"),
    [
        ("name,order\nnvy,1\n", "did you mean 'navy'"),
        ("name,order\nnavy,-1\n", "negative"),
        ("name\nnavy\n", "'order' is missing"),
    ],
)
def test_a_fault_in_a_plan(plan, phrase, shop, cli):
    problem = shop(plan=plan)
    run = cli("evaluate", problem, "--plan", problem.with_name("plan.csv"))
    assert run.code == 2
    assert "plan.csv" in run.err
    assert phrase in run.err


PRODUCTS = {"name": ["a", "b"], "price": 9, "cost": 6, "walk_away": 0.5}
MANY = PRODUCTS | {"name": range(30)}


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda: jaxnv.Problem(PRODUCTS, [[1, np.nan]]), "history, row 1, column 'b': the value is missing"),
        (lambda: jaxnv.Problem(PRODUCTS, [[1, 2, 3]]), "a column for each of 2 products"),
        (lambda: jaxnv.Problem(PRODUCTS, pd.DataFrame({"a": [1]})), "'b' has no column"),
        (lambda: jaxnv.Problem(PRODUCTS | {"price": [1, 2, 3]}, [[1, 2]]), "equally long"),
        (lambda: jaxnv.Problem(PRODUCTS | {"salvage": [0, 7]}, [[1, 2]]), "products, row 2, column 'salvage'"),
        (lambda: jaxnv.Problem(PRODUCTS, [[1, 2]], "matrix"), "jaxnv.Substitution"),
        (lambda: jaxnv.Problem(PRODUCTS, [[1, 2]], jaxnv.Substitution("matrix", np.ones((3, 3)))), "2 × 2"),
        (lambda: jaxnv.Problem(PRODUCTS, [[1, 2]], jaxnv.Substitution("matrix", [[0, 1.5], [0, 0]])), "above 1"),
        (
            lambda: jaxnv.Problem(PRODUCTS, [[1, 2]], jaxnv.Substitution("matrix", np.array([[0, np.nan], [0, 0]]))),
            "missing",
        ),
        (lambda: jaxnv.Problem(PRODUCTS, "sales.csv"), "not a path"),
        (lambda: jaxnv.Problem(PRODUCTS, [[1, 2], [3]]), "different lengths"),
        (
            lambda: jaxnv.Problem(PRODUCTS | {"mean": 1e-300, "std": 8}, jaxnv.Distribution("gamma")),
            "100 times the mean",
        ),
        (lambda: jaxnv.Distribution("normal", std=-1), "greater than or equal to 0"),
        (lambda: jaxnv.Settings(metod="gradient"), "did you mean 'method'"),
        (lambda: jaxnv.evaluate(jaxnv.Problem(PRODUCTS, [[1, 2]]), [1]), "one order for each"),
        (lambda: jaxnv.solve("problem.toml"), "jaxnv.load"),
        (lambda: jaxnv.solve(jaxnv.Problem(PRODUCTS, [[1, 2]]), optimizer="adam"), "Optax"),
        (
            lambda: jaxnv.solve(jaxnv.Problem(MANY, [[1] * 30], solver=jaxnv.Settings(search="exhaustive"))),
            "limit of 22",
        ),
        (lambda: jaxnv.solve(jaxnv.Problem(MANY, [[1] * 30], solver=jaxnv.Settings("random-walk"))), "limit of 16"),
    ],
)
def test_a_fault_in_python(call, phrase):
    with pytest.raises(jaxnv.InputError) as raised:
        call()
    assert phrase in str(raised.value)
