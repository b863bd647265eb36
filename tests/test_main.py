import pytest

from jaxbsde.__main__ import main

PICARD = ["counting", "--method", "picard", "--steps", "4", "--order", "1", "--devices", "2"]


def test_the_table(capsys):
    assert main([*PICARD, "--samples", "2e5"]) == 0
    output = capsys.readouterr().out
    _, estimate, _, exact, _ = next(
        line for line in output.splitlines() if line.startswith("Y0")
    ).split()
    assert float(exact) == 1.5 and float(estimate) == pytest.approx(1.5, abs=0.02)
    assert all(word in output for word in ("device cpu x 2", "compile time", "run time"))


def test_a_result_not_to_trust_fails(capsys):
    assert main([*PICARD, "--samples", "10"]) == 1
    assert "FEW_SAMPLES" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["nothing"], "invalid choice"),
        (["--steps", "0"], "`steps`"),
        (["--method", "picard", "--blocks", "2"], "no --blocks"),
        (["--rtol", "1e-3", "--order", "2"], "Leave those out"),
        (["--rtol", "-1"], "`rtol`"),
    ],
)
def test_wrong_flags(capsys, flags, message):
    with pytest.raises(SystemExit, match="2"):
        main(flags)
    assert message in capsys.readouterr().err
