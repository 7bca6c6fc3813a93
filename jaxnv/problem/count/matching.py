"""Which product each row of a count is, and so which of its columns name the products."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxnv.demand.history.layout.columns import Column
from jaxnv.demand.history.layout.product import product_texts
from jaxnv.errors import AmbiguityError, Reading, counted, listing, nearest
from jaxnv.problem.count.headers import read_header
from jaxnv.problem.count.known import Known, Spellings, loose_positions, parts_of
from jaxnv.tables.table import Table, positions_among

IDENTIFYING = ("name", "code", "handle")
VARIANTS = ("variation", "option", "attribute")
_LONGEST_NAME = 150  # characters; a column whose usual text is longer holds descriptions
_FEW_TO_DOUBT = 3  # products; with fewer missing than this, the warning that names them is enough


@dataclass(frozen=True, eq=False)
class Match:
    columns: tuple[int, ...]
    labels: np.ndarray  # what each row calls its product
    product: np.ndarray  # of each row, or -1 if it is not one that is planned
    is_direct: bool  # The column holds the products' own names, and not what another table also calls them.
    notes: tuple[str, ...] = ()

    @cached_property
    def found(self) -> int:
        return len(np.unique(self.product[self.product >= 0]))

    def contradicts(self, other: "Match") -> bool:
        both = (self.product >= 0) & (other.product >= 0)
        return bool((self.product != other.product)[both].any())


def with_titles_carried(table: Table, columns: Sequence[Column]) -> Table:
    """Shopify and Loyverse give an item's name and category on the row of its first variant only."""
    labels = [read_header(header).label for header in table.headers]
    variants = [at for at, label in enumerate(labels) if label in VARIANTS]
    if "handle" not in labels and not variants:
        return table
    frame = table.frame.copy(deep=False)
    for column in columns:
        cells = table.cells(column.position)
        if (labels[column.position] == "name" or column.meaning == "category") and cells.hasnans:
            if "handle" in labels:
                carried = cells.groupby(table.distinct(labels.index("handle"))[0]).ffill()
                continues = table.texts(labels.index("handle")) != ""
            else:
                carried, continues = cells.ffill(), frame.iloc[:, variants].notna().any(axis="columns")
                continues &= labels[column.position] == "name"
            frame.isetitem(column.position, cells.where(cells.notna() | ~continues, carried))
    return replace(table, frame=frame)


def match_products(
    table: Table, free: Sequence[Column], given: Sequence[int], known: Known, renamed: Mapping[str, str]
) -> Match:
    """`free` are the columns with no other role, and `renamed` is what the user says the count calls a product."""
    matcher = _Matcher(table, known, renamed)
    if (own := table.find("name")) is not None and list(given) in ([], [own]):
        plain = matcher.match((own,))
        if (plain.product >= 0).all():
            return plain
    named = [column.position for column in free if read_header(column.header).label in IDENTIFYING]
    named = [at for at in named if table.distinct(at)[1].str.len().median() < _LONGEST_NAME]
    named.sort(key=lambda at: read_header(table.headers[at]).label == "handle")  # It only resembles a name.
    others = [matcher.with_variants(at) for at in named if at not in given]
    if given:
        best = matcher.with_variants(given[0]) if len(given) == 1 else matcher.joined(tuple(given))
    else:
        candidates = others
        if 2 * max((match.found for match in others), default=0) < len(known.names):
            unnamed = [column for column in free if column.position not in named and _may_name_products(column)]
            candidates = others + [matcher.with_variants(column.position) for column in unnamed]
        if not candidates:
            table.fail(f"has no column of products; add one. Its columns are {listing(table.headers, 20)}")
        best = _best(table, candidates, named)
    for other in others:
        best = _completed(table, best, other, known.names)
    _check_enough(table, best, known.names, is_given=bool(given))
    return best


def _may_name_products(column: Column) -> bool:
    if read_header(column.header).label is not None:
        return False
    return column.kind == "text" or (column.position == 0 and column.is_whole and column.words != "")


class _Matcher:
    def __init__(self, table: Table, known: Known, renamed: Mapping[str, str]) -> None:
        self._table, self._known = table, known
        names = list(known.names)
        self._own = {name: at for at, name in enumerate(names) if name not in renamed}
        self._own |= {label: names.index(name) for name, label in renamed.items() if name in names}
        self._others = [*known.other_names, {part: at for name, at in self._own.items() for part in parts_of(name)}]
        labels = [read_header(header).label for header in table.headers]
        groups = [tuple(at for at, label in enumerate(labels) if label == kind) for kind in VARIANTS]
        groups = [tuple(at for at in group if table.cells(at).notna().any()) for group in groups]
        self._variants = list(dict.fromkeys(filter(None, [*groups, groups[-1][::-1]])))

    def with_variants(self, column: int) -> Match:
        """A small latte and a large one are two products, unless the product table lists only the latte."""
        alone = self.match((column,))
        if read_header(self._table.headers[column]).label in ("code", "handle") or not self._variants:
            return alone
        joined = max((self.match((column, *group)) for group in self._variants), key=lambda match: match.found)
        tells_more = (~np.isin(joined.product, [-1, *alone.product])).any()
        return self.joined(joined.columns) if tells_more or (self._known.by_variant and joined.found) else alone

    def joined(self, columns: tuple[int, ...]) -> Match:
        """An item that is planned as a whole, beside others that are planned by variant, has all its variants' rows."""
        match = self.match(columns)
        if self._known.by_variant:
            return match
        return replace(match, product=_filled(match.product, self.match(columns[:1]).product))

    def match(self, columns: tuple[int, ...]) -> Match:
        codes, distinct = product_texts(self._table, columns)
        texts = distinct.tolist()
        product = _positions(texts, self._own)
        is_direct, notes = bool((product >= 0).any()), []
        for found in self._by_other_names(texts):
            product = _filled(product, found)
        strict = product
        for spellings in (self._own, *self._others):
            if len(set(product) - {-1}) < len(self._known.names):
                product = _filled(product, loose_positions(texts, spellings))
        if len(columns) == 1 and len(loose := np.flatnonzero(product != strict)):
            examples = ", ".join(f"{texts[at]!r} as {self._known.names[product[at]]!r}" for at in loose[:3])
            more = f", and {len(loose) - 3:,} more" * (len(loose) > 3)
            notes.append(f"matched apart from leading zeros, accents or punctuation: {examples}{more}")
        return Match(columns, np.array(texts, object)[codes], product[codes], is_direct, tuple(notes))

    def _by_other_names(self, texts: list[str]) -> Iterator[np.ndarray]:
        for spellings in self._others:
            yield _positions(texts, spellings)
        if any(parts := [parts_of(text) for text in texts]):
            for which in (0, 1):
                for spellings in (self._own, *self._others):
                    yield _positions([pair[which] if pair else "" for pair in parts], spellings)


def _positions(texts: list[str], spellings: Spellings) -> np.ndarray:
    return np.array([*spellings.values(), -1])[positions_among(texts, list(spellings))]


def _filled(product: np.ndarray, weaker: np.ndarray) -> np.ndarray:
    """Weaker evidence only gives a product that has no row yet a row that has no product yet."""
    return np.where((product < 0) & ~np.isin(weaker, product), weaker, product)


def _best(table: Table, candidates: list[Match], named: Sequence[int]) -> Match:
    def strength(match: Match) -> tuple[int, bool]:
        return match.found, match.columns[0] in named

    best = max(candidates, key=lambda match: (*strength(match), match.is_direct, (match.product >= 0).sum()))
    if rivals := [match for match in candidates if strength(match) == strength(best) and match.contradicts(best)]:
        question = "more than one column matches the products, and they disagree"
        raise AmbiguityError(question, table.source, table.title, [_reading(table, each) for each in (best, *rivals)])
    return best


def _reading(table: Table, match: Match) -> Reading:
    headers = [table.headers[at] for at in match.columns]
    examples = listing(pd.unique(match.labels[match.product >= 0])[:2])
    return Reading(f"the product is {headers[0]!r}, as in {examples}", {"replenishment.columns.product": headers})


def _completed(table: Table, best: Match, other: Match, names: Sequence[str]) -> Match:
    """A product that was renamed may still have its code, and one with no code still has its name."""
    product = _filled(best.product, other.product)
    agrees = ((best.product == other.product) & (best.product >= 0)).any() and not best.contradicts(other)
    if not agrees or (product == best.product).all():
        return best
    added = listing((names[at] for at in pd.unique(product[product != best.product])), 4)
    note = f"found by {table.headers[other.columns[0]]!r}, and not by {table.headers[best.columns[0]]!r}: {added}"
    return replace(best, product=product, notes=(*best.notes, note))


def _check_enough(table: Table, best: Match, names: Sequence[str], is_given: bool) -> None:
    """A count that names its products in another way must not pass for one of empty shelves."""
    strangers = [label for label in pd.unique(best.labels[best.product < 0]) if label]
    lacking = [names[at] for at in np.setdiff1d(np.arange(len(names)), best.product)[:2]]
    if best.found and (is_given or min(len(strangers), len(names) - best.found) < max(best.found + 1, _FEW_TO_DOUBT)):
        return
    header = table.headers[best.columns[0]]
    if not strangers:
        table.fail("names no product; give each row one", column=header)
    near = nearest(lacking[0], strangers[:5000])
    cause = (
        f"{counted(best.found, 'product') if best.found else 'none'} of the {len(names):,} being planned can be found "
        f"in it: {header!r} has {listing(strangers, 2)}, and no column has {listing(lacking)}. "
        + (f"Is {near!r} meant to be {lacking[0]!r}? " if near else "")
        + "Add a column of the count's codes or names to the product table, under a header such as SKU or Title "
        "(init writes that table if it is given no count); or set [replenishment] names"
    )
    if not best.found:
        table.fail(cause)
    accepted = _reading(table, best)._replace(meaning="the count is right, and the other products have no stock")
    raise AmbiguityError(f"only {cause}", table.source, table.title, [accepted])
