"""Which column of a table of samples is what."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from metapop.errors import suggest
from metapop.readers.names import bare, plain
from metapop.readers.table import Table
from metapop.readers.text_files import Unreadable

SITE_WORDS = "site|plot|location|locality|patch|deme|station|well|flask|tube|vial|cage|colony|replicate|agent"
TOTAL_WORDS = (
    "(?:sub-?)?(?:totals?|total[eit]|totaal|totaux|totales)|sous-total|gesamt(?:summe|ergebnis|zahl)?|insgesamt"
    "|(?:zwischen)?summe|i alt|yhteensä|razem|celkem|összesen|toplam|итого|всего"
    "|σύνολο|合計|合计|总计|総計|합계"
)
HEADINGS = {
    "site": rf"(?:\w+ )?(?:{SITE_WORDS}|subpopulation)s?(?: ?(?:id|name|no|nr|number|code))?",
    "time": r"(?:.* )?(?:\w*date(?:time)?|time|(?:minute|hour|day|week|month|year|generation)s?)"
    "(?: ?point|stamp| .*)?|t|yr|gen|step|frame|tick|round|cycle|passage|transfer|season|visit|census|dpi"
    "|zeit|datum|jahr|temps|année|fecha|año",
    "total": rf"(?:grand |row |n )?(?:{TOTAL_WORDS})(?: n| count| number)?|sum|n|an|sample ?size",
    "strategy": "strategy|type|morph",
    "count": "counts?|abundance|individuals|number|value",
    "share": "freq(?:uency)?|shares?|prop(?:ortion)?|fraction|percent(?:age)?",
}
ISO_DATE = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}(?:$|[ T])")
# The strategies of each population in the game, by its name.
Simplices = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Roles:
    # The column of each strategy and axis that has one.
    named: dict[str, int]
    # The columns of each role in HEADINGS and of each `total_of`, and the others that have a heading.
    of: dict[str, list[int]]
    others: list[int]
    stated: Mapping[str, str]
    simplices: Simplices = field(default_factory=dict)
    # The key of `stated` for the columns of "total".
    total_key: str = "total"

    @property
    def populations(self) -> Simplices:
        """Return the simplices if they are several, and each may then have a total of its own."""
        return self.simplices if len(self.simplices) > 1 else {}

    @property
    def totals(self) -> list[int]:
        return [k for key in ("total", *map(total_of, self.populations)) for k in self.of[key]]

    def totals_of(self, population: str) -> list[int]:
        key = total_of(population)
        return self.of[key if self.of[key] or key in self.stated else "total"]

    def giving(self, role: str, column: int) -> "Roles":
        """Return them with this column alone in this role."""
        of = {name: [k for k in columns if k != column] for name, columns in self.of.items()}
        return replace(self, of=of | {role: [column]}, others=sorted({*self.others, *of[role]} - {column}))


def total_of(population: str) -> str:
    return f"{population}_total"


def find_roles(
    table: Table, names: Sequence[str], stated: Mapping[str, str], simplices: Simplices | None = None
) -> Roles:
    """Find each column's role. `stated` gives the heading of a name or a role, or "" if it has none."""
    simplices = simplices or {}
    own_totals = {total_of(name): _heads_total_of(name) for name in simplices if len(simplices) > 1}
    for role in stated.keys() - (known := [*names, *HEADINGS, *own_totals]):
        raise Unreadable(f'columns has "{role}"; {suggest(role, known)}')
    taken = {
        role: table.require([heading], stated.values())[0] for role, heading in stated.items() if heading
    }
    if len(set(taken.values())) < len(taken):
        raise Unreadable("columns gives one heading twice; give each once")
    found = {name: table.find(name, names) for name in names if name not in stated}
    named = {name: k for name, k in found.items() if k is not None and k not in taken.values()}
    named |= {name: taken[name] for name in names if name in taken}
    free = {
        k: bare(text) or bare(text.strip("[]"))
        for k, text in enumerate(table.headings)
        if k not in (*named.values(), *taken.values())
    }
    of = {
        key: [k for k in free if re.fullmatch(words, plain(table.headings[k]))]
        for key, words in own_totals.items()
    }
    free = {k: text for k, text in free.items() if not any(k in columns for columns in of.values())}
    of |= {role: [k for k in free if re.fullmatch(words, free[k])] for role, words in HEADINGS.items()}
    of["time"] += [k for k in free if k not in of["time"] and len(table) and ISO_DATE.match(table.cell(k, 0))]
    of["site"] = [k for k in of["site"] if not table.matches(k, "").all()]
    of |= {role: [taken[role]] if role in taken else [] for role in stated.keys() - names}
    others = [k for k in free if table.headings[k] and not any(k in columns for columns in of.values())]
    return Roles(named, of, others, stated, simplices)


def _heads_total_of(population: str) -> str:
    name, total = rf"{re.escape(plain(population))}s?", f"(?:{HEADINGS['total']})"
    return rf"{name} \(?{total}\)?|{total} (?:of )?\(?{name}\)?"
