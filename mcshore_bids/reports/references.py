"""The works that the methods text may cite."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Reference:
    """One publication.

    Attributes
    ----------
    authors
        As in ``Basser PJ, De Santis S, et al.``
    """

    authors: str
    year: int
    title: str
    venue: str
    volume: str = ""
    pages: str = ""

    @property
    def short(self) -> str:
        """The form for running text."""
        names = [surname for surname, _ in self._names()]
        who = " and ".join(names) if len(names) <= 2 else f"{names[0]} et al."
        return f"{who}, {self.year}"

    def __str__(self) -> str:
        place = f"{self.venue} {self.volume}:{self.pages}" if self.volume else self.venue
        return f"{self.authors} ({self.year}). {self.title}. {place}."

    def bibtex(self, key: str) -> str:
        """Return a BibTeX entry, in UTF-8."""
        names = [f"{surname}, {'. '.join(initials)}." for surname, initials in self._names()]
        fields = {
            "author": " and ".join(names + ["others"] * self.authors.endswith("et al.")),
            "title": re.sub(r"[\w-]*[A-Z]{2}[\w-]*", r"{\g<0>}", self.title),
            "journal": self.venue,
            "year": self.year,
            "volume": self.volume,
            "pages": self.pages.replace("–", "--"),
        }
        body = ",\n".join(f"  {name} = {{{value}}}" for name, value in fields.items() if value)
        return f"@article{{{key},\n{body}\n}}\n"

    def _names(self) -> list[list[str]]:
        return [name.rsplit(" ", 1) for name in self.authors.split(", ") if name != "et al."]


_MRM, _MEDIA = "Magnetic Resonance in Medicine", "Medical Image Analysis"
_FRONTIERS = "Frontiers in Neuroinformatics"

# fmt: off
REFERENCES = {
    "andersson2003": Reference(
        "Andersson JLR, Skare S, Ashburner J", 2003,
        "How to correct susceptibility distortions in spin-echo echo-planar images: application "
        "to diffusion tensor imaging", "NeuroImage", "20", "870–888"),
    "avants2008": Reference(
        "Avants BB, Epstein CL, Grossman M, Gee JC", 2008,
        "Symmetric diffeomorphic image registration with cross-correlation: evaluating automated "
        "labeling of elderly and neurodegenerative brain", _MEDIA, "12", "26–41"),
    "basser1994": Reference(
        "Basser PJ, Mattiello J, LeBihan D", 1994,
        "MR diffusion tensor spectroscopy and imaging", "Biophysical Journal", "66", "259–267"),
    "bogusz2022": Reference(
        "Bogusz F, Pieciak T, Afzali M, Pizzolato M", 2022,
        "Diffusion-relaxation scattered MR signal representation in a multi-parametric sequence",
        "Magnetic Resonance Imaging", "91", "52–61"),
    "bogusz2025": Reference(
        "Bogusz F, Pieciak T", 2025,
        "Multi-compartment diffusion-relaxation MR signal representation in the spherical "
        "3D-SHORE basis", "arXiv:2501.15689"),
    "boyd2011": Reference(
        "Boyd S, Parikh N, Chu E, Peleato B, Eckstein J", 2011,
        "Distributed optimization and statistical learning via the alternating direction method "
        "of multipliers", "Foundations and Trends in Machine Learning", "3", "1–122"),
    "desantis2016": Reference(
        "De Santis S, Barazany D, Jones DK, Assaf Y", 2016,
        "Resolving relaxometry and diffusion properties within the same voxel in the presence of "
        "crossing fibres by combining inversion recovery and diffusion-weighted acquisitions",
        _MRM, "75", "372–380"),
    "fonov2009": Reference(
        "Fonov VS, Evans AC, McKinstry RC, Almli CR, Collins DL", 2009,
        "Unbiased nonlinear average age-appropriate brain templates from birth to adulthood",
        "NeuroImage", "47", "S102"),
    "garyfallidis2014": Reference(
        "Garyfallidis E, Brett M, Amirbekian B, et al.", 2014,
        "Dipy, a library for the analysis of diffusion MRI data", _FRONTIERS, "8", "8"),
    "gorgolewski2011": Reference(
        "Gorgolewski K, Burns CD, Madison C, et al.", 2011,
        "Nipype: a flexible, lightweight and extensible neuroimaging data processing framework "
        "in Python", _FRONTIERS, "5", "13"),
    "hutter2018": Reference(
        "Hutter J, Slator PJ, Christiaens D, et al.", 2018,
        "Integrated and efficient diffusion-relaxometry using ZEBRA",
        "Scientific Reports", "8", "15138"),
    "jenkinson2012": Reference(
        "Jenkinson M, Beckmann CF, Behrens TE, Woolrich MW, Smith SM", 2012,
        "FSL", "NeuroImage", "62", "782–790"),
    "kim2017": Reference(
        "Kim D, Doyle EK, Wisnowski JL, Kim JH, Haldar JP", 2017,
        "Diffusion-relaxation correlation spectroscopic imaging: a multidimensional approach for "
        "probing microstructure", _MRM, "78", "2236–2249"),
    "mori2008": Reference(
        "Mori S, Oishi K, Jiang H, et al.", 2008,
        "Stereotaxic white matter atlas based on diffusion tensor imaging in an ICBM template",
        "NeuroImage", "40", "570–582"),
    "nagtegaal2020": Reference(
        "Nagtegaal M, Koken P, Amthor T, Doneva M", 2020,
        "Fast multi-component analysis using a joint sparsity constraint for MR fingerprinting",
        _MRM, "83", "521–534"),
    "ozarslan2009": Reference(
        "Özarslan E, Koay C, Shepherd TM, Blackband SJ, Basser PJ", 2009,
        "Simple harmonic oscillator based reconstruction and estimation for three-dimensional "
        "q-space MRI", "Proceedings of the International Society for " + _MRM, "17", "1396"),
    "ozarslan2013": Reference(
        "Özarslan E, Koay CG, Shepherd TM, et al.", 2013,
        "Mean apparent propagator (MAP) MRI: a novel diffusion imaging method for mapping tissue "
        "microstructure", "NeuroImage", "78", "16–32"),
    "tibshirani2005": Reference(
        "Tibshirani R, Saunders M, Rosset S, Zhu J, Knight K", 2005,
        "Sparsity and smoothness via the fused lasso",
        "Journal of the Royal Statistical Society Series B", "67", "91–108"),
    "tuch2004": Reference("Tuch DS", 2004, "Q-ball imaging", _MRM, "52", "1358–1372"),
    "veraart2016": Reference(
        "Veraart J, Novikov DS, Christiaens D, Ades-Aron B, Sijbers J, Fieremans E", 2016,
        "Denoising of diffusion MRI using random matrix theory", "NeuroImage", "142", "394–406"),
    "viola1997": Reference(
        "Viola P, Wells WM", 1997, "Alignment by maximization of mutual information",
        "International Journal of Computer Vision", "24", "137–154"),
    "zucchelli2016": Reference(
        "Zucchelli M, Brusini L, Méndez CA, Daducci A, Granziera C, Menegaz G", 2016,
        "What lies beneath? Diffusion EAP-based study of brain tissue microstructure",
        _MEDIA, "32", "145–156"),
}
# fmt: on


def cite(*keys: str) -> str:
    """Return a citation for running text.

    Examples
    --------
    >>> cite("bogusz2025", "boyd2011")
    '(Bogusz and Pieciak, 2025; Boyd et al., 2011)'
    """
    return f"({'; '.join(REFERENCES[key].short for key in keys)})"


def cited_in(text: str) -> dict[str, Reference]:
    """Return the works that a text cites, by key, in alphabetical order."""
    return {key: work for key, work in REFERENCES.items() if work.short in text}
