"""The works that the methods may cite."""

import re
from collections.abc import Sequence

_WORKS = {  # by their authors and year, as the text cites them
    ("Bissiri et al.", 2016): "Bissiri, P. G., Holmes, C. C. and Walker, S. G. (2016). A general framework for "
    "updating belief distributions. Journal of the Royal Statistical Society B 78, 1103-1130. "
    "https://doi.org/10.1111/rssb.12158",
    ("Chang et al.", 2019): "Chang, W., Konomi, B. A., Karagiannis, G., Guan, Y. and Haran, M. (2019). Ice model "
    "calibration using semi-continuous spatial data. arXiv:1907.13554. https://arxiv.org/abs/1907.13554",
    ("Foreman-Mackey et al.", 2013): "Foreman-Mackey, D., Hogg, D. W., Lang, D. and Goodman, J. (2013). emcee: the "
    "MCMC hammer. Publications of the Astronomical Society of the Pacific 125, 306-312. https://doi.org/10.1086/670067",
    ("Gneiting and Raftery", 2007): "Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, "
    "prediction, and estimation. Journal of the American Statistical Association 102, 359-378. "
    "https://doi.org/10.1198/016214506000001437",
    ("Kennedy and O'Hagan", 2001): "Kennedy, M. C. and O'Hagan, A. (2001). Bayesian calibration of computer models. "
    "Journal of the Royal Statistical Society B 63, 425-464. https://doi.org/10.1111/1467-9868.00294",
    ("Maltoni and Schwetz", 2003): "Maltoni, M. and Schwetz, T. (2003). Testing the statistical compatibility of "
    "independent data sets. Physical Review D 68, 033020. https://doi.org/10.1103/PhysRevD.68.033020",
    ("Rasmussen and Williams", 2006): "Rasmussen, C. E. and Williams, C. K. I. (2006). Gaussian Processes for Machine "
    "Learning. MIT Press.",
    ("Vehtari et al.", 2021): "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). "
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian "
    "Analysis 16, 667-718. https://doi.org/10.1214/20-BA1221",
}


def references_in(paragraphs: Sequence[str]) -> list[str]:
    """Those of the works that the paragraphs cite, in alphabetical order."""
    text = " ".join(paragraphs)
    return [work for (authors, year), work in _WORKS.items() if re.search(rf"{re.escape(authors)} \(?{year}", text)]
