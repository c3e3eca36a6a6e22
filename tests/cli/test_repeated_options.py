"""No value of a repeated option is dropped in silence."""

import pyarrow as pa
import pytest
import typer
import write_reference
from helpers import bag, rows, table_of

from cohabit.cli.main import app

OPTIONS = [
    pytest.param(command, option, id=f"{name} {option.opts[0]}")
    for name, command in [("cohabit", typer.main.get_command(app)), *write_reference.commands()]
    for option in command.params
    if option.opts[0].startswith("-") and not option.is_flag
]
CONDITIONS = {"--where", "--left-where", "--right-where", "--first", "--then"}
CONDITIONS |= {"--start-when", "--end-when", "--replace-where"}


def parsed(command, option, *values):
    """What the command would get for the option, under any of its spellings."""
    others = [each for each in command.params if each.required and each is not option]
    words = [word for each in others for word in (each.opts[0], "1") if word != each.name]
    for number, value in enumerate(values):
        words += [option.opts[number % len(option.opts)], value]
    return command.make_context("cohabit", words).params[option.name]


@pytest.mark.parametrize(("command", "option"), OPTIONS)
def test_each_option_is_combined_or_refused(command, option):
    if option.multiple:
        assert [int(value) for value in parsed(command, option, "2", "3")] == [2, 3]
        return
    assert parsed(command, option, "2", "2") == parsed(command, option, "2")
    if option.opts[0] in CONDITIONS:
        assert parsed(command, option, "2", "3") == "(2) AND (3)"
        return
    with pytest.raises(Exception, match="takes one value, but was given '2' and '3'"):
        parsed(command, option, "2", "3")


def test_both_conditions_of_a_delete_count(cli, store):
    store.load("t", pa.table({"k": [4, 4, 5, 6], "v": [1, 2, 1, 3]}), key="k")
    cli("delete", "t", "--where", "k = 4 OR k = 6 -- these two", "--where", "v = 1")
    assert rows(table_of(store, "t")) == bag((4, 2), (5, 1), (6, 3))


def test_two_values_for_one_name_or_one_store_are_refused(cli, store, write):
    write("t.csv", "k\n1\n")
    for arguments in (
        ["load", "t", "t.csv", "--key", "k", "--type", "k=text", "--type", "K=integer"],
        ["sql", "SELECT $a", "--param", "a=1", "--param", "a=2"],
        ["sql", "FROM a", "--table", "a=t.csv", "--table", "a=u.csv"],
    ):
        assert "twice, with different values" in cli(*arguments, code=2).stderr
    assert "takes one value" in cli("--store", "a", "init", "--store", "b", code=2).stderr
    assert "takes one value" in cli("--store", "a", "check", "--store", "b", code=3).stderr
    assert sorted(path.name for path in cli.directory.iterdir()) == ["t.csv"]
