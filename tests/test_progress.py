from stbayes import progress as module
from stbayes.progress import progress


def test_a_log_gets_only_the_outermost_bar(monkeypatch, capsys):
    monkeypatch.setenv("STBAYES_PROGRESS", "1")
    monkeypatch.setattr(module, "_QUIET_SECONDS", 1e-9)
    with progress("Outer", total=1) as outer:
        steps = list(progress("Inner", range(4)))
        outer.miniters = outer.mininterval = 0
        outer.update()
    log = capsys.readouterr().err
    assert len(steps) == 4
    assert "Outer" in log and "Inner" not in log and "\x1b" not in log
