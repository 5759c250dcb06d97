import sys

import pytest

from hartjax.extras import require


def test_a_missing_extra_is_named_with_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"extra 'files'.*pip install python-calamine"):
        require("python_calamine", "files")


def test_an_installed_module_is_returned():
    assert require("pytest", "dev") is pytest
