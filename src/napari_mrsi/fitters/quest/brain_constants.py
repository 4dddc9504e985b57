"""What is known of the ¹H spectrum of brain. docs/quest.md gives the sources."""

CREATINE_MM = 8.0
MAJOR_MM = {
    "NAA": 10.0, "NAAG": 1.5, "Cr": 4.0, "PCr": 4.0, "GPC": 1.0, "PCh": 0.6, "Cho": 0.3,
    "Ins": 6.0, "Glu": 9.0, "Gln": 4.0, "tNAA": 11.5, "tCr": 8.0, "tCho": 1.6, "Glx": 13.0,
    "Cit": 8.0,
}  # fmt: skip
"""Starting values only: these have no prior."""
MINOR_MM = {
    "Ala": 0.8, "Asc": 1.0, "Asp": 1.2, "GABA": 1.6, "Glc": 1.0, "Gly": 0.7, "GSH": 2.0,
    "Lac": 0.4, "PE": 1.3, "Ser": 0.4, "sIns": 0.45, "Tau": 1.2,
}  # fmt: skip
"""The middle of each published normal range."""

# A fatty acid chain of about ten plain CH2 groups: those, its end, and the groups beside the ester
# and a double bond. Each line is a name, ppm, a width in ppm, and protons.
LIPIDS = (
    ("Lip13", 1.29, 0.0, 2), ("Lip09", 0.89, 0.0, 3),
    ("Lip20", 2.03, 0.05, 2), ("Lip20", 2.25, 0.0, 1), ("Lip20", 1.59, 0.05, 1),
)  # fmt: skip
LIPID_RATIOS = {"Lip09": (0.12, 0.1), "Lip20": (0.15, 0.1)}
"""Over Lip13, each with its SD."""
LIPID_COUPLING_HZ, LIPID_DAMPING_PER_S = 12.0, 45.0
MACROMOLECULE_PROTONS = {"MM09": 3, "MM12": 3, "MM14": 3}
"""What an amplitude of 1 stands for; 2 for the rest."""
MM09_OVER_CREATINE = 1.3
"""At no echo time; a starting value only."""
CREATINE_CH2_PPM = 3.92
