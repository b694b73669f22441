"""A fault is a record, and reads as its message."""

import pickle

from invopt.errors import Fault, InputError


def test_a_fault_keeps_its_fields_inside_further_places():
    fault = Fault("price is missing.", "Give it.", about="price", code="missing")
    error = InputError(fault.within("row 2", ", "), "plain text.").within("a.csv")
    assert str(error) == "a.csv: row 2, price is missing. Give it.\na.csv: plain text."
    first, second = error.faults
    assert (first.places, first.cause, first.mend) == (("a.csv", "row 2"), fault.cause, "Give it.")
    assert (first.about, first.code) == ("price", "missing")
    assert (second.places, second.cause, second.mend) == (("a.csv",), "plain text.", "")


def test_a_place_is_not_named_twice():
    assert InputError("it is empty.").within("a.csv").within("a.csv").faults == (
        "a.csv: it is empty.",
    )


def test_a_fault_comes_back_whole_from_a_worker():
    error = InputError(Fault("it is empty.", "Fill it.", code="empty")).within("a.csv")
    (fault,) = pickle.loads(pickle.dumps(error)).faults
    assert fault == "a.csv: it is empty. Fill it."
    assert vars(fault) == vars(error.faults[0])
