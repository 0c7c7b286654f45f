from tests import interface


def test_what_was_promised_still_holds():
    assert sorted(interface.promised() - interface.present()) == []


def test_what_is_new_has_been_promised_on_purpose():
    new = sorted(interface.present() - interface.promised())
    assert new == [], "Keep it private, or run python -m tests.interface"
