import re
from pathlib import Path

from tests.storage.test_reading import FIXTURES

PAGE = Path(__file__).parents[2] / "docs" / "results.md"


def test_the_examples_of_the_result_page_run(monkeypatch):
    monkeypatch.chdir(FIXTURES)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(example, names)
    assert (names["last"] == names["density"]).all()
    assert (names["last"] == names["final"].values).all()
    assert list(names["table"].structure_peak) == [row["structure_peak"] for row in names["rows"]]
