"""Labelled input, starting states, and the errors for bad input."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from odes import BETA

import jaxepi as je

GROUPS = ("child", "adult")


def seir(**changes):
    return je.SEIR(**{"transmission": BETA, "progression": 0.3, "recovery": 0.25, "groups": GROUPS} | changes)


def dsdi(**changes):
    given = {"birth_share": [0.5, 0.5], "allocation": [[1, 0], [0.5, 0.5]], "infectivity": 1, "recovery": 1}
    return je.DSDI(**{"population": 100, "susceptibility": 1} | given | changes)


def at_start(start, model=None):
    run = je.simulate(model or seir(), start, [0, 1e-3], resolution=je.Resolution(steps=1))
    return {name: np.asarray(run[name][0]).tolist() for name in "SEIR"}


def test_s_takes_the_rest_of_the_population():
    start = je.Initial([100, 200], I={"adult": 4}, R=je.Fraction(0.25), E=je.ByAge(lambda age: age, 2))
    got = at_start(start)
    np.testing.assert_allclose([got[name] for name in "SEIR"], [[73, 144], [2, 2], [0, 4], [25, 50]])


def test_labelled_input_is_matched_by_label_not_by_position():
    backwards = GROUPS[::-1]
    model = seir(
        transmission=pd.DataFrame([[1, 2], [3, 4]], backwards, backwards),
        recovery=pd.Series([5, 6], backwards),
    )
    np.testing.assert_array_equal(model.transmission, [[4, 3], [2, 1]])
    np.testing.assert_array_equal(model.recovery, [6, 5])
    assert at_start(je.Initial(pd.Series([200, 100], backwards)))["S"] == [100, 200]


def test_contacts_divide_by_the_infecting_groups_population():
    matrix = pd.DataFrame([[10, 2], [1, 8]], GROUPS, GROUPS)
    people = pd.Series({"adult": 200, "child": 100})
    contacts = je.Contacts(matrix, people, susceptibility=[0.5, 1], infectivity=[1, 0.1])
    np.testing.assert_allclose(contacts.transmission, [[0.05, 0.0005], [0.01, 0.004]])
    assert je.SEIR(contacts, 0.3, 0.25).groups == GROUPS
    with pytest.raises(je.InputError, match="transmission is for the groups"):
        seir(transmission=contacts, groups=GROUPS[::-1])


def test_outside_a_fit_parameters_are_their_values():
    start = je.Initial(
        100, I=[je.Free(3.0), 1], E=2 * je.Free(1.0) + 1, R=je.Derived(jnp.square, je.Free([2, 3]))
    )
    assert at_start(start, seir(recovery=je.Free(0.25))) == {
        "S": [90, 87],
        "E": [3, 3],
        "I": [3, 1],
        "R": [4, 9],
    }


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: seir(recovery=-0.25), r"recovery must be finite and not negative, got -0.25"),
        (lambda: seir(relapse=[0.1, np.nan]), r"relapse\[1\] must be finite and not negative, got nan"),
        (lambda: seir(transmission=[[1, -2], [3, 4]]), r"transmission\[0, 1\] must .* got -2"),
        (lambda: seir(transmission=np.ones((2, 3))), r"transmission has shape \(2, 3\).*\(2, 2\)"),
        (lambda: seir(transmission=np.ones((2, 3)), groups=None), r"transmission has shape \(2, 3\)"),
        (lambda: seir(transmission=[1, 2]), r"transmission has shape \(2,\)"),
        (lambda: seir(recovery=[1, 2, 3]), r"recovery has shape \(3,\)"),
        (lambda: seir(recovery=je.Gamma([1, 2, 3], 2)), r"recovery has shape \(3,\)"),
        (lambda: seir(recovery="fast"), r"recovery must be a number.*'fast'"),
        (lambda: seir(recovery=lambda age: age), r"recovery is a bare function"),
        (lambda: seir(mortality=je.Gamma(70, 5)), r"mortality cannot be a profile of age"),
        (lambda: seir(disease_mortality=je.Gamma(70, 5)), r"disease_mortality cannot be a profile of age"),
        (lambda: seir(importation=-1), r"importation must .* got -1"),
        (lambda: seir(groups=("a", "a")), r"groups must be one or more different labels"),
        (lambda: seir(recovery=pd.Series({"kid": 1, "adult": 2})), r'recovery: no group "kid"'),
        (lambda: je.SVEIR(BETA, 1, 1, coverage=1.2), r"coverage must lie between 0 and 1, got 1.2"),
        (lambda: je.SVEIR(BETA, 1, 1, coverage=[0.1, 0.2, 0.3]), r"coverage has shape \(3,\)"),
        (lambda: je.DelayedSEIR(BETA, 1, 1, delay=[[0, -1], [0, 0]]), r"delay\[0, 1\] must .* got -1"),
        (lambda: dsdi(allocation=[[1, 0], [0.5, 0.6]]), r"allocation\[1\] must sum to 1, got \[0.5, 0.6\]"),
        (lambda: dsdi(birth_share=[0.5, 0.6]), r"birth_share must sum to 1"),
        (
            lambda: je.DiffusiveSEIR(1, 1, 1, domain=je.Box(1), diffusion={"X": 1}),
            r'diffusion: no compartment "X"',
        ),
        (lambda: je.DiffusiveSEIR(1, 1, 1, domain=3, diffusion=1), r"domain must be Box"),
        (lambda: je.Box((1, -2)), r"length of Box\[1\] must be finite and positive, got -2"),
        (lambda: je.Contacts(np.ones((2, 3)), [1, 2]), r"matrix must be square, got shape \(2, 3\)"),
        (lambda: je.Initial(I=-5), r"initial I must .* got -5"),
        (lambda: je.Fraction(2), r"Fraction must lie between 0 and 1, got 2"),
        (lambda: je.Free(-1.0), r"value -1 must lie between lower=0 and upper=inf"),
        (lambda: je.Free([0.5, 1.5], upper=1), r"value 1.5 at \[1\] must lie between"),
        (lambda: at_start(je.Initial(I=5)), r"needs population= or S="),
        (lambda: at_start(je.Initial(100, X=5)), r'no compartment "X"'),
        (lambda: at_start(je.Initial(100, I={"kid": 5})), r'initial I: no group "kid"'),
        (lambda: at_start(je.Initial(100, I=[1, 2, 3])), r"initial I has shape \(3,\)"),
        (lambda: at_start(je.Initial(100, I=[5, 130])), r"population.*got -30"),
        (lambda: at_start(je.Initial(100, S=50, I=1)), r"population.*49"),
        (lambda: at_start(je.Initial(S=5, I=je.Fraction(0.1))), r"Fraction, so Initial needs population="),
        (lambda: at_start(je.Initial(S=5, I=je.OverSpace(abs))), r"no domain"),
        (
            lambda: at_start(je.Initial(9), eqx.tree_at(lambda m: m.recovery, seir(), -1.0)),
            r"recovery must .* got -1",
        ),
    ],
)
def test_bad_input_is_named_with_its_value(make, message):
    with pytest.raises(je.InputError, match=message):
        make()


def test_a_model_shows_its_flows_and_its_numbers():
    model = seir(
        progression=je.Gamma(je.Free(5.0, upper=9), 4), forcing=je.Piecewise(["2024-01-20"], [1, 0.5])
    )
    lines = [" ".join(line.split()) for line in repr(model).splitlines()]
    assert lines[:3] == ["SEIR in the groups child, adult", "Flows", "infection S → E by I"]
    assert "progression Gamma(mean=Free(value=5, upper=9), shape=4)" in lines
    assert "forcing Piecewise(breaks=['2024-01-20'], values=[1, 0.5])" in lines
    assert not any("death" in line for line in lines)


def test_a_jump_in_an_age_density_must_be_named():
    def density(age):
        return jnp.where(age < 2.3, 10.0, 0.0)

    with pytest.warns(je.JaxepiWarning, match=r"jump near age 2\.\d+.*breaks="):
        je.ByAge(density, 40)
    assert at_start(je.Initial(S=0, E=je.ByAge(density, 40, breaks=[2.3])))["E"] == pytest.approx([23, 23])
