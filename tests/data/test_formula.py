import numpy as np
import pandas as pd
import pytest

import nonignorable as ni
from nonignorable.data.columns import Rows
from nonignorable.data.formula import Design, check_formula


def rows(**columns):
    return Rows(pd.DataFrame(columns).assign(area="North"), ["area"])


def test_a_hinge_is_the_distance_above_its_knot():
    design = Design("hinge(age, 8) + hinge(age, 13)", rows(age=[2, 8, 10, 15.5]))
    assert design.matrix.tolist() == [[1, 0, 0], [1, 0, 0], [1, 2, 0], [1, 7.5, 2.5]]


def test_other_rows_keep_the_centre_and_levels_of_the_data():
    design = Design("center(x) + g", rows(x=[1, 2, 6, 7], g=["a", "b", "c", "a"]))
    assert design.transform(rows(x=["10"], g=pd.Categorical(["c"]))).tolist() == [[1, 6, 0, 1]]


def test_numbers_used_as_categories_are_named_as_typed():
    design = Design("C(g)", rows(g=[1, 2, 10]))
    assert design.names == ["Intercept", "C(g)[T.2]", "C(g)[T.10]"]
    assert design.transform(rows(g=[10.0, 1.0])).tolist() == [[1, 0, 1], [1, 0, 0]]
    assert Design("C(g)", rows(g=[1, 2.5])).names[1] == "C(g)[T.2.5]"


def test_the_columns_that_a_formula_reads():
    found = check_formula("log(`net pay` + 1) * sex + I(age > 8) + bs(age, df=4)")
    assert sorted(found) == ["age", "net pay", "sex"]


@pytest.mark.parametrize(
    "formula",
    [
        "print(x)",
        "x.sum()",
        "np.log(x)",
        "{x[0]}",
        "I([v for v in x])",
        "I((lambda: 1)())",
        "log(len(x))",
        "I(x * 9**9**9)",
        "y ~ x",
        "x +",
        3,
    ],
)
def test_anything_but_plain_terms_is_refused(formula):
    with pytest.raises(ValueError, match="formula"):
        check_formula(formula)


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("a + b", {"a": [1, 2, 4], "b": [1, 2, 4]}, "'a', 'b' carry the same information"),
        ("a", {"a": [1, np.nan, 4]}, "Row 2 .*'North'.* column 'a'.* gap"),
        ("a", {"a": ["x", "", "y"]}, "Row 2 .* gap"),
        ("agee", {"age": [1, 2, 4]}, "Did you mean 'age'"),
        ("log(a)", {"a": [1, 0, 4]}, "not finite in row 2"),
        ("hinge(a, 9)", {"a": [1, 2, 4]}, "always zero"),
    ],
)
def test_unusable_covariates_are_named(formula, columns, message):
    with pytest.raises(ni.DataError, match=message):
        Design(formula, rows(**columns))


def test_a_new_level_is_named():
    with pytest.raises(ni.DataError, match=r"'c' is a level that the sample does not have"):
        Design("g", rows(g=["a", "b"])).transform(rows(g=["a", "c"]))


@pytest.mark.parametrize(
    "formula",
    [
        "(x+z)**40",
        "((x+z)**9)^9",
        "x**999999999",
        "*".join(f"x{at}" for at in range(40)),
        ":".join(f"(x{at} + z{at})" for at in range(40)),
        "poly(x,100000)",
        "poly(x, degree=10**5)",
        "bs(x, df=10**9)",
        "poly(x,90):poly(z,90)",
        "I(x + I(9)**I(9)**I(9))",
        "I(x + abs(9)**abs(9)**9)",
        "I(x**1000)",
        "C(x, levels=[1]*10**9)",
        "I(x == 'a'*10**10)",
        "(" * 3000 + "x" + ")" * 3000 + "+x" * 9000,
    ],
    ids=lambda formula: formula[:30],
)
def test_a_formula_is_measured_before_it_is_expanded(formula):
    with pytest.raises(ValueError, match=r"limited to|may not contain"):
        check_formula(formula)


def test_arithmetic_on_constants_and_ordinary_powers_are_allowed():
    design = Design("I(x**(1/2)) + I(x**-1 * (2*3))", rows(x=[1, 4, 9]))
    assert design.matrix[:, 1:] == pytest.approx(np.array([[1, 6], [2, 1.5], [3, 2 / 3]]))
    assert len(check_formula("(a+b+c+d+e+f)**3 + bs(x, knots=[1, 2]) + poly(z, 3)")) == 8


def test_a_matrix_is_measured_before_it_is_built():
    with pytest.raises(ni.DataError, match="multiplies 'g', which is text"):
        Design("I(g * 1000000000)", rows(g=["a", "b"]))
    with pytest.warns(ni.DataWarning), pytest.raises(ni.DataError, match="limit is 5,000"):
        Design("C(x):C(z)", rows(x=range(3000), z=range(3000)))
