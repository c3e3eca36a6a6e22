"""The classes of SQLAlchemy's dialect suite that are about reading."""

# ruff: noqa: F401, F403, F405
from sqlalchemy.testing.suite.test_reflection import HasTableTest
from sqlalchemy.testing.suite.test_results import *
from sqlalchemy.testing.suite.test_select import *
from sqlalchemy.testing.suite.test_types import *

# It needs the key that an INSERT has made.
del JSONTest.test_eval_none_flag_orm
# DuckDB divides decimals as floats.
del TrueDivTest.test_truediv_divisor, TrueDivTest.test_truediv_numeric
