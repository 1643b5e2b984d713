import pytest

import tvopt
from tvopt import problem


@pytest.fixture(autouse=True)
def no_earlier_models():
    tvopt.clear_cache()


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever a model is compiled."""
    compiled, compile_model = [], problem.compile_model

    def counted(source):
        compiled.append(len(source.parameters))
        return compile_model(source)

    monkeypatch.setattr(problem, "compile_model", counted)
    return compiled
