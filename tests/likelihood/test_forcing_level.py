import pytest
from outbreaks import PEOPLE, frame, onsets, seir

import jaxepi as je
from jaxepi.likelihood.problem import FitProblem


@pytest.mark.parametrize(("susceptibility", "held"), [(je.Free(0.05), 1), (0.05, 0)])
def test_a_forcing_that_is_a_product_has_its_level_held_if_transmission_could_undo_it(susceptibility, held):
    forcing = je.Seasonal(0.2) * je.Piecewise([30], je.Free([1.0, 1.0]))
    evidence = je.Surveillance(
        je.Initial(population=PEOPLE, I=10), je.Counts("onset", frame(onsets().round()))
    )
    problem = FitProblem(seir(susceptibility, forcing=forcing), [evidence])
    assert len(problem.pinned) == held and all(name.endswith("values[0]") for name in problem.pinned)
