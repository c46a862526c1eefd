import pytest

pytest.importorskip("qcengine", minversion="0.50", reason="the harness needs QCEngine 0.50")
