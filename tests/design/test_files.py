"""Mroz and Smoke, saved as people save them: the clean result, or an error that names a column and a cause."""

import numpy as np
import pandas as pd
import pytest

import bayesel as bs
from builders.helpers import assert_same_fit, quiet

MROZ = bs.load_data("mroz")[["inlf", "wage", "educ", "faminc", "kidslt6"]].assign(
    area=lambda d: np.resize(["town", "farm"], len(d))
)
SMOKE = bs.load_data("smoke").assign(
    band=lambda d: (d.band.cat.codes + 1).where(d.smoker), smoker=lambda d: 1 * d.smoker
)
SMOKE = SMOKE[["smoker", "band", "educ", "income", "age"]].assign(area=np.resize(["town", "farm"], len(SMOKE)))
BANDS = bs.Interval("band ~ educ + income", boundaries=[0, 5, 10, 20, 50, np.inf])
TABLES = {
    "mroz": (MROZ, lambda data: bs.Heckman("inlf ~ educ + faminc + kidslt6 + area", "log(wage) ~ educ", data)),
    "smoke": (SMOKE, lambda data: bs.Heckman("smoker ~ educ + age + area", BANDS, data)),
}


def csv(edit=lambda table: table, text=lambda content: content, encoding="utf-8", **options):
    def through(table, path):
        path.write_text(text(edit(table).to_csv(index=False, **options)), encoding=encoding)
        return pd.read_csv(path)

    return through


def excel(edit=lambda table: table, title=None, **options):
    def through(table, path):
        with pd.ExcelWriter(path := path.with_suffix(".xlsx")) as writer:
            edit(table).to_excel(writer, index=False, startrow=2 * bool(title), **options)
            if title:
                writer.sheets["Sheet1"]["A1"] = title
        return pd.read_excel(path)

    return through


def stata(labels):
    def through(table, path):
        table.astype({table.columns[0]: "int8"}).to_stata(
            path, write_index=False, value_labels={table.columns[0]: labels} if labels else None
        )
        return pd.read_stata(path)

    return through


def thousands(table):
    return table.assign(**{table.columns[3]: table.iloc[:, 3].map("{:,.0f}".format)})


def words(table):
    return table.assign(
        **{table.columns[0]: np.where(table.iloc[:, 0] == 1, np.resize(["Yes", "YES ", " yes"], len(table)), "no")}
    )


def with_empty_rows(table):
    return table.reindex([*range(5), -1, -2, *range(5, len(table)), -3])


CLEAN = {
    "plain": csv(),
    "byte-order mark": csv(encoding="utf-8-sig"),
    "Windows line ends": csv(lineterminator="\r\n"),
    "dot for missing": csv(na_rep="."),
    "n/a for missing": csv(na_rep="n.a."),
    "yes and no": csv(words),
    "spaces around values": csv(
        text=lambda text: text[: text.index("\n")] + text[text.index("\n") :].replace(",", " , ")
    ),
    "empty rows": csv(with_empty_rows),
    "Excel": excel(),
    "Excel, dot for missing": excel(na_rep="."),
    "Excel, empty rows and words": excel(lambda table: with_empty_rows(words(table))),
    "Stata": stata(None),
    "Stata, value labels": stata({0: "zero hours", 1: "active"}),
}
REFUSED = {
    "semicolons": (csv(sep=";"), "sep=';'"),
    "tabs": (csv(sep="\t"), r"sep='\\t'"),
    "decimal commas": (csv(decimal=","), "'(wage|band|educ|faminc)' holds text.*decimal=','"),
    "thousands": (csv(thousands), "'(faminc|income)' holds text.*thousands=','"),
    "Excel, thousands as text": (excel(thousands), "'(faminc|income)' holds text"),
    "dot in a regressor": (
        csv(lambda table: table.assign(educ=table.educ.mask(table.index == 3)), na_rep="."),
        "'educ' holds text.*na_values",
    ),
    "spaces in the header": (csv(text=lambda text: text.replace(",", ", ")), "Did you mean ' "),
    "capital header": (csv(lambda table: table.rename(columns=str.upper)), "Did you mean '(INLF|SMOKER)'"),
    "mixed-case labels": (
        csv(lambda table: table.assign(area=table.area.mask(table.index == 2, "Town"))),
        "'area' has both",
    ),
    "title": (csv(text=lambda text: "Survey of 1975\n" + text), "title.*skiprows"),
    "title with commas": (csv(text=lambda text: "Survey of 1975,,,,,\n,,,,,\n" + text), "title.*skiprows"),
    "Excel, title": (excel(title="Survey of 1975"), "title.*skiprows"),
}


@pytest.mark.parametrize("way", CLEAN)
@pytest.mark.parametrize("name", TABLES)
def test_gives_the_clean_result(name, way, tmp_path):
    table, build = TABLES[name]
    with quiet():
        assert_same_fit(build(CLEAN[way](table, tmp_path / "table")).mle(search=False), build(table).mle(search=False))


@pytest.mark.parametrize("way", REFUSED)
@pytest.mark.parametrize("name", TABLES)
def test_is_refused_with_its_cause(name, way, tmp_path):
    (table, build), (through, message) = TABLES[name], REFUSED[way]
    with pytest.raises((bs.DataError, bs.SpecificationError), match=message):
        build(through(table, tmp_path / "table"))
