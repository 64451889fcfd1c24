"""A record's row of the design depends on its values alone, and R's spellings work."""

import pickle
import tracemalloc
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from record_support import eye_model

from skcopula import ClaytonSurvivalCopula, CopulaRegressor, IndependenceCopula
from skcopula._data.long_format.formula import Encoding, columns_of
from skcopula._data.long_format.formula.released import ReleasedEncoding
from skcopula._data.long_format.reader import select
from skcopula.datasets import load_retinopathy
from skcopula.exceptions import DataWarning, ExtrapolationWarning

STAGES = ["low", "mid", "high"]  # not in alphabetical order


def patients(seed=0, n=60):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.integers(30, 121, n),
            "dose": rng.permutation(np.arange(n) % 9 + 1) / 10,
            "a": rng.permutation(n) % 2,
            "b": rng.permutation(n) % 2,
            "ph.ecog": rng.permutation(n) % 3,
            "arm": rng.permutation(np.resize(["new", "old", "usual"], n)),
            "stage": pd.Categorical.from_codes(rng.permutation(n) % 3, STAGES, True),
        }
    )


def learn(text, table):
    frame = select(table, dict.fromkeys(columns_of(text, "formula"), "formula"))
    return Encoding.learn(text, frame, "formula", has_baseline=True)


def encode(encoding, table):
    return encoding.encode(select(table, dict.fromkeys(encoding.columns, "formula")))


def dummies(column, levels):
    return [column == level for level in levels]


# Each with its columns, written for a table of doubles and plain text.
MEANINGS = {
    "I(age^2) + I(-dose^2 + 1)": lambda d: [d.age * d.age, 1 - d.dose * d.dose],
    "I(age**12) + np.square(age)": lambda d: [d.age**12.0, d.age * d.age],
    "I(age^-1) + I(2^dose)": lambda d: [1 / d.age, 2**d.dose],
    "I(a + b) + I(a - b) + I(-a)": lambda d: [d.a + d.b, d.a - d.b, -d.a],
    "I((age > 60) + (a == TRUE))": lambda d: [1.0 * (d.age > 60) + d.a],
    "I(~a) + I(!b) + I(a ^ b)": lambda d: [1 - d.a, 1 - d.b, d.a != d.b],
    "I(a & age > 60 | b == 1)": lambda d: [np.maximum(d.a * (d.age > 60), d.b)],
    "I(dose > 0.1) + I(dose == 0.3)": lambda d: [d.dose > 0.15, d.dose == 0.3],
    "exp(a) + sqrt(age) + log(age, 2)": lambda d: [
        *(np.exp(d.a), d.age**0.5, np.log2(d.age))
    ],
    "log10(age) + exp10(dose)": lambda d: [np.log10(d.age), 10**d.dose],
    "C(a) + as.factor(ph.ecog)": lambda d: [d.a, *dummies(d["ph.ecog"], [1, 2])],
    "factor(dose)": lambda d: dummies(d.dose, np.arange(2, 10) / 10),
    "relevel(factor(arm), ref='old')": lambda d: dummies(d.arm, ["new", "usual"]),
    "factor(a, levels=c(1, 0), labels=c('y', 'n'))": lambda d: [1 - d.a],
    "stage + I(stage >= 'mid')": lambda d: [
        *dummies(d.stage, STAGES[1:]),
        d.stage != "low",
    ],
    "I(arm %in% c('new', 'old')) + I(ph.ecog %in% 1:2)": lambda d: [
        *(d.arm != "usual", d["ph.ecog"] > 0)
    ],
    "ifelse(arm == 'new', age, 0)": lambda d: [d.age * (d.arm == "new")],
    "as.numeric(ph.ecog) + I(age %% 7)": lambda d: [d["ph.ecog"], d.age % 7],
    "cut(age, c(0, 60, 90, Inf))": lambda d: [d.age.between(61, 90), d.age > 90],
    "poly(age, 2, raw=T)": lambda d: [d.age, d.age * d.age],
    "scale(age) + age.clip(50, 70)": lambda d: [
        *((d.age - d.age.mean()) / d.age.std(), np.clip(d.age, 50, 70))
    ],
    "I(arm.map({'new': 1, 'old': 2, 'usual': 5}))": lambda d: [
        d.arm.map({"new": 1, "old": 2, "usual": 5})
    ],
    "pmax(age, 50)": lambda d: [d.age.clip(lower=50)],
    "(a + b)^2": lambda d: [d.a, d.b, d.a * d.b],
}


def stored_otherwise(table, rng, is_fit):
    """The same values, in random types and a random library."""
    columns = {}
    for name, column in table.items():
        if name == "stage" and is_fit:  # the order is part of the model
            kinds = [column.dtype]
        elif name in ("arm", "stage"):
            kinds = [object, "string", "category"]
        else:
            kinds = [float, "float32", "Float64", object, Decimal]
            kinds += ["int8", "uint8", "uint64", "Int64"] * (name != "dose")
            kinds += [bool, "boolean"] * 2 * (name in ("a", "b"))
            kinds += [str, "category"] * (not is_fit)  # in a fit these mean levels
        kind = kinds[rng.integers(len(kinds))]
        is_decimal = kind is Decimal
        columns[name] = (
            column.map(lambda x: Decimal(str(x))) if is_decimal else column.astype(kind)
        )
    frame = pd.DataFrame(columns)
    library = rng.choice(["pandas", "polars", "pyarrow"])
    if library == "pandas":
        return frame
    if library == "pyarrow":
        return pytest.importorskip(library).Table.from_pandas(frame)
    polars = pytest.importorskip(library)
    result = polars.DataFrame(
        {name: x.values if x.dtype == "f4" else x.tolist() for name, x in frame.items()}
    )
    return result.with_columns(polars.col("stage").cast(polars.Enum(STAGES)))


@pytest.mark.parametrize(("seed", "text"), enumerate(MEANINGS))
def test_a_row_depends_on_the_records_values_alone(seed, text):
    rng, table = np.random.default_rng(seed), patients(seed)
    plain = table.astype(dict.fromkeys(["age", "a", "b"], float) | {"stage": str})
    expected = np.array(MEANINGS[text](plain), float)
    for _ in range(3):
        encoding, design = learn(text, stored_otherwise(table, rng, True))
        assert_allclose(design, expected, 1e-12, 1e-14)
        for size in 1, 7:
            rows = rng.choice(len(table), size)
            asked = stored_otherwise(table.iloc[rows], rng, False)
            assert_allclose(encode(encoding, asked), expected[:, rows], 1e-12, 1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "hashed(age, 3, spans_intercept=True)",
        "arm*stage + a:dose + arm/age + 2:b",
        "C(ph_ecog) + C(age//40) + C(np.floor(age/40)) + C(a > 0) + C(flag) + flag",
        "C(arm, contr.treatment(base='old')) + C(stage, contr.sum):dose",
        'C(arm, Treatment("old")) + C(ph_ecog, levels=[2, 1, 0]) + C(a, contr.poly)',
        "bs(age, df=5) + poly(dose, 3) + center(b) + standardize(a)",
        "bs(age, knots=np.quantile(age, [0.3, 0.6]), degree=2) + cr(dose, 3):a",
        "cr(age, df=3, constraints='center') + log(age) + {dose**2} + Q('ph.ecog')",
        "np.where(age > 50, dose, 0) + np.digitize(age, [50, 70]) + abs(dose - 1e-1)",
        "arm.isin(['new']) + arm.str.startswith('o') + I(age.values) + I(age & 4)",
        "np.select([flag, age > 60], [1, 2]) + age.between(40,50) + I(stage.cat.codes)",
        "np.maximum(age, 50) + I((a == 1) & ~(age > 50)) + np.log(`ph.ecog` + 1)",
    ],
)
def test_sound_formulas_keep_formulaics_names_and_columns(text):
    table = patients().assign(flag=lambda d: d.b == 1, ph_ecog=lambda d: d["ph.ecog"])
    expected = formulaic.model_matrix(text, table, context={}).iloc[:, 1:]
    encoding, design = learn(text, table)
    assert encoding.names == tuple(expected.columns)
    assert_allclose(design.T, expected.astype(float), 1e-12, 1e-14)
    again = pickle.loads(pickle.dumps(encoding))
    assert_allclose(encode(again, table[3:4]), design[:, 3:4], 1e-12, 1e-14)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        *("I(age / age.max())", "I(age - mean(age))", "age.rank()", "cumsum(a)"),
        *("age.shift(1)", "I(age / len(age))", "np.sort(age)", "pd.qcut(age, 3)"),
        *("pd.cut(age, 3)", "age.cummax()", "I(age > np.median(age))", "lag(age)"),
        *("I(age - age[0])", "I(age + np.arange(60))", "arm.duplicated()"),
        *("age.groupby(arm).transform('mean')", "bs(age - age.min(), 3)"),
        *("np.add.accumulate(dose)", "scale(age, center=dose)"),
    ],
)
def test_a_term_that_reads_other_records_is_refused(term, ordered):
    table = patients().sort_values("age") if ordered else patients()
    with pytest.raises(ValueError, match="depends on the other records"):
        learn(term, table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age + age**2", r"write I\(age\*\*2\)"),
        ("(log(age))^2", r"write I\(log\(age\)\*\*2\)"),
        ("age:age", r"write I\(age\*\*2\)"),
        ("Surv(days, died) ~ age", "time='days', event='died'"),
        ("a * strata(arm)", r"strata='arm'.*'trt \* arm'"),
        ("a + cluster(arm)", "cluster='arm'"),
        ("a + frailty.gamma(arm)", "cluster='arm'"),
        ("age:offset(log(age))", "term by itself"),
        ("tt(age)", "split_records"),
        ("pspline(age, df=4)", r"ns\(age, 4\)"),
        ("rcs(age, 4)", r"Did you mean ns\(\)"),
        ("a + (age > 60)", r"inside I\(\)"),
        ("(age > 60).astype(int)", r"inside I\(\)"),
        ("max(age, 50)", r"Write pmax\(\)"),
        ("as.numeric(factor(a))", "values or their ranks"),
        ("as.numeric(stage)", r"stage\.map"),
        ("I(arm > 'new')", "ordered pandas Categorical"),
        ("I(age & dose)", "Compare first"),
        ("cut(age, c(50, 200))", "-Inf"),
        ("relevel(arm, 'nwe')", "one of the levels"),
    ],
)
def test_a_refusal_gives_our_spelling(text, message):
    with pytest.raises(ValueError, match=message):
        learn(text, patients())


def test_names_that_python_cannot_hold():
    table = patients()
    odd = table.rename(columns={"age": "CD4+", "dose": "CD4-", "a": "lambda"})
    design = learn("scale(`CD4+`) + scale(`CD4-`) + exp(`lambda`)", odd)[1]
    assert_allclose(design, learn("scale(age) + scale(dose) + exp(a)", table)[1])


def test_text_that_spells_numbers():
    table = patients().assign(centre=[f"{k % 12 + 1:03d}" for k in range(60)])
    encoding, design = learn("centre", table)
    assert_allclose(design, np.eye(12)[1:, np.arange(60) % 12])
    assert_allclose(encode(encoding, table.astype({"centre": int})), design)
    with pytest.warns(DataWarning, match="text, which is read as numbers"):
        encoding, design = learn("age", table.astype({"age": str}))
    assert_allclose(encode(encoding, table[:2].astype({"age": str}))[0], table.age[:2])


def test_a_categorical_of_numbers_holds_levels():
    table = patients()
    encoding, design = learn("ph.ecog", table.astype({"ph.ecog": "category"}))
    assert_allclose(design, dummies(table["ph.ecog"], [1, 2]))
    assert_allclose(encode(encoding, table), design)


def test_a_new_level_in_a_condition_is_warned_of():
    encoding = learn("I(arm == 'new')", patients())[0]
    with pytest.warns(DataWarning, match="'New'.*did not see"):
        encode(encoding, pd.DataFrame({"arm": ["New"]}))


def test_dates_are_refused_and_timedeltas_are_days():
    study = load_retinopathy()
    days = np.arange(len(study.data)) % 20
    waits = pd.Series(pd.to_timedelta(days, "D"))
    dates = waits + pd.Timestamp("2020-01-01")
    regressor = CopulaRegressor(ClaytonSurvivalCopula())
    for column in dates, dates.dt.tz_localize("Asia/Tokyo"), dates.dt.date:
        frame = pd.DataFrame({"x": column})
        polars, arrow = map(pytest.importorskip, ["polars", "pyarrow"])
        for table in frame, polars.from_pandas(frame), arrow.table(frame):
            with pytest.raises(ValueError, match="holds dates"):
                learn("x", table)
            with pytest.raises(ValueError, match="holds dates"):
                regressor.fit(table, study.data)
    for column in waits, waits.astype(object), waits.astype("timedelta64[s]"):
        assert_allclose(learn("x", pd.DataFrame({"x": column}))[1][0], days)
    expected = regressor.fit(pd.DataFrame({"x": days}), study.data).coef_
    assert_allclose(regressor.fit(waits.to_frame("x"), study.data).coef_, expected)
    with pytest.raises(ValueError, match="unit is not known"):
        encode(learn("x", pd.DataFrame({"x": days}))[0], waits.to_frame("x"))


def test_ns_spans_the_natural_splines():
    """Hastie, Tibshirani and Friedman (2009), equations 5.4 and 5.5."""
    table, x = patients(), np.linspace(25, 125, 41)
    knots = np.quantile(table.age, np.linspace(0, 1, 5))
    cubes = np.maximum(x - knots[:, None], 0) ** 3
    d = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
    textbook = np.vstack([x, d[:-1] - d[-1]])
    ours = encode(learn("ns(age, df=4)", table)[0], pd.DataFrame({"age": x}))
    basis = np.vstack([np.ones(41), ours]).T
    assert ours.shape == textbook.shape
    fitted = basis @ np.linalg.lstsq(basis, textbook.T, rcond=None)[0]
    assert_allclose(fitted, textbook.T, atol=1e-7)


@pytest.mark.parametrize("name", ["bs", "ns", "cr", "cs", "cc", "poly"])
@pytest.mark.parametrize("of", ["age", "`at onset`", "log(age) / 10"])
def test_every_curve_warns_of_extrapolation(name, of):
    table = patients().assign(**{"at onset": lambda d: d.age})
    encoding = learn(f"a:{name}({of}, 3)", table)[0]
    encode(encoding, table)
    with pytest.warns(ExtrapolationWarning, match="far outside"):
        encode(encoding, table.assign(**{"age": 170, "at onset": 170}))


@pytest.mark.parametrize("text", ["arm * laser", "arm:laser", "arm + laser:arm"])
def test_a_factor_by_strata_is_a_fit_in_each_stratum(text):
    eyes = load_retinopathy().frame
    eyes = eyes.assign(
        arm=eyes.trt.map({0: "control", 1: "new"}),
        futime=eyes.futime + np.arange(len(eyes)) * 1e-6,
    )
    cox = IndependenceCopula(margins="cox")
    coef = eye_model(text, cox, strata="laser").fit(eyes).coef_
    expected = [
        CoxPHFitter().fit(part[["futime", "status", "trt"]], "futime", "status").params_
        for _, part in eyes.groupby("laser", observed=True)
    ]
    effects = coef if text == "arm:laser" else coef.cumsum()
    assert_allclose(effects, np.ravel(expected), atol=1e-3)


def test_a_dot_is_the_columns_without_a_role():
    eyes = load_retinopathy().frame[["id", "futime", "status", "trt", "age", "laser"]]
    model = eye_model(". - age", strata="laser").fit(eyes.assign(**{"a b": eyes.age}))
    assert list(model.coef_.index) == ["trt", "a b"]
    assert len(model.predict(eyes.rename(columns={"age": "a b"}))) == len(eyes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "name"}, "2,999 columns of formula.*cluster="),
        ({"formula": "C(k % 50) * C(k // 60)"}, "2,499 columns of formula"),
        ({"formula": "bs(k, 100000)"}, "100,000 columns.*degrees of freedom"),
        ({"formula": "poly(k, 2500)"}, "2,500 columns"),
        ({"formula": "*".join(f"I(k + {j})" for j in range(30))}, "products"),
        ({"dependence": "name"}, "3,000 columns of dependence"),
    ],
)
def test_a_design_past_the_limit_is_refused_before_it_is_built(options, message):
    k = np.arange(3000)
    table = pd.DataFrame({"k": k, "id": k // 2, "futime": k + 1, "status": 1})
    table["name"] = [f"p{number}" for number in k]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            eye_model(**{"formula": "1"} | options).fit(table)
        assert tracemalloc.get_traced_memory()[1] < 8e6  # the design takes 60 MB
    finally:
        tracemalloc.stop()


def test_a_released_model_keeps_the_columns_that_it_was_fitted_to():
    table = patients()
    names = ("I(age ^ 2)", "I(age / age.max())", "C(a)[T.True]")
    text, levels = "I(age^2) + I(age / age.max()) + C(a)", {"C(a)": [False, True]}
    old = ReleasedEncoding(text, "formula", True, names, {}, {}, levels)
    expected = [table.age ^ 2, table.age / table.age.max(), table.a]
    assert_allclose(old.encode(table), expected)


@pytest.mark.parametrize("text", ["age - 50", "age - a", "a + (age - 2.5)"])
def test_a_difference_outside_i_is_noticed(text):
    table = pd.DataFrame({"age": [40.0, 55, 61, 70], "a": [1.0, 0, 3, 2]})
    with pytest.warns(DataWarning, match=r"minus only removes a term.*I\(x - "):
        learn(text, table)
    learn("age * a - a - 1", table)
