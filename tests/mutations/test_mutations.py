"""`make mutations` stays in step with the source, and tells a caught mistake from a crash."""

import pytest

from mutations import __main__ as command
from mutations.mistakes import MISTAKES, ROOT, Mistake, shared


def trial(name, wrong):
    test = "test_schemes.py::test_figure_2_one_probability_is_four_walls[scheme0-0.5-constant0]"
    return Mistake(name, test, shared("schemes/wall_rule.py", "K * self.denominator", wrong))


WRONG = trial("wrong", "2 * K * self.denominator")
CRASH = trial("crash", "K * self.missing")
HARMLESS = trial("harmless", "self.denominator * K")


@pytest.mark.parametrize(
    "mistake", [*MISTAKES, WRONG, CRASH, HARMLESS], ids=lambda mistake: mistake.name
)
def test_each_mistake_can_still_be_planted_and_names_a_test(mistake):
    for path, text in mistake.planted(ROOT).items():
        assert text != path.read_text("utf-8")
        if path.suffix == ".py":
            compile(text, path, "exec")
    if mistake.test:
        file, name = mistake.test.partition("[")[0].split("::")
        assert f"\ndef {name}(" in (ROOT / file).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "caught", "how"),
    [
        (WRONG, True, "test_figure_2"),
        (CRASH, False, "AttributeError"),
        (HARMLESS, False, "no assertion failed"),
    ],
    ids=["wrong", "crash", "harmless"],
)
def test_only_a_failed_assertion_counts(tmp_path, mistake, caught, how):
    clean = command.copy_project(ROOT, tmp_path.resolve() / "clean")
    found = command.judge(mistake, clean, whole_suite=False)
    assert found[0] == caught
    assert how in found[1]
