"""What the summaries of both smoothers say."""

import numpy as np

from stbayes.models.sandwich.solver import Score


class Text(str):
    """Shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def score_lines(score: Score, method: str, stored: int) -> list[str]:
    return [
        f"  smoothing    λ = {', '.join(f'{value:.3g}' for value in score.smoothing)} ({method}); "
        f"{score.edf:,.1f} effective degrees of freedom; GCV {score.gcv:.5g}",
        f"  error        RMSE {score.rmse:.4g} about the fit; noise sd {np.sqrt(score.scale):.4g}",
        f"  compression  {score.count:,} values in {stored:,} coefficients, "
        f"{score.count / stored:,.1f} to 1",
    ]
