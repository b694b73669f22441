import json
from pathlib import Path

import pytest
from helpers import EOQ
from pytest import approx

import invopt
from invopt.files.examples import example_path

TOML = 'name = "Crème"\n[parameters]\ndemand_rate = 1300\norder_cost = 8\nholding_cost = 225e-3\n'
YAML = "name: Crème\nparameters:\n  demand_rate: 1.3e3\n  order_cost: 8\n  holding_cost: 225e-3\n"
JSON = json.dumps({"name": "Crème", "parameters": EOQ}, indent=1, ensure_ascii=False)
RELEASED = Path(__file__).parents[1] / "released"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(("suffix", "text"), [("toml", TOML), ("yaml", YAML), ("JSON", JSON)])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, suffix, text, encoding):
    path = tmp_path / f"item.{suffix}"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert invopt.load(path) == invopt.Instance(parameters=EOQ, name="Crème")


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{new}: &{new} [{','.join([f'*{old}'] * 9)}]\n"
    for old, new in zip("abcdefghi", "bcdefghij", strict=True)
)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.toml", "", "empty"),
        ("a.yaml", "# only this\n", "empty"),
        ("a.toml", "[parameters\n", "line 1"),
        ("a.json", '{"parameters": ', "not valid JSON"),
        ("a.yaml", "parameters: [\n", "not valid YAML"),
        ("a.json", "[1]", "not an instance"),
        ("a.json", '{"parameters": 3}', "not a table"),
        ("a.json", '{"name": "a", "name": "b"}', "given twice"),
        ("a.yaml", "name: a\nname: b\n", "given twice"),
        ("a.yaml", "name: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
        ("a.yaml", BOMB, "aliases"),
        ("a.yaml", "a: " + "[" * 200, "nested"),
        ("a.json", "[" * 100_000, "nested"),
        ("a.toml", "a = " + "[" * 5000, "nested"),
        ("a.toml", "format = 2\n" + TOML, "newer"),
        ("a.toml", "demand_rate = 5\n", "under \\[parameters\\]"),
        ("a.toml", "[parameter]\ndemand_rate = 5\n", 'Did you mean "parameters"'),
        ("a.toml", 'formulation = "delayed"\n' + TOML, "delayed_decay"),
        ("a.toml", TOML + "holding_cots = 1\n", 'Did you mean "holding_cost"'),
        ("a.toml", TOML + "decay_rate = -0.2\n", "decay_rate: -0.2 is negative. Give the share"),
        ("a.toml", TOML + "decay_rate = nan\n", "not a finite number"),
        ("a.toml", TOML + 'decay_rate = "0.2"\n', "is text"),
        ("a.toml", TOML + "decay_rate = true\n", "not a finite number"),
        ("a.yaml", YAML + "  decay_rate:\n", "an empty value"),
        ("a.yaml", YAML + "  decay_rate: 010\n", "is text"),
        ("a.toml", TOML + "price_slope = 20\nprice = 70\n", "demand is negative"),
        ("a.toml", TOML + "horizon = 1\ncycles = 2.5\n", "whole number"),
        ("a.toml", TOML + "[data]\norder_cost = 1\n", "name of a parameter"),
        ("a.doc", TOML, "no known format"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_gets_one_message(cli, name, text, words):
    Path(name).write_text(text, encoding="utf-8")
    run = cli("solve", name)
    assert (run.status, run.out) == (2, "")
    with pytest.raises(invopt.InputError, match=f"^{name}: .*{words}") as failure:
        invopt.load(name)
    assert run.err == f"{failure.value}\n"


def test_all_faults_are_listed_at_once():
    parameters = {"θ": 0.1, "c_1": 40, "unit_cost": -1, "impatience": "a lot"}
    with pytest.raises(invopt.InputError) as failure:
        invopt.Instance("delayed_decay", parameters, {"rule": "price <"})
    message = str(failure.value)
    for words in ('symbol for "decay_rate"', 'symbol for "holding_cost"', "negative", "is text"):
        assert words in message
    assert "demand_rate is missing" in message
    assert "decay_rate is missing" not in message
    assert 'constraint "rule"' in message


def test_a_missing_path_and_a_folder(cli):
    assert cli("solve", "nothing.toml")[::2] == (
        2,
        "nothing.toml: there is no such file. Check the path.\n",
    )
    assert cli("solve", ".").status == 2


@pytest.mark.parametrize("name", ["variable_cycle", "cold_room"])
def test_a_result_file_opens_again(cli, name):
    assert cli("solve", example_path(name), "-o", "result.json").status == 0
    assert invopt.load_result("result.json") == invopt.solve(
        invopt.load(example_path(name)), prove=True
    )


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.result.json")), ids=lambda path: path.name)
def test_the_files_of_every_release_still_open(path):
    stored, opened = json.loads(path.read_text()), invopt.load_result(path)
    if isinstance(opened, list):
        assert [item.to_dict() for item in opened] == stored["items"]
    else:
        assert opened.to_dict() == stored
        instance = invopt.load(path.with_name(path.name.replace(".result.json", ".toml")))
        assert invopt.solve(instance).objective == approx(stored["objective"])
