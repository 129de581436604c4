"""Which sections a RAW file of each version has, and which fields each line of a record holds.

Names are those of RAWX. "_" is a field that Sable does not read, as are all after the last one.
"""

import re

VERSIONS = range(29, 36)

SECTION_TITLES = {
    "caseid": "case identification",
    "general": "system-wide",
    "fixshunt": "fixed shunt",
    "acline": "branch",
    "sysswd": "system switching device",
    "twotermdc": "two-terminal DC",
    "vscdc": "VSC DC",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC",
    "ntermdcconv": "multi-terminal DC",
    "msline": "multi-section line",
    "iatrans": "inter-area transfer",
    "facts": "FACTS",
    "swshunt": "switched shunt",
    "gne": "GNE",
    "indmach": "induction machine",
    "sub": "substation",
    "subnode": "substation node",
    "subswd": "substation switching device",
    "subterm": "substation terminal",
}
TEXT_FIELDS = {"name", "arname", "ckt", "loadid", "shntid", "machid", "imid", "type", "eqid"}
_LIMITS = re.compile(r"q[tb]|p[tb]|(wdg\d)?rate\d+|(max|min)q\d|nv(hi|lo)|shmx")


def may_be_infinite(field: str) -> bool:
    return bool(_LIMITS.fullmatch(field))


def section_order(version: int) -> list[str]:
    def since(first: int, sections: str) -> str:
        return sections if version >= first else ""

    return (
        f"bus load {since(31, 'fixshunt')} generator acline {since(34, 'sysswd')} transformer area "
        f"twotermdc vscdc {'swshunt' if version < 31 else ''} impcor ntermdc msline zone iatrans "
        f"owner facts {since(31, 'swshunt')} {since(32, 'gne')} {since(33, 'indmach')} "
        f"{since(34, 'sub')}"
    ).split()


def layouts(version: int) -> dict[str, list[list[str]]]:
    """For each section, the fields on each line of a record."""

    def since(first: int, fields: str, before: str = "") -> str:
        return fields if version >= first else before

    def ratings(prefix: str = "") -> str:
        return " ".join(f"{prefix}rate{k}" for k in (1, 2, 3)) + since(34, " _" * 9)

    def winding(k: int) -> str:
        return (
            f"windv{k} nomv{k} ang{k} {ratings(f'wdg{k}')} cod{k} cont{k} {since(35, '_')} "
            f"rma{k} rmi{k} vma{k} vmi{k} ntp{k} tab{k} cr{k} cx{k}"
        )

    def bridge(end: str) -> str:
        names = "ip nb anmx anmn rc xc ebas tr tap"
        fields = " ".join(name + end for name in names.split())
        return f"{fields} _ _ _ _ {since(35, '_')} _ _ _ xcap{end}"

    def converter(k: int) -> str:
        fields = "ibus type mode dcset acset aloss bloss minloss smax imax pwf maxq minq vsreg"
        return " ".join(f"{each}{k}" for each in fields.split()) + f" {since(35, '_')} rmpct{k}"

    blocks = " ".join(f"{since(35, f's{k}')} n{k} b{k}" for k in range(1, 9))
    lines = {
        "caseid": ["ic sbase rev xfrrat nxfrat"],
        "bus": [
            "ibus name baskv ide "
            + since(31, "area zone owner vm va nvhi nvlo", "gl bl area zone vm va")
        ],
        "load": [
            f"ibus loadid stat area zone pl ql ip iq yp yq {since(34, '_ _ _ dgenp dgenq dgenm')}"
        ],
        "fixshunt": ["ibus shntid stat gl bl"],
        "generator": [
            f"ibus machid pg qg qt qb vs ireg {since(35, '_')} mbase zr zx rt xt gtap stat rmpct "
            f"pt pb {since(35, '_')} {since(31, '_ ' * 8 + 'wmod wpf')}"
        ],
        "acline": [f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} {ratings()} gi bi gj bj stat"],
        "sysswd": [f"ibus jbus ckt xpu {ratings()} stat _ _ _ name"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 _ name stat {since(34, '_ ' * 9 + 'zcod')}",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
            *map(winding, (1, 2, 3)),
        ],
        "area": ["iarea _ _ _ arname"],
        "twotermdc": ["name mdc rdc setvl vschd vcmod rcomp", bridge("r"), bridge("i")],
        "vscdc": ["name mdc rdc", converter(1), converter(2)],
        "impcor": ["itable tap refact imfact"],
        "ntermdc": ["name nconv ndcbs ndcln mdc"],
        "ntermdcconv": ["name ib"],
        "facts": ["name ibus jbus mode pdes qdes vset shmx _ _ _ _ _ _ rmpct _ _ _ _ fcreg"],
        "swshunt": [
            f"ibus {since(35, 'shntid')} modsw {since(32, 'adjm stat')} vswhi vswlo swreg "
            f"{since(35, '_')} {since(30, 'rmpct')} _ binit {blocks}"
        ],
        "gne": ["name stat bus1 bus2"],
        "indmach": ["ibus imid stat"],
        "subnode": ["isub inode _ ibus stat"],
        "subswd": ["isub inode jnode _ _ _ stat"],
        "subterm": ["isub ibus inode type eqid jbus kbus"],
    }
    return {section: [line.split() for line in each] for section, each in lines.items()}
