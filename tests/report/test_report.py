import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxnv
from experiments.review_cases import review_problem
from tests.oracles import CONFIGS

NAMES = ["=1+1", "<b>$5^$ & co", "<script>alert(1)</script>", "slow", "dear"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "|"

    def pictures(self):
        drawn = (base64.b64decode(link.partition(",")[2]) for link in self.links if link.startswith("data:"))
        return ["|".join(ElementTree.fromstring(svg).itertext()) for svg in drawn]


def test_the_page_stands_alone_keeps_names_as_text_and_says_why():
    products = {"name": NAMES, "price": [9, 10, 9, 9, 5], "cost": 6, "fixed_cost": [1, 1, 1, 50, 0], "walk_away": 0.8}
    problem = jaxnv.Problem(products, np.random.default_rng(0).poisson([30, 20, 25, 2, 9], (20, 5)))
    plan = jaxnv.solve(problem)
    page = Page(jaxnv.html_report(problem, plan))
    assert not page.tags & {"script", "b", "link", "iframe"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert all(f"|{name}|" in page.text and f"|{name}|" in page.pictures()[0] for name in NAMES[:3])
    assert re.search(r"\|slow\|[\d.]+\|It would earn about [\d.]+, and it costs 50.00 to carry", page.text)
    assert re.search(r"\|dear\|[\d.]+\|It sells for no more than it costs", page.text)
    assert f"{plan.expected_profit - jaxnv.solve(problem, 'independent').expected_profit:.2f} more" in page.text


def test_the_page_has_the_alert_then_the_order_by_category_then_what_needs_attention():
    products = {"name": ["baguette", "cake", "roll", "tea"], "price": [1.3, 20, 1, 2], "cost": [0.45, 7, 0.4, 0.5]}
    products |= {
        "walk_away": 0.7,
        "category": ["Bread", "", "bread", "<i>Drinks"],
        "required": [False, False, True, True],
    }
    sales = np.random.default_rng(0).poisson([200, 2, 1, 1], (20, 4))
    bold, safe = (
        Page(jaxnv.html_report(problem, jaxnv.solve(problem)))
        for problem in (
            jaxnv.Problem(products, sales, jaxnv.Substitution(**keys))
            for keys in ({}, {"rule": "similar", "within": "category", "most_at_stake": 0.02})
        )
    )
    parts = ["rests on customers who substitute", "|cake|", "'baguette' is a best seller", "What was dropped, and why"]
    assert (np.diff([bold.text.index(part) for part in parts]) > 0).all()
    assert "Check this" not in safe.text
    assert "i" not in safe.tags
    parts = ["|<i>Drinks|", "|tea|", "|Bread|", "|baguette|", "|roll|", "|No category|", "|cake|"]
    assert (np.diff([safe.text.index(part) for part in parts]) > 0).all()


@pytest.mark.parametrize("transfer", ["pooled", "scaled"])
def test_the_sales_matrix_accounts_for_every_sale(transfer):
    problem = jaxnv.load(CONFIGS / "ma2015.toml", {"substitution.transfer": transfer})
    plan = jaxnv.evaluate(problem, [0, 0, 14, 19, 25, 28])
    assert plan.sales_matrix.sum(axis=0) == pytest.approx(plan.direct_sales + plan.substitute_sales)
    assert (plan.sales_matrix >= 0).all()
    # With room for everyone, half of navy's nine customers buy the rest in proportion to their shares.
    roomy = jaxnv.evaluate(problem, [0, 0, 99, 99, 99, 99]).sales_matrix
    assert roomy[0] == pytest.approx(4.5 * np.array([0, 0, 15, 18, 21, 25]) / 79, rel=1e-3)


@pytest.mark.parametrize("orders", [[0, 0], [3, 0], [99, 99]])
def test_any_plan_of_periodic_review_has_a_page(orders):
    problem = review_problem(1, 2, "matrix", 4)
    page = Page(jaxnv.html_report(problem, jaxnv.evaluate(problem, orders)))
    assert f"{np.count_nonzero(orders)} of 2|" in page.text
    assert not re.search(r"\b(nan|inf|None)\b", page.text)


def test_the_command_writes_it_but_checks_the_path_first(cli, shop, monkeypatch):
    path = shop()
    assert cli("solve", path, "--report", path.with_name("plan.html")).code == 0
    assert "What to order" in path.with_name("plan.html").read_text(encoding="utf-8")
    monkeypatch.setattr("jaxnv.problem.planning.Planner", None)
    for name, cause in (
        ("absent/plan.html", "does not exist"),
        ("sales.csv", "one of the inputs"),
        ("plan.pdf", ".html"),
    ):
        assert cause in cli("solve", path, "--report", path.parent / name).err
