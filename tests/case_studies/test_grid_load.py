import pandas as pd
import pytest

from case_studies import grid_load


@pytest.mark.slow
def test_quick_on_a_file(tmp_path):
    grid_load.simulate(380).to_csv(tmp_path / "load.csv", index=False)
    grid_load.main(["--quick", "--data", str(tmp_path / "load.csv"), "--out", str(tmp_path)])
    search = pd.read_csv(tmp_path / "search.csv", index_col="rho")
    assert search["AIC"].idxmin() == pytest.approx(0.98, abs=0.015)
    errors = pd.read_csv(tmp_path / "comparison.csv")["MAPE (%)"]
    assert (errors < 6).all() and len(errors) == 5
    assert (tmp_path / "forecast.png").exists()
